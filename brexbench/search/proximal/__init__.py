"""Proximal gradient, behind `iht`, `fbs` and `irl1`."""
