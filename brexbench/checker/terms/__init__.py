"""The tree of whole terms, for a file whose problem has the array `terms`. No other file needs it."""
