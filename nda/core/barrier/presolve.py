"""Taking out of an LP what would slow the barrier down or lead it astray.

Each reduction returns a smaller program, and how to get a point and multipliers of the larger one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.solvers.protocol import Array, Program

_MOST_ROUNDS = 12
_WORTH_A_ROUND = 0.002  # share of the rows and columns that the round before must have removed
_LONGEST_PIVOT_ROW, _LEAST_PIVOT = 20, 0.01  # entries; and share of the row's largest


@dataclass(frozen=True, eq=False)
class Reduction:
    """A smaller `program`, and functions that turn its `x` and its `y` into those of the larger."""

    program: Program
    point: Callable[[Array], Array]
    duals: Callable[[Array], Array]


def presolve(program: Program) -> Reduction:
    """All reductions, for as long as they pay."""
    done: list[Reduction] = []
    for _ in range(_MOST_ROUNDS):
        size = sum(program.A.shape)
        for reduce in (_bounds_for_rows, _without_free_capacities, _without_free_columns):
            if (reduction := reduce(program)) is not None:
                done.append(reduction)
                program = reduction.program
        if size - sum(program.A.shape) <= _WORTH_A_ROUND * size:
            break

    def point(x: Array) -> Array:
        for reduction in reversed(done):
            x = reduction.point(x)
        return x

    def duals(y: Array) -> Array:
        for reduction in reversed(done):
            y = reduction.duals(y)
        return y

    return Reduction(program, point, duals)


def rows_of(A: sp.csr_array) -> Array:
    """The row of each entry."""
    return np.repeat(np.arange(A.shape[0], dtype=np.int32), np.diff(A.indptr))


def spread(values: Array, kept: Array, others: Array | None = None) -> Array:
    """Values for the places that were `kept`, among `others` or zeros."""
    full = np.zeros(len(kept)) if others is None else others.copy()
    full[kept] = values
    return full


def _part(p: Program, rows: Array, columns: Array, b: Array, lb: Array, ub: Array) -> Program:
    A = p.A[rows] if columns.all() else p.A[rows][:, columns]
    return Program(
        p.c[columns], A, b[rows], p.sense[rows], lb[columns], ub[columns], p.integer[columns]
    )


@dataclass(frozen=True, eq=False)
class BoundRows:
    """Rows that stand as one side's bound of some columns, with those columns' `entries`."""

    rows: Array
    columns: Array
    entries: Array

    def take(self, y: Array, reduced: Array, side: int) -> None:
        """Give the rows the reduced costs that press against that side: 1 below, and -1 above."""
        y[self.rows] += side * np.maximum(side * reduced[self.columns], 0.0) / self.entries


def _bounds_for_rows(p: Program) -> Reduction | None:
    """Rows of one column become bounds, and fixed columns go."""
    lengths = np.diff(p.A.indptr)
    rows = np.flatnonzero(lengths == 1)
    columns, entries = p.A.indices[p.A.indptr[rows]], p.A.data[p.A.indptr[rows]]
    limits, side = p.b[rows] / entries, p.sense[rows] * np.sign(entries)
    lb, ub = p.lb.copy(), p.ub.copy()
    np.maximum.at(lb, columns[side >= 0], limits[side >= 0])
    np.minimum.at(ub, columns[side <= 0], limits[side <= 0])
    # Rows that leave a column no value stay rows, so that a certificate can name them.
    crossed = lb - ub > tolerances.NOISE_SHARE * np.minimum(abs(lb), abs(ub))
    lb[crossed], ub[crossed] = p.lb[crossed], p.ub[crossed]
    is_fixed, sides = lb >= ub, {}
    for sign, bounds in ((1, lb), (-1, ub)):
        binding = np.flatnonzero(
            (sign * side >= 0) & (limits == bounds[columns]) & ~crossed[columns]
        )
        (chosen := np.full(len(lb), -1))[columns[binding]] = binding
        chosen = chosen[chosen >= 0]
        sides[sign] = BoundRows(rows[chosen], columns[chosen], entries[chosen])
    excess = np.where(p.sense == 0, abs(p.b), p.sense * p.b)
    kept = (lengths > 0) | (excess > tolerances.ROW_VIOLATION)
    kept[rows] = crossed[columns]
    if kept.all() and not is_fixed.any():
        return None
    values, c, A = np.where(is_fixed, lb, 0.0), p.c, p.A

    def duals(y: Array) -> Array:
        y = spread(y, kept)
        reduced = c - y @ A
        for sign, bound_rows in sides.items():
            bound_rows.take(y, reduced, sign)
        return y

    smaller = _part(p, kept, ~is_fixed, p.b - A @ values, lb, ub)
    return Reduction(smaller, lambda x: spread(x, ~is_fixed, values), duals)


def _without_free_capacities(p: Program) -> Reduction | None:
    """A column that costs nothing, has no limit and eases all its rows goes, with them. It would run away."""
    is_free = (p.c == 0) & (p.ub == np.inf)
    if not is_free.any():
        return None
    rows = rows_of(p.A)
    is_free[p.A.indices[p.A.data * p.sense[rows] <= 0]] = False
    if not is_free.any():
        return None
    kept = np.ones(len(p.b), bool)
    kept[rows[is_free[p.A.indices]]] = False
    eased, b, least = p.A[~kept], p.b[~kept], np.where(is_free & (p.lb > -np.inf), p.lb, 0.0)
    entries = sp.coo_array(eased @ sp.diags_array(1.0 * is_free))

    def point(x: Array) -> Array:
        x = spread(x, ~is_free, least)
        np.maximum.at(
            rise := np.zeros(len(x)), entries.col, (b - eased @ x)[entries.row] / entries.data
        )
        return x + rise

    return Reduction(_part(p, kept, ~is_free, p.b, p.lb, p.ub), point, lambda y: spread(y, kept))


def _without_free_columns(p: Program) -> Reduction | None:
    """A free column is replaced by what an equation says of it, where that adds no entry."""
    rows, columns, pivots = _pivots(p)
    if not len(rows):
        return None
    kept_rows, kept = np.ones(len(p.b), bool), np.ones(len(p.c), bool)
    kept_rows[rows] = kept[columns] = False
    rest, costs = p.A[kept_rows], p.c[columns]
    uses, levels = rest[:, columns], p.b[rows] / pivots
    terms = sp.csr_array(sp.diags_array(1 / pivots) @ p.A[rows][:, kept])
    A = sp.csr_array(rest[:, kept] - uses @ terms)
    A.eliminate_zeros()
    b, c = p.b[kept_rows] - uses @ levels, p.c[kept] - costs @ terms

    def point(x: Array) -> Array:
        (full := spread(x, kept))[columns] = levels - terms @ x
        return full

    def duals(y: Array) -> Array:
        (full := spread(y, kept_rows))[rows] = (costs - y @ uses) / pivots
        return full

    smaller = Program(c, A, b, p.sense[kept_rows], p.lb[kept], p.ub[kept], p.integer[kept])
    return Reduction(smaller, point, duals)


def _pivots(p: Program) -> tuple[Array, Array, Array]:
    """Rows, columns and entries to pivot on. No row has the column of another."""
    is_free = (p.lb == -np.inf) & (p.ub == np.inf)
    if not is_free.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    lengths, degrees = np.diff(p.A.indptr), np.bincount(p.A.indices, minlength=len(p.c))
    short = np.flatnonzero((p.sense == 0) & (lengths <= _LONGEST_PIVOT_ROW) & (lengths > 1))
    A = sp.coo_array(p.A[short])
    np.maximum.at(largest := np.zeros(len(short)), A.row, abs(A.data))
    adds_none = (lengths[short][A.row] == 2) | (degrees[A.col] <= 2)
    chosen = np.flatnonzero(
        is_free[A.col] & adds_none & (abs(A.data) >= _LEAST_PIVOT * largest[A.row])
    )
    chosen = chosen[np.argsort(lengths[short][A.row[chosen]], kind="stable")]
    for owner in (A.col, A.row):
        chosen = chosen[np.sort(np.unique(owner[chosen], return_index=True)[1])]
    rank = np.random.default_rng(0).permutation(len(chosen))  # of two that clash, the higher stays
    by_row, by_column = np.full(len(short), -1), np.full(len(p.c), -1)
    by_row[A.row[chosen]] = by_column[A.col[chosen]] = rank
    first, second = by_row[A.row], by_column[A.col]
    beaten = np.minimum(first, second)[(first >= 0) & (second >= 0) & (first != second)]
    chosen = chosen[~np.isin(rank, beaten)]
    return short[A.row[chosen]], A.col[chosen], A.data[chosen]
