"""Searches for integer solutions on warm LPs."""
