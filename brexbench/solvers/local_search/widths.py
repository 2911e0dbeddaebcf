"""The numbers of columns at which local search changes its method."""

# From a support of this size a refit is so dear that many moves are made at once.
FEWEST_FOR_BATCHES = 40
# Up to this size, a support from FBS is worth pruning however few the rows.
MOST_TO_PRUNE = 50
# Compressing the rows pays up to this many columns: of a dense matrix, and of one that must be filled in.
MOST_DENSE_TO_COMPRESS, MOST_SPARSE_TO_COMPRESS = 1000, 200
# Beyond the first number, the walk keeps to the second number of the most promising columns.
MOST_WITHOUT_WORKING_SET, WORKING_SET = 6000, 2000
# A hasty search keeps to this many, until its first restart.
HASTY_WORKING_SET = 500
# From this many, and from this many entries of A, its first FBS keeps to this share of them.
FEWEST_FOR_HASTY_SHARE, FEWEST_ENTRIES_FOR_HASTY_SHARE, HASTY_SHARE = 1000, 1e6, 0.2
