"""The cut pool of one node."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nda import tolerances
from nda.cuts.protocol import CutSelection, Domain
from nda.solvers.protocol import Array

# A cut's target is the index of the part of the cost-to-go that it bounds, or one of these.
TOTAL = -1  # bounds the whole cost-to-go
FEASIBILITY = -2  # 0 >= nu + pi @ state

_SELECT_AFTER = 20  # trial states between two selections


@dataclass(frozen=True, eq=False, slots=True)
class CutChanges:
    """Pool positions of the cuts to drop and to add, and the added cuts themselves."""

    dropped: Array
    added: Array
    nu: Array
    pi: Array
    target: Array


class CutPool:
    """Cuts `nu + pi @ state` on the weighted parts of a cost-to-go, as arrays.

    A cut keeps its position for good. `active` marks those that belong in the solver model, and
    `version` changes whenever that set does.
    """

    def __init__(self, domain: Domain, weights: Array, floors: Array) -> None:
        self.domain, self.weights, self.floors = domain, weights, floors
        self.version = self.size = 0
        self.causes: dict[int, str] = {}
        self.states: list[Array] = []
        self._selected_at = 0
        self._table: Array = np.zeros((16, 1 + len(domain.lb)))  # nu, then pi
        self._target: Array = np.zeros(16, np.int32)
        self._active: Array = np.zeros(16, bool)

    @property
    def nu(self) -> Array:
        """The intercepts."""
        return self._table[: self.size, 0]

    @property
    def pi(self) -> Array:
        """The slopes, cut by state."""
        return self._table[: self.size, 1:]

    @property
    def target(self) -> Array:
        """What each cut bounds."""
        return self._target[: self.size]

    @property
    def active(self) -> Array:
        """Which cuts are in use."""
        return self._active[: self.size]

    def add(self, nu: float, pi: Array, target: int = 0, cause: str = "") -> bool:
        """Add a cut unless an active parallel one is as high; retire parallel lower ones."""
        nu, pi = self._cleaned(nu, pi)
        alike = abs(self.pi - pi) <= tolerances.PARALLEL * abs(pi) + tolerances.PARALLEL_SLOPE
        parallel = (alike.all(axis=1) & (self.target == target)).nonzero()[0]
        if len(parallel):
            best = parallel[self.nu[parallel].argmax()]
            if self.nu[best] >= nu - tolerances.PARALLEL * abs(nu) - tolerances.PARALLEL_SLOPE:
                revived, self._active[best] = not self._active[best], True
                self.version += revived
                return revived
            self._active[parallel] = False
        if (row := self.size) == len(self._target):
            self._table, self._target, self._active = (
                np.concatenate([array, array])
                for array in (self._table, self._target, self._active)
            )
        self._table[row, 0], self._table[row, 1:] = nu, pi
        self._target[row], self._active[row] = target, True
        if cause:
            self.causes[row] = cause
        self.version += 1
        self.size += 1
        return True

    def _cleaned(self, nu: float, pi: Array) -> tuple[float, Array]:
        """Drop slopes too small for a solver, and lower the intercept to make up for them."""
        size = abs(pi)
        tiny = (size <= tolerances.NEGLIGIBLE) & (size > 0)
        if tiny.any():
            worst = np.zeros(len(pi))
            worst[tiny] = pi[tiny] * np.where(pi > 0, self.domain.lb, self.domain.ub)[tiny]
            bounded = tiny & (abs(worst) <= tolerances.ROW_VIOLATION * max(abs(nu), 1.0))
            nu += float(worst[bounded].sum())
            pi = np.where(bounded | (size <= tolerances.PARALLEL_SLOPE), 0.0, pi)
        return nu, pi

    def changes(self, since: Any) -> tuple[Any, CutChanges | None]:
        """A token for the active cuts, and what brings a model there from an earlier token."""
        version, known = since or (0, np.zeros(0, bool))
        if version == self.version:
            return (version, known), None
        active, had = self.active.copy(), np.zeros(self.size, bool)
        had[: len(known)] = known
        new, dropped = (active > had).nonzero()[0], (had > active).nonzero()[0]
        changes = CutChanges(dropped, new, self.nu[new], self.pi[new], self.target[new])
        return (self.version, active), changes

    def heights(self, state: Array) -> Array:
        """The approximation of each part of the cost-to-go at a state."""
        cuts = self.active & (self.target >= 0)
        heights = self.floors.copy()
        np.maximum.at(heights, self.target[cuts], (self.nu + self.pi @ state)[cuts])
        return heights

    def value(self, state: Array) -> float:
        """The approximation of the whole cost-to-go at a state; inf where it is cut off."""
        cuts = self.nu + self.pi @ state
        if (cuts[self.target == FEASIBILITY] > tolerances.INFEASIBILITY).any():
            return np.inf
        heights, parts = self.floors.copy(), self.target >= 0
        np.maximum.at(heights, self.target[parts], cuts[parts])
        return float(cuts[self.target == TOTAL].max(initial=self.weights @ heights))

    def combined(self) -> tuple[Array, Array]:
        """Cuts on the whole cost-to-go; several parts are summed at each trial state."""
        table = self._table[: self.size]
        whole = [table[self.target == TOTAL]]
        if len(self.weights) == 1:
            whole.append(self.weights[0] * table[self.active & (self.target == 0)])
        elif self.states:
            points = np.column_stack([np.ones(len(self.states)), np.array(self.states)])
            total = np.zeros_like(points)
            for part, weight in enumerate(self.weights):
                floor = np.append(self.floors[part], np.zeros(len(self.domain.lb)))
                cuts = np.vstack([table[self.target == part], floor])
                total += weight * cuts[(points[:, 1:] @ cuts[:, 1:].T + cuts[:, 0]).argmax(axis=1)]
            whole.append(np.unique(total[np.isfinite(total[:, 0])], axis=0))
        rows = np.vstack(whole)
        return rows[:, 0], rows[:, 1:]

    def select(self, selection: CutSelection) -> None:
        """Let a selection choose the active cuts, if enough has happened since it last did."""
        if len(self.states) < self._selected_at + _SELECT_AFTER:
            return
        self._selected_at, states = len(self.states), np.array(self.states)
        active = self.target < 0
        for part in np.unique(self.target[~active]):
            cuts = np.flatnonzero(self.target == part)
            active[cuts[selection.select(self.nu[cuts], self.pi[cuts], states)]] = True
        self.version += not np.array_equal(active, self.active)
        self._active[: self.size] = active

    def snapshot(self, units: Array | float = 1.0) -> dict[str, Any]:
        """Everything in the pool, as arrays and plain values, for states multiplied by `units`."""
        return {
            "cuts": np.column_stack([self.nu, self.pi / units]),
            "target": self.target.copy(),
            "active": self.active.copy(),
            "states": np.array(self.states).reshape(len(self.states), len(self.domain.lb)) * units,
            "causes": [[row, cause] for row, cause in self.causes.items()],
        }

    def restore(self, saved: dict[str, Any], units: Array | float = 1.0) -> None:
        """Take over a snapshot. States that it lacks, at the end, get slope 0."""
        size, width = saved["cuts"].shape
        self._table = np.zeros((size + 16, self._table.shape[1]))
        self._table[:size, :width] = saved["cuts"]
        self._table[:, 1:] *= units
        self._target = np.pad(saved["target"], (0, 16))
        self._active = np.pad(saved["active"], (0, 16))
        self.states = list(
            np.pad(saved["states"], ((0, 0), (0, self._table.shape[1] - width))) / units
        )
        self.causes = dict(saved["causes"])
        self.size, self.version = size, self.version + 1
