"""Users' own solvers, given as a function, a file or a package's entry point.

`finding` turns a name into a `Plugin` without running any of its code, with the help of `sources`. `importing` loads
it, `calling` runs it as a solver, and `seeding` makes its random numbers repeatable. In a benchmark, only a worker
process ever imports a user's code.
"""
