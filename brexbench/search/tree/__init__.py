"""One branch-and-bound engine, behind both `bnb` and `exact`. docs/certificates.md derives its bounds.

`search` drives it from Python and `tree` is its compiled loop. `node` bounds one node, from the relaxation that
`active_set` solves and the dual value in `bound`. `branching` splits a node and `pool` keeps the open ones.
"""
