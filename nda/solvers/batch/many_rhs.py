"""The dual simplex method on one LP of few rows, for very many right-hand sides at once.

Each starts from the best of the bases found so far, and so takes few pivots. As in `lockstep`, the
answers must be audited.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nda.solvers.batch.lockstep import FEASIBLE, PIVOT, START, TIE
from nda.solvers.protocol import Array, Program

_MOST_BASES = 4096  # to start from; choosing among more costs what it saves
_AT_ONCE = 250_000  # columns of all LPs in a round: enough to share the steps of the slowest
_CHECKED_AT_ONCE = 30_000  # and of those that are handed out together, which then stay in the cache
_STEPS_PER_COLUMN = 4


class _Bases(NamedTuple):
    """By basis: its columns and inverse, and for the others 1 at a lower bound, -1 at an upper, or 0."""

    columns: Array
    inverse: Array
    side: Array


def solve_each(program: Program, b: Array) -> Iterator[tuple[Array, Array, Array]]:
    """In rounds: which rows of `b` were tried, their points, and their multipliers."""
    (height, size), sense = program.A.shape, program.sense
    A, c = np.hstack([program.A.toarray(), np.identity(height)]), np.pad(program.c, (0, height))
    lb = np.append(program.lb, np.where(sense > 0, -np.inf, 0.0))
    ub = np.append(program.ub, np.where(sense < 0, np.inf, 0.0))
    side = np.where((c < 0) | ((c == 0) & (abs(ub) < abs(lb))), -1, 1).astype(np.int8) * (lb < ub)
    side[size:], lb, ub = 0, np.maximum(lb, -START), np.minimum(ub, START)
    known = _Bases(size + np.arange(height)[None], np.identity(height)[None], side[None])
    planes = np.zeros((1, 1 + height))  # each basis's bound, as a function of the right-hand side
    planes[0, 0] = -np.inf
    order, done = np.random.default_rng(0).permutation(len(b)), 0
    while done < len(b):
        most = _AT_ONCE // max(len(c), len(planes) // 8) + 1
        rows = order[done : (done := done + min(3 * done + 1, most))]
        first = (planes[:, 0] + b[rows] @ planes[:, 1:].T).argmax(axis=1)
        bases = _pivot(A, c, lb, ub, b[rows], _Bases(*(own[first] for own in known)))
        x = np.where(bases.side < 0, ub, lb)
        np.put_along_axis(x, bases.columns, 0.0, axis=1)
        np.put_along_axis(x, bases.columns, _times(bases.inverse, b[rows] - x @ A.T), axis=1)
        y = (c[bases.columns][:, None] @ bases.inverse)[:, 0]
        if len(planes) < _MOST_BASES:
            new = np.column_stack([x @ c - (y * b[rows]).sum(axis=1), y])
            fresh = np.flatnonzero((bases.columns != known.columns[first]).any(axis=1))
            fresh = fresh[np.unique(np.sort(bases.columns[fresh]), axis=0, return_index=True)[1]]
            planes = np.vstack([planes, new[fresh]])
            known = _Bases(*(np.concatenate([old, own[fresh]]) for old, own in zip(known, bases)))
        near = np.flatnonzero(abs(x).max(axis=1) < START)
        for some in np.array_split(near, len(near) * size // _CHECKED_AT_ONCE + 1):
            yield rows[some], x[some, :size], y[some]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _pivot(A: Array, c: Array, lb: Array, ub: Array, b: Array, bases: _Bases) -> _Bases:
    """Go on from bases that are dual feasible, in place, until each is optimal or shows no way on."""
    columns, inverse, side = (own.copy() for own in bases)
    resting = np.where(side < 0, ub, lb)
    np.put_along_axis(resting, columns, 0.0, axis=1)
    b, left, movable = b - resting @ A.T, np.arange(len(b)), lb < ub
    margins = np.maximum((c - (c[columns][:, None] @ inverse)[:, 0] @ A) * side, TIE)
    is_stuck = np.zeros(len(b), bool)
    for _ in range(_STEPS_PER_COLUMN * len(c)):
        x = _times(inverse, b)
        short = np.maximum(lb[columns] - x, x - ub[columns])
        if not (goes_on := (short.max(axis=1) > FEASIBLE) & ~is_stuck).all():
            ended = left[~goes_on]
            for whole, own in zip(bases, (columns, inverse, side)):
                whole[ended] = own[~goes_on]
            if not goes_on.any():
                break
            left, columns, inverse, side, b, margins, x, short = (
                own[goes_on] for own in (left, columns, inverse, side, b, margins, x, short)
            )
        lanes, norms = np.arange(len(left)), np.einsum("kij,kij->ki", inverse, inverse)
        place = lanes, (np.where(short > FEASIBLE, short, 0.0) ** 2 / norms).argmax(axis=1)
        leaving = columns[place]
        is_above = x[place] > ub[leaving]
        rates = (inverse[place] * (2.0 * is_above - 1)[:, None]) @ A
        rates *= side
        entering = ((rates - PIVOT) / margins).argmax(axis=1)
        is_stuck = (pivot := rates[lanes, entering]) <= PIVOT
        # An infeasible LP exchanges a column for itself, which changes nothing.
        entering, step = np.where(is_stuck, leaving, entering), margins[lanes, entering] * ~is_stuck
        step /= np.maximum(pivot, PIVOT)
        rates *= step[:, None]
        margins -= rates
        margins[lanes, leaving] = step
        np.maximum(margins, TIE, out=margins)
        gone = np.where(is_above, ub[leaving], lb[leaving])
        come = np.where(side[lanes, entering] < 0, ub[entering], lb[entering])
        b += come[:, None] * A.T[entering] - gone[:, None] * A.T[leaving]
        side[lanes, leaving] = (1 - 2 * is_above) * movable[leaving]
        side[lanes, entering], columns[place] = 0, entering
        column = _times(inverse, A.T[entering])
        row = inverse[place] / column[place][:, None]
        inverse -= np.einsum("ki,kj->kij", column, row)
        inverse[place] = row
    return bases
