"""Risk measures, applied at every node to the cost of what follows."""

from collections.abc import Mapping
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


@dataclass(frozen=True)
class WorstCase:
    """The cost of the worst outcome that can happen."""

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """Put all the probability on that outcome."""
        return 1.0 * (np.arange(len(costs)) == np.where(probabilities > 0, costs, -np.inf).argmax())


@dataclass(frozen=True)
class TotalVariation:
    """Distributionally robust: the worst mean if a share `radius` of the probability is misplaced."""

    radius: float

    def __post_init__(self) -> None:
        check_number("radius", self.radius, 0)
        if self.radius > 1:
            raise InputError(
                f"radius is a share of the probability, so at most 1, not {self.radius}"
            )

    def reweigh(self, probabilities: Array, costs: Array) -> Array:
        """Move that share from the best outcomes to the worst one."""
        kept = (1 - self.radius) * CVaR(1 - self.radius or 1.0).reweigh(probabilities, costs)
        return kept + self.radius * WorstCase().reweigh(probabilities, costs)


def tails_of(measure: RiskMeasure) -> list[tuple[float, float]]:
    """A built-in measure as weights on the means of tails, in which a tail of 0 is the worst case."""
    if type(measure) is CVaR:
        parts = [(1 - measure.weight, 1.0), (measure.weight, measure.tail)]
    elif type(measure) is TotalVariation:
        parts = [(1 - measure.radius, 1 - measure.radius), (measure.radius, 0.0)]
    elif type(measure) is WorstCase:
        parts = [(1.0, 0.0)]
    else:
        raise InputError(
            "the extensive form takes the risk measures CVaR, WorstCase and TotalVariation; "
            f"nda.solve takes {type(measure).__name__} too"
        )
    return [(weight, tail) for weight, tail in parts if weight > 0]


def measures_by_node(risk: Any, problem: Problem) -> dict[Any, RiskMeasure]:
    """The measure on what follows each node, and the start (None); empty for a neutral run.

    `risk` is one measure, a mapping from node names, or a list by stage. None stands for the mean.
    """
    names, levels = (None, *problem.nodes), problem.levels
    if risk is None:
        return {}
    if hasattr(risk, "reweigh"):
        given = dict.fromkeys(names, risk)
    elif isinstance(risk, Mapping):
        if unknown := risk.keys() - set(names):
            raise InputError(f"risk: there is no stage {unknown.pop()!r}")
        given = dict(risk)
    elif isinstance(risk, list | tuple):
        if len(risk) not in (len(levels), len(levels) - (not problem.is_cyclic)) or not risk:
            raise InputError(
                f"risk must have a measure for each of {len(levels)} stages, not {len(risk)}"
            )
        given = {None: risk[0]} | {name: own for level, own in zip(levels, risk) for name in level}
    else:
        given = {None: risk}
    for own in given.values():
        if own is not None and (isinstance(own, type) or not hasattr(own, "reweigh")):
            raise InputError(f"risk must be a risk measure, such as nda.CVaR(0.1), not {own!r}")
    return {name: CVaR(1.0, 0.0) if given.get(name) is None else given[name] for name in names}
