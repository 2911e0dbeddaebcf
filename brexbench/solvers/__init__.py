"""The solvers. `registry` lists them by name, and `api.solve` runs any of them.

Each solver's module defines `SOLVER`, which is an instance of `protocol.Solver`.
"""
