"""One branch-and-bound engine, behind `bnb`, `exact` and `select`. docs/certificates.md derives its bounds.

A certificate rests on `certificate`, which decides every bound, pruning and fixing; on `rounding`, which gives its
margins; and, for columns with neither a box nor a ridge, on the terms that `relaxations` proves. The rest only steers.

`search` runs a `team` of workers. Each `worker` drives the compiled `loop`, in which `bounding` solves a `node` with
`active_set`, `branching` splits it, and `pool` keeps the open ones.
"""
