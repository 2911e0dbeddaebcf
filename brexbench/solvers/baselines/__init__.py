"""Adapters that run other packages, called peers, as solvers.

An adapter refuses a problem that its package cannot express, and claims only what the package proved. Three steps are
shared, so that no peer loses because of how it was called:

- `standard_form` removes the units of the data, and for the heuristics the duplicate columns too.
- `heuristics` runs a peer that proposes a sequence of models.
- `refits` fits a peer's supports in the box, and drops the nonzeros that are only rounding error.

tests/solvers/baselines/test_conformance.py holds every peer in the registry to the same requirements.
"""
