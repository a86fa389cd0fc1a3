"""The plug-ins that choose trial states: forward passes, and samplers of outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nda.core.nodes import Name
from nda.core.problem import Problem
from nda.errors import check_number
from nda.solvers.protocol import Array


class Sampler(Protocol):
    """Draws outcomes for sampled passes."""

    def __call__(self, probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
        """`count` indices into `probabilities`, drawn with `rng` alone."""


def monte_carlo(probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
    """Independent draws."""
    return _quantiles(probabilities, rng.random(count))


def latin_hypercube(probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
    """One draw from each of `count` equally likely strata, in random order."""
    return _quantiles(probabilities, (rng.permutation(count) + rng.random(count)) / count)


def _quantiles(probabilities: Array, levels: Array) -> Array:
    cumulative = probabilities.cumsum()
    return cumulative.searchsorted(levels * cumulative[-1], side="right")


class Move(NamedTuple):
    """A decision's outgoing `state`, its stage's own `cost`, and its `future_cost` by the cuts."""

    state: Array
    cost: float
    future_cost: float


class Explorer(Protocol):
    """The present policy, as a forward pass sees it. States are in the user's units."""

    @property
    def problem(self) -> Problem:
        """The problem being solved."""

    @property
    def rng(self) -> np.random.Generator:
        """The run's random numbers, which its seed fixes and its checkpoint keeps."""

    def visit_all(self) -> dict[Name, Array]:
        """Follow the policy through every scenario; return each node's outgoing states as rows.

        This is the only call that proves an upper bound.
        """

    def follow(self, paths: int = 1, sampler: Sampler = monte_carlo) -> dict[Name, Array]:
        """Follow the policy along sampled paths; return each node's outgoing states as rows."""

    def decide(self, node: Name, state: Any, outcome: Any = ()) -> Array | None:
        """One node's outgoing state, or None if it is infeasible. `outcome` has an index per factor."""

    def move(self, node: Name, state: Any, outcome: Any = ()) -> Move | None:
        """As `decide`, with the decision's costs in the user's sign."""


class ForwardPass(Protocol):
    """Chooses where the backward pass makes its cuts. Any choice keeps the bounds true."""

    def trial_states(self, explorer: Explorer) -> Mapping[Name, Any]:
        """Outgoing states by node name, as one state or as rows."""


@dataclass(frozen=True)
class FullPass:
    """The forward pass of nested Benders: every scenario, and so an upper bound."""

    def trial_states(self, explorer: Explorer) -> Mapping[Name, Any]:
        """The states that the policy reaches in any scenario."""
        return explorer.visit_all()


@dataclass(frozen=True)
class SampledPass:
    """The forward pass of SDDP: a few sampled paths."""

    paths: int = 1
    sampler: Sampler = monte_carlo

    def __post_init__(self) -> None:
        check_number("paths", self.paths, 1, whole=True)

    def trial_states(self, explorer: Explorer) -> Mapping[Name, Any]:
        """The states that the policy reaches on those paths."""
        return explorer.follow(self.paths, self.sampler)
