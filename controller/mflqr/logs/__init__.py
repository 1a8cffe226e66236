"""Logs from elsewhere, as CSV. docs/reference/logs.md is their reference."""
