"""A run's folder and its formats, read and written. docs/runs.md is their reference."""
