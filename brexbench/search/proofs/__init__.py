"""Writing proof files. docs/formats/proof-format.md specifies them, and `brexbench.checker` reads them."""
