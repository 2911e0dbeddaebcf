"""Numerical methods that several solvers share: fits on a fixed support, small quadratic programs and exact algebra."""
