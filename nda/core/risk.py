"""Risk measures, applied at every node to the cost of what follows."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nda.errors import InputError
from nda.solvers.protocol import Array


class RiskMeasure(Protocol):
    """A coherent risk measure, given by its worst-case probabilities."""

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """The probabilities, from a set that does not depend on `costs`, that make them dearest."""


@dataclass(frozen=True)
class CVaR:
    """`weight` times the mean of the worst `tail` share of outcomes, plus the rest on the mean."""

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (0 < self.tail <= 1 and 0 <= self.weight <= 1):
            raise InputError(f"CVaR needs 0 < tail <= 1 and 0 <= weight <= 1, not {self}")

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """Move `weight` of the probability onto the dearest outcomes."""
        order = np.argsort(-costs, kind="stable")
        worst = np.empty(len(costs))
        worst[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), self.tail), prepend=0)
        return (1 - self.weight) * probabilities + self.weight * worst / self.tail
