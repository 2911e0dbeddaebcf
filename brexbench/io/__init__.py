"""File formats, and tables as people save them."""
