"""Cuts that hold on one cell of a state's range, for a cost-to-go that is not convex."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.protocol import Domain
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class CellCuts(Lagrangian):
    """`C`: the Lagrangian cut on the trial state's cell, which is split if that cut is too low.

    It converges at any bounded state, also where a continuous one meets integer recourse.
    """

    name = "C"
    exact_at = "cells"


class Cells:
    """Boxes that cover a domain, each with cuts on the whole cost-to-go as rows of `nu` and `pi`.

    Cell `k` was split off cell `origin[k]`. A cell is split only once it has a cut.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self.origin = domain, [0]
        self.lb, self.ub = domain.lb[None].copy(), domain.ub[None].copy()
        self.cuts = [np.zeros((0, 1 + len(domain.lb)))]

    def __len__(self) -> int:
        return len(self.origin)

    def _holding(self, states: Array) -> tuple[Array, Array]:
        """By state, the cells that are nearest to it, and whether it is in them."""
        outside = np.zeros((len(states), len(self)))
        for own, low, high in zip(states.T[..., None], self.lb.T, self.ub.T):
            np.maximum(outside, np.maximum(low - own, own - high), out=outside)
        nearest = outside.min(axis=1)
        holding = outside <= nearest[:, None] + tolerances.ROW_VIOLATION
        return holding, nearest <= tolerances.INFEASIBILITY

    def lowest(self, states: Array) -> tuple[Array, Array]:
        """The cell that a decision at each state would choose, and the cost-to-go by its cuts."""
        holding, inside = self._holding(states)
        heights = np.full(holding.shape, np.inf)
        for cell in np.flatnonzero(holding.any(axis=0)).tolist():
            rows, cuts = holding[:, cell], self.cuts[cell]
            own = cuts[:, 0] + states[rows] @ cuts[:, 1:].T
            heights[rows, cell] = own.max(axis=1, initial=-np.inf)
        return heights.argmin(axis=1), np.where(inside, heights.min(axis=1), -np.inf)

    def add(self, cell: int, cut: Array) -> None:
        """Add a cut that holds on a cell."""
        self.cuts[cell] = self._needed(cell, np.vstack([self.cuts[cell], cut]))

    def split(self, cell: int, state: Array) -> bool:
        """Split a cell across its widest side, near a state; return whether it could be split."""
        lb, ub, domain = self.lb[cell], self.ub[cell], self._domain
        wide = (ub - lb > tolerances.NARROWEST_CELL) & ~domain.spelled
        is_bounded = np.maximum(abs(lb), abs(ub)).max(initial=0.0) < tolerances.FAR
        if not (wide.any() and is_bounded and len(self.cuts[cell])):
            return False
        side = int(np.argmax(wide * (ub - lb) / np.where(wide, domain.ub - domain.lb, 1)))
        margin = (ub[side] - lb[side]) / 4
        at = np.clip(state[side], lb[side] + margin, ub[side] - margin)
        self.lb, self.ub = np.vstack([self.lb, lb]), np.vstack([self.ub, ub])
        self.ub[cell, side] = np.floor(at) if domain.integer[side] else at
        self.lb[-1, side] = self.ub[cell, side] + domain.integer[side]
        self.origin.append(cell)
        self.cuts.append(self._needed(-1, self.cuts[cell]))
        self.cuts[cell] = self._needed(cell, self.cuts[cell])
        return True

    def _needed(self, cell: int, cuts: Array) -> Array:
        """The cuts that no other one is above throughout a cell."""
        over = cuts[:, None] - cuts
        with np.errstate(invalid="ignore"):
            corner = np.where(over[..., 1:] > 0, self.ub[cell], self.lb[cell]) * over[..., 1:]
        below = over[..., 0] + np.where(over[..., 1:] == 0, 0, corner).sum(axis=2) <= 0
        return cuts[~(below & ~np.tril(below.T)).any(axis=1)]

    def branches(self) -> Array:
        """For each split, which cells lie on its upper side."""
        above = np.identity(len(self), bool)
        for cell, origin in enumerate(self.origin):
            above[:cell, cell] = above[:cell, origin]
        return above[1:]

    def snapshot(self, units: Array | float) -> dict[str, Any]:
        """The cells as arrays, for states multiplied by `units`."""
        cuts = np.vstack(self.cuts)
        cuts[:, 1:] /= units
        counts = [len(own) for own in self.cuts]
        ends = {"lb": self.lb * units, "ub": self.ub * units}
        return ends | {"origin": list(self.origin), "counts": counts, "cuts": cuts}

    def restore(self, saved: dict[str, Any], units: Array | float) -> None:
        """Take over a snapshot. States that it lacks, at the end, keep their whole range."""
        count, width = saved["lb"].shape
        self.lb, self.ub = (
            np.tile(end * units, (count, 1)) for end in (self._domain.lb, self._domain.ub)
        )
        self.lb[:, :width], self.ub[:, :width] = saved["lb"], saved["ub"]
        self.lb, self.ub, self.origin = self.lb / units, self.ub / units, list(saved["origin"])
        cuts = np.pad(saved["cuts"], ((0, 0), (0, self.lb.shape[1] - width)))
        cuts[:, 1:] *= units
        self.cuts = np.split(cuts, np.cumsum(saved["counts"])[:-1])
