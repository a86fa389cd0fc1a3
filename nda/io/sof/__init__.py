"""StochOptFormat: a policy graph of MathOptFormat subproblems, in JSON."""
