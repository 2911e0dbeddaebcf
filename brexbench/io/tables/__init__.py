"""From cells to columns: a table's layout, the roles of its columns, and their encoding as features."""
