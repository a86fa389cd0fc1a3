"""Risk measures, applied at every node to the cost of what follows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nda.core.problem import Problem
from nda.errors import InputError, check_number
from nda.solvers.protocol import Array


class RiskMeasure(Protocol):
    """A coherent risk measure, given by its worst-case probabilities."""

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """The probabilities, from a set that does not depend on `costs`, that make them worst."""


@dataclass(frozen=True)
class CVaR:
    """`weight` times the mean of the worst `tail` share of outcomes, plus the rest on the mean."""

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        check_number("tail", self.tail, 0)
        check_number("weight", self.weight, 0)
        if not (0 < self.tail <= 1 and 0 <= self.weight <= 1):
            raise InputError(f"CVaR needs 0 < tail <= 1 and 0 <= weight <= 1, not {self}")

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """Move `weight` of the probability onto the worst outcomes."""
        order = np.argsort(-costs, kind="stable")
        worst = np.empty(len(costs))
        worst[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), self.tail), prepend=0)
        return (1 - self.weight) * probabilities + self.weight * worst / self.tail


def measures_by_node(risk: Any, problem: Problem) -> dict[Any, RiskMeasure]:
    """The measure on what follows each node, and the start (None); empty for a neutral run."""
    if risk is not None and (isinstance(risk, type) or not hasattr(risk, "reweigh")):
        raise InputError(f"risk must be a risk measure, such as nda.CVaR(0.1), not {risk!r}")
    return {} if risk is None else dict.fromkeys((None, *problem.nodes), risk)
