"""The driver for SunSpec inverters and batteries."""
