"""An independent checker of brexbench's proof files, written from docs/formats/proof-format.md.

A proof file holds a problem, a model, and the steps of a branch-and-bound search. The checker trusts none of it. It
recomputes an upper bound on the model's value and a lower bound on the value of every model, with rounding errors
accounted for, and reports the gap between the two.

It needs only NumPy and SciPy, imports nothing from outside this folder, and runs from a copy of the folder as `python
checker PROOF`. A good order in which to read the modules is:

    checking     leads from a file to a verdict.
    blocks       reads the file's blocks.
    rounding     states the rules from which every rounding margin is derived.
    problem      holds the data and evaluates a model's loss, with the formulas in `losses`.
    goal         turns a loss and a size into J0 or an information criterion.
    design       centres the columns, and evaluates the dual objective at a dual point.
    exact        does rational arithmetic on columns, to verify linear dependencies.
    verdict      decides the status. `statement` describes the problem, and `command` prints both.

    columns/     replays a search over single columns. Start with `tree`.
    terms/       replays a search over groups of columns. Skip it unless the verdict speaks of terms.
"""
