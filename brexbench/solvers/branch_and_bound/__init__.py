"""One branch-and-bound engine, behind `bnb`, `exact` and `select`.

`bounds/` makes every inference, and docs/theory/certificates.md derives them. The rest only steers: `search` runs a
team of workers (`parallel/`). Each `worker` has an `explorer`, which drives the compiled loop over `nodes/`. `relax/`
finds the dual points.
"""
