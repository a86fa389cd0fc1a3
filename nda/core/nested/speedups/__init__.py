"""Techniques that change only the speed. `Strategy` has a switch for each."""
