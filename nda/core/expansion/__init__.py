"""Irreversible investment: periods that are tied together only by "what stands, stays"."""
