"""The tuner: a controller that chooses phases, families and paces. The loop does not import it."""
