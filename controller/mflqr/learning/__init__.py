"""Learning the drift from data. No true drift, files or time."""
