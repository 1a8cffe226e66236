"""What the tests and the benchmarks share: plants, independent judges of a gain, rigs, and processes."""
