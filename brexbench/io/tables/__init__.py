"""Turn the cells of a table into features.

A reader finds the table's `layout` and collects its cells with a `builder` into a `table.Table`. Then `roles` picks out
the response, `kinds` infers what each other column holds, and `encoding` turns those columns into a matrix. As in R, a
factor is a categorical column, and its levels are the values that it takes.
"""
