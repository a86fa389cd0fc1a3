"""The cut pool of one node."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.cuts.cells import Cells
from nda.cuts.kinks import Kinks
from nda.cuts.protocol import CutSelection, Domain
from nda.solvers.protocol import Array

# A cut's target is the index of the part of the cost-to-go that it bounds, or one of these.
TOTAL = -1  # bounds the whole cost-to-go
FEASIBILITY = -2  # 0 >= nu + pi @ state

_SELECT_AFTER = 20  # trial states between two selections


@dataclass(frozen=True, eq=False, slots=True)
class CutChanges:
    """Pool positions of the cuts to drop and to add, the added cuts, and any cells or kinks that
    have changed.
    """

    dropped: Array
    added: Array
    nu: Array
    pi: Array
    target: Array
    cells: Cells | None
    kinks: Kinks | None = None


class CutPool:
    """Cuts `nu + pi @ state` on the weighted parts of a cost-to-go, as arrays.

    A cut keeps its position for good. `active` marks those that belong in the solver model, and
    `version` changes whenever that set does.
    """

    def __init__(self, domain: Domain, weights: Array, floors: Array) -> None:
        self.domain, self.weights, self.floors = domain, weights, floors
        self.version = self.size = 0
        self.cells, self._cells_changed = Cells(domain), 0  # the version at which they last did
        self.kinks, self._kinks_changed = Kinks.none(len(domain.lb)), 0
        self.causes: dict[int, str] = {}
        self.states = np.zeros((0, len(domain.lb)))  # the trial states so far
        self._selected_at = 0
        self._probe = np.sqrt(np.arange(2.0, 2 + len(domain.lb)) + np.pi)  # any uneven weights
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
        rivals = (self.target == target).nonzero()[0]
        allowed = tolerances.PARALLEL * abs(pi) + tolerances.PARALLEL_SLOPE
        parallel = rivals[(abs(self.pi[rivals] - pi) <= allowed).all(axis=1)]
        if len(parallel):
            best = parallel[self.nu[parallel].argmax()]
            if self.nu[best] >= nu - tolerances.PARALLEL * abs(nu) - tolerances.PARALLEL_SLOPE:
                revived, self._active[best] = not self._active[best], True
                self.version += revived
                return revived
            self._active[parallel] = False
        if cause:
            self.causes[self.size] = cause
        self._append(np.append(nu, pi)[None], target)
        return True

    def add_many(self, cuts: Array, targets: Array) -> int:
        """As `add`, for rows of `nu` then `pi`; return how many went in."""
        slopes, probe = np.concatenate([self.pi, cuts[:, 1:]]), self._probe
        marks, sizes = slopes @ probe, abs(cuts[:, 1:])
        # Parallel cuts have equal marks, so the others can skip the comparison of all slopes.
        reach = 2 * (tolerances.PARALLEL * sizes + tolerances.PARALLEL_SLOPE) @ probe
        ordered, own = np.sort(marks), marks[self.size :]
        near = ordered.searchsorted(own + reach, "right") - ordered.searchsorted(own - reach)
        plain = (near == 1) & ~((sizes <= tolerances.NEGLIGIBLE) & (sizes > 0)).any(axis=1)
        self._append(cuts[plain], targets[plain])
        others = (~plain).nonzero()[0].tolist()
        return (
            len(cuts)
            - len(others)
            + sum(self.add(cuts[k, 0], cuts[k, 1:], targets[k]) for k in others)
        )

    def _append(self, cuts: Array, targets: Array | int) -> None:
        rows = slice(self.size, self.size + len(cuts))
        while rows.stop > len(self._target):
            self._table, self._target, self._active = (
                np.concatenate([array, array])
                for array in (self._table, self._target, self._active)
            )
        self._table[rows], self._target[rows], self._active[rows] = cuts, targets, True
        self.size, self.version = rows.stop, self.version + len(cuts)

    def add_on_cell(self, cell: int, cut: Array) -> None:
        """Add a cut on the whole cost-to-go that holds on one cell."""
        self.cells.add(cell, cut)
        self.version = self._cells_changed = self.version + 1

    def add_kinked(self, nu: float, pi: Array, bend: Array, at: Array) -> None:
        """Add a cut on the whole cost-to-go that has kinks at a state."""
        self.kinks = self.kinks.with_cut(nu, pi, bend, at)
        self.version = self._kinks_changed = self.version + 1

    @property
    def is_convex(self) -> bool:
        """Whether all its cuts are linear, and hold everywhere."""
        return len(self.cells) <= 1 and not len(self.kinks)

    def split(self, cell: int, state: Array) -> bool:
        """As `Cells.split`."""
        self.version = self._cells_changed = self.version + 1
        return self.cells.split(cell, state)

    def visit(self, states: Array) -> None:
        """Take note of trial states, by which cuts are selected."""
        self.states = np.concatenate([self.states, states])

    def since(self, size: int, visits: int) -> tuple[Array, Array, list[str], Array]:
        """What has come in since the pool had so many cuts and trial states, for `merge`."""
        causes = [cause for row, cause in self.causes.items() if row >= size]
        return self._table[size : self.size], self.target[size:], causes, self.states[visits:]

    def merge(self, cuts: Array, targets: Array, causes: list[str], states: Array) -> int:
        """Take in the news of another pool of this node; return how many cuts were new."""
        self.visit(states)
        feasibility = targets == FEASIBILITY
        added = sum(
            self.add(c[0], c[1:], FEASIBILITY, why) for c, why in zip(cuts[feasibility], causes)
        )
        return added + self.add_many(cuts[~feasibility], targets[~feasibility])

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
        cells = (
            copy.deepcopy(self.cells)
            if len(self.cells) > 1 and version < self._cells_changed
            else None
        )
        kinks = self.kinks if version < self._kinks_changed else None
        changes = CutChanges(
            dropped, new, self.nu[new], self.pi[new], self.target[new], cells, kinks
        )
        return (self.version, active), changes

    def follow(self, changes: CutChanges) -> None:
        """Add what another pool has added."""
        self._append(np.column_stack([changes.nu, changes.pi]), changes.target)
        self.cells, self.kinks = changes.cells or self.cells, changes.kinks or self.kinks

    def heights(self, states: Array, among: Array | None = None) -> Array:
        """Each part of the cost-to-go at some states, by the active cuts or by those `among`."""
        cuts = (self.active & (self.target >= 0) if among is None else among).nonzero()[0]
        table = self._table[cuts]
        values = table[:, :1] + table[:, 1:] @ states.T
        if len(self.floors) == 1:
            return values.max(axis=0, initial=self.floors[0], keepdims=True)
        heights = self.floors[:, None].repeat(len(states), axis=1)
        for part, own in zip(heights.T, values.T):
            np.maximum.at(part, self._target[cuts], own)
        return heights

    def values(self, states: Array) -> Array:
        """The approximation of the whole cost-to-go at some states; inf where it is cut off."""
        cuts = self.nu + states @ self.pi.T
        whole = cuts[:, self.target == TOTAL].max(axis=1, initial=-np.inf)
        values = np.maximum(whole, self.weights @ self.heights(states, self.target >= 0))
        if len(self.cells) > 1:
            values = np.maximum(values, self.cells.lowest(states)[1])
        if len(self.kinks):
            inside = (
                abs(states - states.clip(self.domain.lb, self.domain.ub))
                <= tolerances.INFEASIBILITY
            ).all(axis=1)
            values = np.maximum(values, np.where(inside, self.kinks.values(states), -np.inf))
        refused = (cuts[:, self.target == FEASIBILITY] > tolerances.INFEASIBILITY).any(axis=1)
        return np.where(refused, np.inf, values)

    def value(self, state: Array) -> float:
        """As `values`, at one state."""
        return float(self.values(state[None])[0])

    def combined(self) -> tuple[Array, Array]:
        """Cuts on the whole cost-to-go; several parts are summed at each trial state."""
        table = self._table[: self.size]
        whole = [table[self.target == TOTAL]]
        if len(self.weights) == 1:
            whole.append(self.weights[0] * table[self.active & (self.target == 0)])
        elif len(self.states):
            points = np.column_stack([np.ones(len(self.states)), self.states])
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
        self._selected_at, active = len(self.states), self.target < 0
        for part in np.unique(self.target[~active]):
            cuts = np.flatnonzero(self.target == part)
            active[cuts[selection.select(self.nu[cuts], self.pi[cuts], self.states)]] = True
        self.version += not np.array_equal(active, self.active)
        self._active[: self.size] = active

    def snapshot(self, units: Array | float = 1.0) -> dict[str, Any]:
        """Everything in the pool, as arrays and plain values, for states multiplied by `units`."""
        return (
            {
                "cuts": np.column_stack([self.nu, self.pi / units]),
                "target": self.target.copy(),
                "active": self.active.copy(),
                "states": self.states * units,
                "causes": [[row, cause] for row, cause in self.causes.items()],
            }
            | ({"cells": self.cells.snapshot(units)} if len(self.cells) > 1 else {})
            | (
                {"kinks": vars(self.kinks.in_units(units, len(self.domain.lb)))}
                if len(self.kinks)
                else {}
            )
        )

    def restore(self, saved: dict[str, Any], units: Array | float = 1.0) -> None:
        """Take over a snapshot. States that it lacks, at the end, get slope 0."""
        size, width = saved["cuts"].shape
        target, active = saved["target"], saved["active"]
        fits = target.shape == active.shape == (size,) and active.dtype == bool
        fits = fits and target.dtype.kind == "i" and np.isfinite(saved["cuts"]).all()
        if not fits or ((target < min(TOTAL, FEASIBILITY)) | (target >= len(self.weights))).any():
            raise ValueError("its cuts do not fit the problem")
        self._table = np.zeros((size + 16, self._table.shape[1]))
        self._table[:size, :width] = saved["cuts"]
        self._table[:, 1:] *= units
        self._target = np.pad(saved["target"], (0, 16))
        self._active = np.pad(saved["active"], (0, 16))
        self.states = np.pad(saved["states"], ((0, 0), (0, self._table.shape[1] - width))) / units
        self.causes = dict(saved["causes"])
        self.size, self.version = size, self.version + 1
        if "cells" in saved:
            self.cells.restore(saved["cells"], units)
            self._cells_changed = self.version
        if "kinks" in saved:
            self.kinks = Kinks(**saved["kinks"]).in_units(1 / units, len(self.domain.lb))
            self._kinks_changed = self.version
