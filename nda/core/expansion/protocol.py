"""How a model describes irreversible investments, and what it gets back."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from nda.core.result import Summary
from nda.core.stage import Stage, vector
from nda.errors import InputError, NdaError
from nda.solvers.protocol import Array, Backend

MOST_TREE_NODES = 20_000


class Period(Protocol):
    """A period's costs, discounted, as functions of a state with one binary per candidate unit.

    Its stages read that state through `state_in`. An asset's units stand in order. A period may also
    have `tight_relaxation` and `lagrangian`, which docs/extending.md describes.
    """

    @property
    def price(self) -> Array:
        """What each unit costs if built in this period."""

    @property
    def upkeep(self) -> Array:
        """What each unit costs if it stands in this period."""

    @property
    def allowed(self) -> Array:
        """Which units may stand. What is allowed stays allowed in later periods."""

    @property
    def block_count(self) -> int:
        """Into how many independent blocks the operation falls."""

    def block(self, index: int) -> Stage:
        """One block. The period's operating cost is the sum over its blocks."""

    def probe(self, state: Array, backend: Backend) -> tuple[float, Array]:
        """The finest relaxation's cost at a state, and what `relaxation` needs to know of it."""

    def relaxation(self, probes: Sequence[Array], allowances: Array) -> Stage:
        """A small LP that costs no more than the operation at any state.

        At each probed state it should fall short of the finest relaxation by at most the allowance.
        """


class Expansion:
    """Assets with up to `max_units` new units each, and periods to build them in.

    `transitions` has `(parent, child, probability)` with positions in `periods`, a parent before
    its child, and None for the start. `identity` is text that changes whenever the problem does.
    An asset that is `continuous` may have any real number of units; its stages must then depend on the
    sum of its entries in the state alone.

    The scenario tree is listed: node `t` is in `period[t]`, follows `parent[t]` (-1 at the start)
    and is reached with `probability[t]`.
    """

    continuous: Array = np.zeros(1, bool)  # for the pickles of releases that had none

    def __init__(
        self,
        max_units: Array,
        periods: Sequence[Period],
        transitions: Sequence[tuple[int | None, int, float]],
        identity: str,
        *,
        continuous: Any = False,
    ) -> None:
        self.max_units, self.periods, self.identity = np.asarray(max_units, int), periods, identity
        self.continuous = np.broadcast_to(np.array(continuous, bool), self.max_units.shape)
        self.digest = hashlib.sha256(identity.encode()).hexdigest()
        self.transitions = sorted(transitions, key=lambda t: -1 if t[0] is None else t[0])
        self.owner = np.repeat(np.arange(len(self.max_units)), self.max_units)
        self.rank = np.arange(len(self.owner)) - (np.cumsum(max_units) - max_units)[self.owner]
        self.step = np.zeros((len(periods), len(periods)))
        arriving: list[list[tuple[int | None, float]]] = [[] for _ in periods]
        for parent, child, probability in self.transitions:
            if not (probability > 0 and (-1 if parent is None else parent) < child < len(periods)):
                raise InputError(f"the transition {(parent, child, probability)} is not valid")
            arriving[child].append((parent, probability))
            if parent is not None:
                self.step[parent, child] += probability
        nodes: list[tuple[int, int, float]] = []
        copies: dict[int | None, range] = {None: range(-1, 0)}
        for k, sources in enumerate(arriving):
            first = len(nodes)
            if first + sum(len(copies[parent]) for parent, _ in sources) > MOST_TREE_NODES:
                raise InputError(f"the tree of plans has more than {MOST_TREE_NODES:,} nodes")
            if not sources:
                raise InputError(f"no transition leads to period {k}")
            parents = [(t, p) for n, p in sources for t in copies[n]]
            nodes += [(k, t, p * (nodes[t][2] if t >= 0 else 1.0)) for t, p in parents]
            copies[k] = range(first, len(nodes))
        self.period, self.parent, self.probability = map(np.array, zip(*nodes))
        self.reach = np.bincount(self.period, self.probability)
        self.follows = self.step.sum(axis=0) > 0
        self.allowed = np.array([period.allowed for period in periods], dtype=float)
        self.price = np.array([period.price for period in periods], dtype=float)
        # Paying on building is the same as paying, each period, the fall in price to the next.
        upkeep = np.array([period.upkeep for period in periods], dtype=float)
        self.holding = self.price - self.step @ self.price + upkeep

    def state(self, units: Array) -> Array:
        """The binaries for numbers of units by asset; the last axis is converted."""
        return (units[..., self.owner] - self.rank).clip(0, 1).astype(float)

    def places(self, plan: Array) -> list[tuple[int, Array]]:
        """The period and the units of each tree node in a plan."""
        return list(zip(self.period.tolist(), plan))

    @property
    def unit_type(self) -> type:
        """The type of the numbers in a plan."""
        return np.float64 if self.continuous.any() else np.int64

    @property
    def is_binary(self) -> Array:
        """Which entries of a state are 0 or 1."""
        return ~np.broadcast_to(self.continuous, self.max_units.shape)[self.owner]

    def units(self, state: Array) -> Array:
        """The number of units by asset in one state."""
        state = np.where(self.is_binary, np.round(state), state.clip(0, 1))
        return np.bincount(self.owner, state, len(self.max_units)).round(12).astype(self.unit_type)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpansionResult(Summary):
    """A `Summary` and the best plan, by node of the expansion's tree; both None without a plan.

    `units[t]` counts the new units standing by asset; `operation[t][k]` solves block `k`.
    """

    units: Array | None = field(default=None, repr=False)
    operation: Sequence[Sequence[Array]] | None = field(default=None, repr=False)
    _cuts: Mapping[Any, tuple[Array, Array]] | None = field(default=None, repr=False)
    _identity: str = field(default="", repr=False)

    def cuts(self, period: int) -> tuple[Array, Array]:
        """Arrays `(nu, pi)`: what follows a period costs at least `nu + pi @ state`.

        They are cuts of the node `period` in `split_expansion(expansion)`, whose state has one
        binary for each candidate unit.
        """
        if self._cuts is None:
            raise NdaError("only the methods 'priced' and 'nested' keep cuts by period")
        if period not in self._cuts:
            raise InputError(f"there is no period {period!r}; they are 0 to {len(self._cuts) - 1}")
        return self._cuts[period]

    def future_cost(self, period: int, state: Any) -> float:
        """The cuts' bound on the cost of all that follows a period's state; -inf without a cut."""
        nu, pi = self.cuts(period)
        return float((nu + pi @ vector("state", state, pi.shape[1])).max(initial=-np.inf))
