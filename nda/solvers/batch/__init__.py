"""Simplex methods that solve many tiny LPs at once."""
