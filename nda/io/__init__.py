"""Files: SMPS, StochOptFormat, MPS and checkpoints."""
