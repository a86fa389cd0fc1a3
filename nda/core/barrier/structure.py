"""An LP in the barrier's form, with its border and its moving bounds.

The *border* is the few columns that are in very many rows, such as capacities, and the few rows
that have very many columns. A row with one other column beside one of the border, as in
`output <= 0.3 * capacity`, is a *moving bound*: it needs no row in the factor.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda.core.barrier.presolve import BoundRows, Reduction, presolve
from nda.solvers.protocol import Array, Program

_LEAST_DENSE, _TIMES_THE_MEAN = 30, 8  # entries of a column of the border
_LEAST_WIDE = 200  # entries of a row of the border
_MOST_DENSE = 3000  # columns, and rows, as the border's matrix is dense


def dense_columns(A: sp.csr_array) -> Array:
    """Which columns belong to the border."""
    return _outstanding(np.bincount(A.indices, minlength=A.shape[1]), _LEAST_DENSE)


def wide_rows(A: sp.csr_array) -> Array:
    """Which rows do."""
    return _outstanding(np.diff(A.indptr), _LEAST_WIDE)


def _outstanding(counts: Array, least: int) -> Array:
    limit = max(least, _TIMES_THE_MEAN * counts.sum() / max(len(counts), 1))
    if (counts > limit).sum() > _MOST_DENSE:
        limit = np.partition(counts, -_MOST_DENSE)[-_MOST_DENSE]
    return counts > limit


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise `c @ x` over `A @ x == b` and `limits[0] <= x - slopes * x[capacity] <= limits[1]`.

    `slopes` has a row for each side too. A column without a moving bound has a `capacity` of -1.
    """

    c: Array
    A: sp.csr_array
    b: Array
    limits: Array
    slopes: Array
    capacity: Array
    is_dense: Array

    def reordered(self, rows: Array, columns: Array) -> "Form":
        """With its rows and columns in another order."""
        place = np.append(np.argsort(columns), -1).astype(np.int32)
        A = self.A[rows]
        A = sp.csr_array((A.data, place[A.indices], A.indptr), A.shape)
        sides = self.limits[:, columns], self.slopes[:, columns]
        capacity = place[self.capacity[columns]]
        return Form(self.c[columns], A, self.b[rows], *sides, capacity, self.is_dense[columns])

    def inequalities(self) -> tuple[sp.csr_array, Array, Array]:
        """All bounds as `G @ x >= h`; and for each column's two sides their rows, or -1."""
        columns, sides = np.nonzero(np.isfinite(self.limits.T))
        count, sign, slopes = len(columns), 1.0 - 2 * sides, self.slopes[sides, columns]
        (rows := np.full((len(self.c), 2), -1, np.int32))[columns, sides] = np.arange(count)
        is_there = np.column_stack([np.ones(count, bool), slopes != 0])
        data = np.column_stack([sign, -sign * slopes])[is_there]
        indices = np.column_stack([columns, self.capacity[columns]]).astype(np.int32)[is_there]
        starts = np.append(0, is_there.sum(axis=1).cumsum()).astype(np.int32)
        G = sp.csr_array((data, indices, starts), (count, len(self.c)))
        return G, sign * self.limits[sides, columns], rows


class Reduced:
    """A program's `form`, in units that suit the barrier, and the way back from it."""

    def __init__(self, program: Program) -> None:
        self._presolved: Reduction = presolve(program)
        p = self._presolved.program
        is_dense, limits = dense_columns(p.A), np.array([p.lb, p.ub])
        slopes, capacity = np.zeros(limits.shape), np.full(len(p.c), -1, np.int32)
        self._moving = _move_bounds(p, is_dense, limits, slopes, capacity)
        self._kept = np.ones(len(p.b), bool)
        for bound_rows in self._moving.values():
            self._kept[bound_rows.rows] = False
        self._A, sense = p.A[self._kept], p.sense[self._kept]
        largest = abs(self._A).max(axis=1).toarray().ravel() if self._A.nnz else np.ones(len(sense))
        self._row_factors = 1 / np.where(largest > 0, largest, 1.0)
        b = p.b[self._kept] * self._row_factors
        self.value_unit, self.cost_unit = _typical_value(b, limits), _typical(p.c)
        rows = np.flatnonzero(sense)
        count = len(rows)
        slacks = sp.csr_array((-1.0 * sense[rows], (rows, np.arange(count))), (len(b), count))
        self.form = Form(
            np.pad(p.c / self.cost_unit, (0, count)),
            sp.csr_array(sp.hstack([sp.diags_array(self._row_factors) @ self._A, slacks], "csr")),
            b / self.value_unit,
            np.hstack([limits / self.value_unit, np.repeat([[0.0], [np.inf]], count, axis=1)]),
            np.pad(slopes, ((0, 0), (0, count))),
            np.pad(capacity, (0, count), constant_values=-1),
            np.pad(is_dense, (0, count)),
        )

    def point(self, x: Array) -> Array:
        """The program's point for one of the form."""
        return self._presolved.point(x[: self._A.shape[1]] * self.value_unit)

    def duals(self, y: Array) -> Array:
        """The program's multipliers. Each bound's is the least that the form's rows leave it."""
        p, full = self._presolved.program, np.zeros(len(self._kept))
        y = y * self._row_factors * self.cost_unit
        full[self._kept] = y = y * (y * p.sense[self._kept] >= 0)
        reduced = p.c - y @ self._A
        for side, bound_rows in self._moving.items():
            bound_rows.take(full, reduced, side)
        return self._presolved.duals(full)


def _move_bounds(
    p: Program, is_dense: Array, limits: Array, slopes: Array, capacity: Array
) -> dict[int, BoundRows]:
    """Fill the sides that have no bound with moving ones, and return their rows by side."""
    rows = np.flatnonzero((np.diff(p.A.indptr) == 2) & (p.sense != 0))
    first = p.A.indptr[rows]
    is_mixed = is_dense[p.A.indices[first]] != is_dense[p.A.indices[first + 1]]
    rows, first = rows[is_mixed], first[is_mixed]
    swapped = is_dense[p.A.indices[first]]
    columns, entries = p.A.indices[first + swapped], p.A.data[first + swapped]
    dense, on_dense = p.A.indices[first + ~swapped], p.A.data[first + ~swapped]
    moving = {}
    for k, side in ((1, -1), (0, 1)):
        is_open = np.isinf(limits[k, columns]) & (p.sense[rows] * np.sign(entries) == side)
        fitting = np.flatnonzero(is_open & ((capacity[columns] < 0) | (capacity[columns] == dense)))
        (chosen := np.full(len(p.c), -1))[columns[fitting]] = fitting
        chosen = chosen[chosen >= 0]
        moving[side] = taken = BoundRows(rows[chosen], columns[chosen], entries[chosen])
        limits[k, taken.columns] = p.b[taken.rows] / taken.entries
        slopes[k, taken.columns] = -on_dense[chosen] / taken.entries
        capacity[taken.columns] = dense[chosen]
    return moving


def _typical(values: Array) -> float:
    sizes = abs(values[(values != 0) & np.isfinite(values)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _typical_value(b: Array, limits: Array) -> float:
    return _typical(b if b.any() else limits)
