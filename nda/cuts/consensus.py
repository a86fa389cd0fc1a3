"""Dual decomposition (Carøe and Schultz, 1999), by a proximal bundle method as in Boland et al. (2018).

Each scenario chooses its own copy of the first stage's state, and prices push the copies together.
"""

import math
from dataclasses import dataclass

import numpy as np

from nda._support import tolerances
from nda.cuts.lagrangian import Lagrangian
from nda.errors import Unreliable
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Limits

_MOST_POINTS = 16  # of a scenario; the one that has been out of use the longest makes room
_ROUNDS, _STEPS = 12, 25  # solves of the first stage for one set of prices, and steps after each
_SERIOUS, _GOOD = (
    0.1,
    0.5,
)  # shares of the promised rise from which prices move, and then go further
_FIRST_GAP = 1e-6  # of those solves, which only steer


@dataclass(frozen=True)
class DualDecomposition(Lagrangian):
    """`D`: Lagrangian cuts whose slopes are chosen together, with one MIP for each outcome.

    That needs two stages with bounded states. Elsewhere these are the cuts `L`.
    """

    name = "D"
    exact_at = ""
    needs = ("consensus",)


class Bundle:
    """Solutions of each scenario, as their costs and their copies of the state, and mixes of them.

    The mixes minimise `cost - prices @ copy + penalty / 2 * |copy - consensus|^2` in each scenario.
    """

    def __init__(self, costs: Array, states: Array) -> None:
        self.costs = np.repeat(costs[:, None], _MOST_POINTS, axis=1)
        self.states = np.repeat(states[:, None], _MOST_POINTS, axis=1)
        self._mix, self._used = np.zeros(self.costs.shape), np.zeros(self.costs.shape)
        self._mix[:, 0], self.copies = 1.0, states.copy()
        self._all, self._clock = np.arange(len(costs)), 0

    def add(self, costs: Array, states: Array) -> None:
        """Take in one more solution of each scenario; a cost of inf stands for none."""
        self._clock += 1
        self._used[self._mix > 0] = self._clock
        rows = np.flatnonzero(np.isfinite(costs))
        slots = (self._used + self._mix)[rows].argmin(axis=1)
        self.costs[rows, slots], self.states[rows, slots] = costs[rows], states[rows]
        self._used[rows, slots] = self._clock
        self.copies = np.einsum("sk,skn->sn", self._mix, self.states)

    def lowest(self, prices: Array) -> Array:
        """What each scenario's dual function is at most, at some prices."""
        return (self.costs - np.einsum("skn,sn->sk", self.states, prices)).min(axis=1)

    def improve(self, prices: Array, penalty: float, consensus: Array) -> None:
        """Move each mix from its worst solution toward its best (pairwise Frank-Wolfe)."""
        slopes = prices - penalty * (self.copies - consensus)
        costs = self.costs - np.einsum("skn,sn->sk", self.states, slopes)
        best = self._all, costs.argmin(axis=1)
        worst = self._all, np.where(self._mix > 0, costs, -np.inf).argmax(axis=1)
        move = self.states[best] - self.states[worst]
        curvature = penalty * np.einsum("sn,sn->s", move, move) + 1e-300
        gain = np.minimum(costs[worst] - costs[best], self._mix[worst] * curvature)
        step = np.where(gain >= self._mix[worst] * curvature, self._mix[worst], gain / curvature)
        self._mix[worst] -= step
        self._mix[best] += step
        self.copies += step[:, None] * move


class Prices:
    """The best prices so far, and their dual `value`. Inside, states are in shares of their `width`.

    `model` is the first stage, whose columns `out` are copied by scenarios of the given `weights`.
    `start` has their costs at one state, that state, and first prices. `gap` sizes the first step.
    """

    def __init__(
        self,
        model: CheckedModel,
        out: Array,
        width: Array,
        weights: Array,
        start: tuple[Array, Array, Array],
        gap: float,
    ) -> None:
        self._model, self._c, self._out, self._weights = model, model.c.copy(), out, weights
        self._width, self.count, self.value = np.where(width > 0, width, 1.0), 0, -math.inf
        costs, state, self._centre = start[0], start[1] / self._width, start[2] * self._width
        self._scenarios = Bundle(costs, np.tile(state, (len(costs), 1)))
        self._penalty = max(gap, tolerances.NOISE) / weights.sum()
        self._first = Bundle(*self._first_stage(weights @ self._centre))

    def _first_stage(self, price: Array) -> tuple[Array, Array]:
        """The own cost and the state of the first stage's best decision, if it pays for the state."""
        priced = self._c + np.bincount(self._out, price / self._width, len(self._c))
        self._model.set_costs(np.arange(len(priced), dtype=np.int32), priced)
        if (x := self._model.solve(Limits(_FIRST_GAP)).x) is None:
            raise Unreliable("the first stage has no best decision at the scenarios' prices")
        return np.array([self._c @ x]), x[None, self._out] / self._width

    def next_trial(self) -> Array:
        """The prices near the best ones at which the solutions so far promise the most."""
        scenarios, first, penalty = self._scenarios, self._first, self._penalty
        paid, total = self._weights @ self._centre, self._weights.sum()
        for _ in range(_ROUNDS if self.count else 0):
            for _ in range(_STEPS):
                scenarios.improve(self._centre, penalty, first.copies[0])
                mean = self._weights @ scenarios.copies / total
                first.improve(-paid[None], penalty * total, mean)
                first.improve(-paid[None], penalty * total, mean)
            first.add(*self._first_stage(paid - penalty * total * (mean - first.copies[0])))
        move = penalty * (first.copies[0] - scenarios.copies) if self.count else 0.0
        return (self._centre + move) / self._width

    def learn(self, trial: Array, rows: Array) -> float:
        """Take in each scenario's bound and solutions at some prices; return the rise they promised."""
        trial, self.count = trial * self._width, self.count + 1
        cost, state = self._first_stage(paid := self._weights @ trial)
        own = float(cost[0] + state[0] @ paid)
        promised = own + self._weights @ self._scenarios.lowest(trial) - self.value
        gained = own + self._weights @ rows[:, 0] - self.value
        self._first.add(cost, state)
        for points in np.split(rows[:, 1:], (rows.shape[1] - 1) // (1 + len(self._out)), axis=1):
            self._scenarios.add(points[:, 0], points[:, 1:] / self._width)
        if gained > 0 and gained >= _SERIOUS * promised:
            self._penalty *= 2 if math.inf > gained >= _GOOD * promised else 1
            self._centre, self.value = trial, own + self._weights @ rows[:, 0]
        elif gained < -promised:
            self._penalty /= 2
        return float(promised)
