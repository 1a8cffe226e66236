"""Forecasts, the plan for the fleet's mean, and each device's look ahead. It runs off the tick, and may be wrong."""
