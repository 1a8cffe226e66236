"""Bridges to real devices: readings in, frames out."""
