"""Print the benchmarks' tables as Markdown. Run it on an otherwise idle machine."""

import argparse

from benchmarks import certificates, heuristics, proximal, real_data, scale
from brexbench.experiment import provenance
from brexbench.solvers.api import compile_kernels

PARTS = {
    "proximal": proximal.speed,
    "heuristics": heuristics.quality,
    "ls": certificates.least_squares,
    "logistic": certificates.logistic,
    "gaps": certificates.gaps,
    "structure": certificates.structure,
    "scale": scale.width,
    "limits": scale.limits,
    "long": scale.full_limit,
    "real": real_data.run,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    print(provenance.describe("el0ps", "l0bnb", "fastsparsegams", "abess"))
    with compile_kernels().limit(limits=1):
        for name in names:
            PARTS[name]()
