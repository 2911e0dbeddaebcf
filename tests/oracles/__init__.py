"""The sources of expected values, and the random problems that they are asked about. The benchmarks use them too."""
