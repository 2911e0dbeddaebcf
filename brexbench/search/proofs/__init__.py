"""Writing proof files. docs/proof-format.md specifies them, and `brexbench.checker` reads them."""
