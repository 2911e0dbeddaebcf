"""The branch-and-bound over single columns, which is behind `bnb`, `exact` and `select`.

`search` is the entry point. It runs workers in threads or on a cluster (`parallel/`). Each `worker` has an `explorer`,
which drives the compiled main loop in `nodes/loop`. At each node, `relax/` solves a convex relaxation to find a dual
point, and `bounds/` derives a lower bound from that point.

Only `bounds/` makes inferences, and docs/theory/certificates.md derives them. Each algorithm keeps its tuning in a
record named `SETTINGS`, at the top of its module. *Work* is counted in multiplications, so that a search does not
depend on the speed of the machine.
"""
