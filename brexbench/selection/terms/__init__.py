"""Branch and bound over terms, which finds and proves the best models when columns enter in groups.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. A *model* is a set of terms,
and its *size* is the rank that they add to the unpenalised columns. The search minimises an objective, the `Goal`, that
depends on a model's loss and size. docs/theory/terms.md derives the bounds.

A certificate depends only on the package `bounds`, and on `tree` losing no node. The other modules make choices that
affect the speed of the search, and not its validity:

- `search` is the entry point, and `rank_analysis` finds the linear dependencies among the columns beforehand.
- `fits` finds the point at which a node's bound is expanded. `node_bound`, `perturbations` and `linearisation` make the
  bound's other free choices, and `branching` picks the term to branch on.
- `stepwise` is the primal heuristic. It fits `models`, and `ranking` keeps the best of them.
- `absorption` and `fixed_effects` handle factors with many levels.
- `checkpoint` and `proof_log` write the search's files.
"""
