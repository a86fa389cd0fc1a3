"""What the coordinator and a node's worker tell each other."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nda.core.nodes import Name, Node
from nda.core.options import Speedups
from nda.cuts.protocol import Cut, Domain
from nda.solvers.protocol import Array, Backend, Limits

Box = tuple[Array, Array]  # lower and upper limits on a state
FIRST_RADIUS, LAST_RADIUS = 100.0, 1e11  # of the box that holds an unbounded state


@dataclass(frozen=True, eq=False)
class Spec:
    """All that a worker needs to build a node's model. Costs are multiplied by `factor`.

    `weights` and `floors` have an entry for each part of the cost-to-go.
    """

    name: Name
    node: Node
    factor: float
    incoming: Domain
    weights: Array
    floors: Array
    backend: Backend
    speedups: Speedups
    outgoing: Domain


@dataclass(frozen=True, slots=True)
class Mode:
    """How to solve a batch: as LPs or not, how well, and whether to keep `x`.

    `radius` is how far an unbounded outgoing state may go, and `box` confines that state. Unless it
    is `exhaustive`, a batch skips the rest of a state's outcomes once several are infeasible. With
    `solved`, only so many outcomes are solved at each state, and the others only get a bound.
    With `duals`, a batch of one LP also gives those.
    """

    relax: bool
    limits: Limits
    keep: bool = False
    radius: float = FIRST_RADIUS
    box: Box | None = None
    exhaustive: bool = False
    solved: int | None = None
    duals: bool = False


class Duals(NamedTuple):
    """An LP's duals that are not 0: on the stage's `rows`, and on `cuts`, by their place in the pool."""

    rows: Array
    values: Array
    cuts: Array
    multipliers: Array

    @classmethod
    def of(cls, y: Array, cuts: Array) -> "Duals":
        """From the duals of all rows, of which the last are some cuts."""
        own, later = y[: len(y) - len(cuts)], y[len(y) - len(cuts) :]
        return cls(
            np.flatnonzero(own).astype(np.int32), own[own != 0], cuts[later != 0], later[later != 0]
        )


class Ended(enum.IntEnum):
    """How one solve ended. From STOPPED on, it has a decision."""

    NOT_TRIED = 0
    OUT_OF_TIME = 1
    INFEASIBLE = 2
    STOPPED = 3  # by the clock, with a decision that may not be the best
    RAY = 4  # the stage's own cost falls without limit
    BOXED = 5  # the outgoing state had to be held back, so nothing is proven
    SOLVED = 6


@dataclass(frozen=True, eq=False)
class Infeasibility:
    """A state at which an outcome is infeasible.

    `cut` is at most 0 at every feasible state and positive at this one; it is None if no linear cut
    is known. `rows` are the stage's rows at fault, and `cuts` the feasibility cuts at fault.
    """

    outcome: Array
    cut: Cut | None
    rows: Array
    cuts: Array
    duals: Duals | None = None  # of the elastic LP


@dataclass(slots=True, eq=False)
class Answers:
    """Results by solve. `value`, `cost`, `state` and `x` mean something only where `decided`.

    `cost` is the stage's own. `bound` is proven, and -inf if nothing is; it and `value` include the
    cost-to-go. `slope` goes with an LP's finite bound.
    """

    ended: Array
    bound: Array
    value: Array
    cost: Array
    state: Array
    slope: Array
    x: Array
    infeasibilities: list[Infeasibility] = field(default_factory=list)
    duals: Duals | None = None

    @classmethod
    def untried(cls, count: int, states: int, slopes: int, columns: int) -> "Answers":
        """Room for `count` answers."""
        unknown = np.full(count, np.nan)
        arrays = np.zeros((count, states)), np.zeros((count, slopes)), np.zeros((count, columns))
        ended, bound = np.zeros(count, np.int8), np.full(count, -np.inf)
        return cls(ended, bound, unknown, unknown.copy(), *arrays)

    @property
    def decided(self) -> Array:
        """Which solves have a decision."""
        return self.ended >= Ended.STOPPED.value

    def _arrays(self) -> tuple[Array, ...]:
        return self.ended, self.bound, self.value, self.cost, self.state, self.slope, self.x

    def __getitem__(self, rows: slice | Array) -> "Answers":
        return Answers(*[array[rows] for array in self._arrays()])  # type: ignore[arg-type]

    def __setitem__(self, rows: slice | Array, other: "Answers") -> None:
        for mine, theirs in zip(self._arrays(), other._arrays()):
            mine[rows] = theirs

    @staticmethod
    def joined(parts: list["Answers"]) -> "Answers":
        """Several jobs' answers in a row."""
        if len(parts) == 1:
            return parts[0]
        whole = Answers(*map(np.concatenate, zip(*(part._arrays() for part in parts))))  # type: ignore[arg-type]
        whole.infeasibilities = [own for part in parts for own in part.infeasibilities]
        return whole
