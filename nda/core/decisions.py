"""What a plan or a simulation decides, and estimates of its value."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nda.core.nodes import Name
from nda.errors import InputError
from nda.solvers.protocol import Array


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
