"""What a run returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from nda.core.evaluator import Counters
from nda.core.nodes import Name
from nda.core.progress import Iteration, Progress, Status
from nda.errors import InputError, NdaError
from nda.solvers.protocol import Array

if TYPE_CHECKING:
    from nda.core.policy import Policy


@dataclass(frozen=True)
class Estimate:
    """A statistical estimate of a policy's expected value, with a 95% confidence interval."""

    mean: float
    low: float
    high: float
    paths: int

    @classmethod
    def of(cls, values: Array) -> "Estimate":
        """From independent values."""
        from scipy.special import stdtrit  # slow to import

        mean, count = float(values.mean()), len(values)
        if count < 2 or not math.isfinite(mean):
            return cls(mean, -math.inf, math.inf, count)
        half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
        return cls(mean, mean - half, mean + half, count)


@dataclass(frozen=True, eq=False)
class Decisions:
    """A node's decisions: a row of `x` for each incoming `state` and `outcome` that was met.

    `outcome` has a column per factor. `cost` is the stage's own, undiscounted. In a simulation,
    `path` says whose row it is. `decisions["name"]` is that column of `x`.
    """

    x: Array
    state: Array
    outcome: Array
    probability: Array
    cost: Array
    path: Array | None = None
    column_names: Sequence[str] | None = field(default=None, repr=False)

    def __getitem__(self, column: str | int) -> Array:
        if isinstance(column, str):
            if column not in (self.column_names or ()):
                raise InputError(f"the stage has no column named {column!r}")
            column = list(self.column_names or ()).index(column)
        return self.x[:, column]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each path's discounted total (infinite at a dead end), and the decisions by node."""

    values: Array
    decisions: Mapping[Name, Decisions]

    @property
    def estimate(self) -> Estimate:
        """The mean of the paths."""
        return Estimate.of(self.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """How a run ended. `lower_bound <= optimum <= upper_bound` is proven; a missing one is inf.

    `objective` is the best plan's value, or None without a plan.
    """

    status: Status
    objective: float | None
    lower_bound: float
    upper_bound: float
    gap: float
    seconds: float
    message: str = ""
    history: Sequence[Iteration] = field(default=(), repr=False)
    counters: Counters = field(default_factory=Counters, repr=False)

    @property
    def iterations(self) -> int:
        """The length of the history."""
        return len(self.history)

    def history_table(self) -> dict[str, list[Any]]:
        """The history by column, as `pandas.DataFrame` takes it."""
        return {n: [getattr(line, n) for line in self.history] for n in Iteration.__annotations__}


def summary_of(progress: Progress) -> dict[str, Any]:
    """The fields of a `Summary`."""
    lower, upper = progress.bounds
    return {
        "status": progress.status or Status.STOPPED,
        "objective": float(progress.upper / progress.factor) + 0.0
        if math.isfinite(progress.upper)
        else None,
        "lower_bound": lower,
        "upper_bound": upper,
        "gap": progress.gap if progress.status not in _NO_OPTIMUM else math.inf,
        "seconds": progress.seconds,
        "message": progress.message,
        "history": list(progress.history),
    }


_NO_OPTIMUM = Status.INFEASIBLE, Status.UNBOUNDED


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Summary):
    """A `Summary`, the best plan's `decisions` by node name, and the policy that the cuts define.

    After a sampled run `objective` is `estimate.mean`, and is statistical. `sample_bound` is the
    bound of a sample of the outcomes: an estimate too. If `precision` is set, everything is that of
    the problem with its continuous states restricted to multiples of it.
    """

    decisions: Mapping[Name, Decisions] = field(default_factory=dict, repr=False)
    estimate: Estimate | None = None
    sample_bound: float | None = None
    precision: float | None = None
    _policy: "Policy | None" = field(default=None, repr=False)

    @property
    def first_stage(self) -> Array:
        """The first node's decision, in its first outcome."""
        if not self.decisions:
            raise NdaError(f"the run ended {self.status} without a plan")
        return np.array(next(iter(self.decisions.values())).x[0])

    def cuts(self, node: Name) -> tuple[Array, Array]:
        """Arrays `(nu, pi)`: the node's future cost is at least `nu + pi @ state` (at most, if max)."""
        return self._trained().cuts(node)

    def future_cost(self, node: Name, state: Any) -> float:
        """The cuts' bound on the discounted value of all that follows a node's outgoing state."""
        return self._trained().future_cost(node, state)

    def simulate(
        self,
        paths: int = 1000,
        *,
        scenarios: Sequence[Any] | None = None,
        seed: int = 0,
        workers: int = 1,
    ) -> Simulation:
        """Follow the policy along sampled paths, or along given `scenarios`.

        A scenario maps node names to outcome indices; for a chain, a list of one index per stage.
        """
        return self._trained().simulate(paths, scenarios, seed, workers)

    def _trained(self) -> "Policy":
        if self._policy is None:
            raise NdaError("the extensive form has no cuts and no policy; use nda.solve")
        return self._policy
