"""Cut selection."""

from dataclasses import dataclass

import numpy as np

from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Dominance:
    """Keep the cuts that are highest at one of the last `memory` trial states."""

    memory: int = 150

    def select(self, nu: Array, pi: Array, states: Array) -> Array:
        """The positions of those cuts."""
        return np.unique((states[-self.memory :] @ pi.T + nu).argmax(axis=1))
