"""The plots of a path and of a selection."""
