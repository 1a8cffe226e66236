"""Mean-field stochastic LQR with a known model. No data, files or time."""
