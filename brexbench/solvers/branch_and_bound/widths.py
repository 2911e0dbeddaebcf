"""The numbers of columns at which the tree changes its method."""

# Up to this many, a fit in integers takes about a millisecond.
MOST_FOR_EXACT_FIT = 16
# Exact arithmetic slows as the fifth power of the number of columns in a relation.
MOST_IN_RELATION = 64
# A fit of more columns than rows is slow and seldom bounds anything, so it is tried only up to this many.
MOST_IN_WIDE_FIT = 100
# From this many, reading rows of H takes so much of the time that they are kept in single precision too.
FEWEST_FOR_SINGLE = 200
# The floor on the loss costs n³ for each dependence, and is sought up to this many.
MOST_FOR_FLOOR = 500
# The diagonal costs n³. Where a bound can do without, it is put off from the first number and left out past the second.
FEWEST_TO_DEFER_DIAGONAL, MOST_FOR_DIAGONAL = 500, 4000
# A window pays from this many, and from this many entries of A, as it takes trips to Python.
FEWEST_FOR_WINDOW, FEWEST_ENTRIES_FOR_WINDOW = 2000, 5e5
# A working set pays from this many.
FEWEST_FOR_WORKING_SET = 1000
