"""Cuts: the pool, the families, the Lagrangian dual methods, and schedules."""
