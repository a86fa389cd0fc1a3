"""A node's cuts that are not linear, each with a kink in every state at its trial state."""

from dataclasses import dataclass

import numpy as np

from nda._support import tolerances
from nda.solvers.protocol import Array


@dataclass(frozen=True, eq=False)
class Kinks:
    """Cuts `nu + pi @ state + bend @ abs(state - at)` on a whole cost-to-go, a row for each."""

    nu: Array
    pi: Array
    bend: Array
    at: Array

    @classmethod
    def none(cls, states: int) -> "Kinks":
        """No cuts."""
        return cls(np.zeros(0), *np.zeros((3, 0, states)))

    def __len__(self) -> int:
        return len(self.nu)

    def values(self, states: Array) -> Array:
        """The highest cut at each of some states."""
        apart = (abs(states[:, None] - self.at) * self.bend).sum(axis=2)
        return (self.nu + states @ self.pi.T + apart).max(axis=1, initial=-np.inf)

    def with_cut(self, nu: float, pi: Array, bend: Array, at: Array) -> "Kinks":
        """These and one more. A cut with the same kinks goes if the new one is nowhere below it."""
        is_there = (self.at == at).all(axis=1)
        is_lower = self.nu + self.pi @ at <= nu + pi @ at + tolerances.PARALLEL_SLOPE
        falls_faster = (self.bend + abs(self.pi - pi) <= bend + tolerances.PARALLEL_SLOPE).all(
            axis=1
        )
        kept = ~(is_there & is_lower & falls_faster)
        old = self.nu, self.pi, self.bend, self.at
        return Kinks(
            *(np.concatenate([own[kept], [new]]) for own, new in zip(old, (nu, pi, bend, at)))
        )

    def in_units(self, units: Array | float, states: int) -> "Kinks":
        """The cuts for states that are multiplied by `units`. Further states get slope 0."""
        more = (0, 0), (0, states - self.pi.shape[1])
        pi, bend, at = (np.pad(own, more) for own in (self.pi, self.bend, self.at))
        return Kinks(self.nu, pi / units, bend / units, at * units)
