"""The bridge to SunSpec inverters. docs/sunspec.md is its reference."""
