"""The speed-ups that live in a node's solver. `Strategy` has a switch for each."""
