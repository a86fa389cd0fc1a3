"""Rows with one column beside the state's copies, such as `p <= 0.3 * capacity`, as bounds.

At a fixed state such a row is only a bound, and its dual follows from that column's reduced cost.
In models of capacity they are most rows, which a warm simplex, having no presolve, would carry.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nested.node.spec import Spec
from nda.core.outcomes import Kind
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus

_LEAST_ROWS, _LEAST_SHARE = 200, 0.25  # that must go, to pay for the work on the bounds


def bounding_rows(spec: Spec) -> Array:
    """The rows of an LP that can be bounds; none if they are too few to pay."""
    stage, random = spec.node.stage, spec.node.outcomes
    wanted = spec.speedups.moving_bounds and len(stage.b) >= _LEAST_ROWS
    if not wanted or stage.integrality.any() or not len(stage.state_in):
        return np.zeros(0, int)
    is_own = np.isin(np.arange(len(stage.c)), stage.state_in, invert=True)
    fits = (stage.A != 0) @ (is_own * 1.0) == 1
    fits[random.row[random.of(Kind.A)]] = False
    return np.flatnonzero(fits & (fits.sum() >= max(_LEAST_ROWS, _LEAST_SHARE * len(fits))))


class MovingBounds:
    """A `SolverModel` that hands another one the program without `rows`.

    With the `copies` free, it solves what `whole` gives, which is the program as it stands.
    """

    def __init__(
        self, backend: Backend, rows: Array, copies: Array, whole: Callable[[], Program], p: Program
    ) -> None:
        self._backend, self._rows, self._copies, self._whole = backend, rows, copies, whole
        self._lb, self._ub, self._b, self._height = p.lb.copy(), p.ub.copy(), p.b[rows], len(p.b)
        self._kept = np.delete(np.arange(len(p.b)), rows)
        self._place = np.zeros(len(p.b), np.int32)  # in the solver, or from -1 down among `rows`
        self._place[self._kept], self._place[rows] = range(len(self._kept)), ~np.arange(len(rows))
        A = p.A[rows]
        is_own, self._on_state = ~np.isin(A.indices, copies), A[:, copies]
        self._columns, self._entries = A.indices[is_own], A.data[is_own]
        side = p.sense[rows] * np.sign(self._entries)
        self._below, self._above = np.flatnonzero(side >= 0), np.flatnonzero(side <= 0)
        self._loaded = p.lb.copy(), p.ub.copy()
        kept = self._kept
        self._model: Any = backend(replace(p, A=p.A[kept], b=p.b[kept], sense=p.sense[kept]))

    def _inner(self, rows: Array) -> Array:
        later = (rows - len(self._rows)).astype(np.int32)  # cuts
        return np.where(rows < self._height, self._place[rows.clip(max=self._height - 1)], later)

    def set_costs(self, columns: Array, values: Array) -> None:
        self._model.set_costs(columns, values)

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        self._lb[columns], self._ub[columns] = lb, ub

    def set_rhs(self, rows: Array, values: Array) -> None:
        places = self._inner(rows)
        self._b[~places[places < 0]] = values[places < 0]
        if (places >= 0).any():
            self._model.set_rhs(places[places >= 0], values[places >= 0])

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        self._model.set_coefficients(self._inner(rows), columns, values)

    def add_rows(self, A: sp.csr_array, b: Array) -> None:
        self._model.add_rows(A, b)

    def delete_rows(self, rows: Array) -> None:
        self._model.delete_rows(self._inner(rows))

    def polish_next(self) -> None:
        self._model.polish_next()

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        state, columns = self._lb[self._copies], self._columns
        if (state != self._ub[self._copies]).any():
            return self._backend(self._whole()).solve(limits, relax=True, attempt=attempt)
        limit = (self._b - self._on_state @ state) / self._entries
        lb, ub = self._lb.copy(), self._ub.copy()
        np.maximum.at(lb, columns[self._below], limit[self._below])
        np.minimum.at(ub, columns[self._above], limit[self._above])
        if (lb - ub > tolerances.ROW_VIOLATION / 2).any():
            return Solution(SolveStatus.INFEASIBLE)
        low = np.minimum(lb, ub)
        moved = np.flatnonzero((low != self._loaded[0]) | (ub != self._loaded[1])).astype(np.int32)
        if len(moved):
            self._model.set_bounds(moved, low[moved], ub[moved])
        self._loaded = low, ub
        found = self._model.solve(limits, relax=True, attempt=attempt)
        if found.row_duals is None:
            return found
        reduced, y = found.column_duals.copy(), np.zeros(len(self._rows))
        for side, bounds, sign in ((self._below, lb, 1), (self._above, ub, -1)):
            own = columns[side]
            binding = side[(limit[side] == bounds[own]) & (sign * reduced[own] > 0)]
            binding = binding[np.unique(columns[binding], return_index=True)[1]]
            y[binding] = reduced[columns[binding]] / self._entries[binding]
            reduced[columns[binding]] = 0
        reduced[self._copies] -= y @ self._on_state
        duals = np.append(np.zeros(self._height), found.row_duals[len(self._kept) :])
        duals[self._kept], duals[self._rows] = found.row_duals[: len(self._kept)], y
        return replace(found, row_duals=duals, column_duals=reduced)
