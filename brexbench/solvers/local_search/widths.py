"""The size of A from which a truncated start of the local search works on only some of the columns."""

FEWEST_FOR_HASTY_SHARE = 1000
FEWEST_ENTRIES_FOR_HASTY_SHARE = 1e6
