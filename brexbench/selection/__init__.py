"""Model selection, which solves one problem many times: `select`, `path` and the scikit-learn estimators.

To follow a call of `select`, read these modules in order:

- `select` checks the arguments. `rows`, `inputs` and `grouping` turn the user's table into a matrix and its terms.
- `driver` sets up the search. `criteria` defines the scores, and `trees` chooses the branch-and-bound search.
- `minimising` minimises an information criterion, and `crossval` cross-validates.
- `scoring` builds the `Selection` of `result`, which `summary` prints.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. A model's *size* is the
number of its chosen columns or, with whole terms, the rank that they add. *Kept* columns are in every model, and count
toward no size.
"""
