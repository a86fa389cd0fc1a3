"""Cut selection."""

from dataclasses import dataclass

import numpy as np

from nda.solvers.protocol import Array

_MOST_HEIGHTS = 2_000_000  # that are held at once


@dataclass(frozen=True)
class Dominance:
    """Keep the cuts that are highest at one of the last `memory` trial states."""

    memory: int = 150

    def select(self, nu: Array, pi: Array, states: Array) -> Array:
        """The positions of those cuts."""
        recent = states[-self.memory :]
        batches = np.array_split(recent, 1 + len(recent) * len(nu) // _MOST_HEIGHTS)
        return np.unique(np.concatenate([(own @ pi.T + nu).argmax(axis=1) for own in batches]))
