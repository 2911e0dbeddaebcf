"""The figures that `brexbench path --plot` and `brexbench select --plot` draw."""
