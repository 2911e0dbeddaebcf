"""The three engines that the solvers configure, and what they share: the clock and the result."""
