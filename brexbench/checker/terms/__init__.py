"""The checker for proofs of a search over whole terms, which are groups of columns that enter a model together.

It is used only for a file whose `problem` block has the array `terms`.
"""
