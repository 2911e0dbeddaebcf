"""The best models of whole terms, where a model's size is its rank. docs/theory/terms.md derives the bounds.

A certificate rests on `bounds/`, and on `tree` losing no node. The rest only steers: `fits` finds the point from which
a bound starts; `evidence`, `tilts` and `tangents` make its other free choices; `stepwise` finds `models`, and `ranking`
keeps the best of them.
"""
