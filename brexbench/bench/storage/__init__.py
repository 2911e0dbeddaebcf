"""Keep finished runs on disk, and read those that any version has written."""
