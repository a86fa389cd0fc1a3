"""One node on a worker: its solver model, and the solves that passes ask of it."""
