"""Logs from elsewhere, as CSV. docs/logs.md is their reference."""
