"""Check a brexbench proof. Exit status: 0 the model is proved best, 1 a gap is left, 2 the file is no valid proof."""

import argparse
import importlib
import sys
import types
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="checker", description=__doc__)
    parser.add_argument("proof")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    arguments = parser.parse_args()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    # A folder that is run as a script is not a package. Register it as one, whatever its name and location.
    package = types.ModuleType("checker")
    package.__path__ = [str(Path(__file__).parent)]
    sys.modules["checker"] = package
    sys.exit(importlib.import_module("checker.command").run(arguments.proof, arguments.json))
