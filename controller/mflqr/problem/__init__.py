"""Problem files. docs/problem-file.md is their reference."""
