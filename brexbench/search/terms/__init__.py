"""The best models of whole terms, where a model's size is its rank. docs/terms.md derives the bounds.

A certificate rests on `bounds/`, and on `tree` losing no node. The rest only steers: `fits` finds the point from which
a bound starts, `steering` its other free choices, `stepwise` the models, and `ranking` keeps the best of them.
"""
