"""Fitting that several searches share."""
