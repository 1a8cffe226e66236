"""Problem files. docs/reference/problem-file.md is their reference."""
