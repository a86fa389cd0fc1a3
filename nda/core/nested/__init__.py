"""Nested decomposition: the loop, its passes, and the graph that holds the cuts."""
