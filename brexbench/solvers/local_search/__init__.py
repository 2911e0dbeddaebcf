"""Local search over supports, behind `swap` and the incumbents of `exact`."""
