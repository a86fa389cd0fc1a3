"""Checking a plan on every hour of the year, and repairing it."""
