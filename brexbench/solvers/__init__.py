"""The methods. Each module has `Options` and `solve`, and may have `check` and `warm_up`: see `registry`."""
