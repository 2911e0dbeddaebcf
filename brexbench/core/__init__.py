"""The problem, its losses and operators, the result and the clock, and the numerics that every solver shares."""
