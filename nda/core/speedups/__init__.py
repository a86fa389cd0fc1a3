"""The speed-ups that attach to the loop as hooks. `Strategy` has a switch for each."""
