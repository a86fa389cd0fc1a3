"""Limits and tolerances that the readers of problem files share."""

import numpy as np

from nda.errors import InputError, warn
from nda.solvers.protocol import Array

MOST_BYTES = 256 << 20  # of a file, unpacked
MOST_NODES = 200_000  # of a problem's graph
MOST_VALUES = 200_000_000  # in the tables of random values
MOST_NESTING = 64  # of JSON
_RESCALED = 0.02


def rescaled(probabilities: Array | list[float], where: str) -> Array:
    """Probabilities that sum to 1. Up to 2% off is put down to rounding, with a warning."""
    given = np.array(probabilities, dtype=float)
    if (given < 0).any():
        raise InputError(f"{where}: a probability is negative")
    total = given.sum()
    if not abs(total - 1) <= _RESCALED + 1e-12:
        raise InputError(f"{where}: the probabilities sum to {total:.8g}, not 1")
    if abs(total - 1) > 1e-7:
        warn(f"{where}: the probabilities sum to {total:.10g} and were rescaled.")
    return given / total
