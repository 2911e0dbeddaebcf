"""Local search over supports, which is the solver `swap` and the primal heuristic of `exact`.

A support is a set of columns, and its value is the objective J0 at the best coefficients on those columns. A move adds
a column, drops one, or swaps one for another. From the bottom up:

    fit              fits the coefficients on one support
    moves            predicts the change in J0 for every move
    addition_check   an exact forward step, which finds the improving additions that those predictions miss
    iterated         iterated local search: descents by moves, and random perturbations between them
    driver           runs that search on a whole problem, with a starting point and a working set of columns
    windows          runs it on an image, one window at a time
    by_size, sweep   find a good model of every size, for `select` and `path`
"""
