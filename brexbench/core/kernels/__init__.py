"""The numba infrastructure, and compiled linear algebra that is independent of any loss or penalty."""
