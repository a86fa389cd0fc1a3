"""Hourly data, in the shapes in which planners download it."""
