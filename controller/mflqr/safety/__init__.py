"""The gate for candidate gains, the watch on every tick, and the table of modes. No files or time."""
