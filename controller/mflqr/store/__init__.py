"""A run's folder and its formats, read and written. docs/reference/runs.md is their reference."""
