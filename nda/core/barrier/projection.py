"""From an interior point that nearly meets the rows to a plan that does, and is clean."""

import numpy as np

from nda.core.barrier.steps import Path, Point
from nda.core.barrier.structure import Form
from nda.solvers.protocol import Array

_MOST_STEPS, _MOST_FACTORS = 30, 16
_FAST, _SLOW = 0.05, 0.9  # share of the error that a step may leave: with one factor, and at all
_SURE = 0.4  # share of itself that the multiplier of a bound that binds has kept
_PINNED = 1e-8  # factor on the slack of a bound that a column must not leave
_HELD = 1e-2  # and on that of one that a step has met; it can then still leave if it must
_RIDGE = 1e-14  # on the rows; with more, those whose columns are all near their bounds stay unmet
_EXACT = 1e-13  # share of the largest value, up to which a row's residual is rounding


def vanishing(form: Form, path: Path, now: Point, before: Point) -> Array:
    """The rows of `G` for bounds that capacities are on their way to: slacks fall, and multipliers stay."""
    rows = path.bound_rows[form.is_dense if form.is_dense.any() else form.c != 0].ravel()
    rows = rows[rows >= 0]
    slacks, multipliers = now.s[rows] / before.s[rows], now.z[rows] / before.z[rows]
    fall = now.s @ now.z / (before.s @ before.z)
    return rows[(multipliers > _SURE) & (slacks < np.sqrt(fall))]


def projected(form: Form, path: Path, point: Point, pinned: Array) -> Array:
    """A nearby point that meets the rows as well as can be, and lies on the `pinned` bounds.

    Each column moves by how far it is from its bounds, as in a Newton step that keeps the products.
    """
    low, high = form.limits.copy()
    for side, (near, far) in enumerate([(low, high), (high, low)]):
        is_pinned = np.isin(path.bound_rows[:, side], pinned)
        far[is_pinned] = near[is_pinned]
    follows = np.flatnonzero(form.capacity >= 0)
    capacity, slopes = form.capacity[follows], form.slopes[:, follows]

    def limits(x: Array) -> tuple[Array, Array]:
        moved, sizes = np.array([low, high]), x[capacity].clip(low[capacity], high[capacity])
        moved[:, follows] += slopes * sizes
        return moved[0], moved[1]

    below, above = limits(point.x)
    x, s, no_costs = point.x.clip(below, above), point.s.copy(), np.zeros(len(low))
    is_held, error, factors = below >= above, np.inf, 0
    for _ in range(_MOST_STEPS):
        residuals = path.A.times(x, -1.0, form.b)
        error, earlier = abs(residuals).max(initial=0.0), error
        if error <= _EXACT * abs(x).max(initial=1.0):
            break
        can_hold = is_held.any() and factors < _MOST_FACTORS
        if error > _SLOW * earlier and not can_hold:
            break
        if factors == 0 or (can_hold and error > _FAST * earlier):
            held = path.bound_rows[is_held].ravel()
            s[held[held >= 0]] *= _HELD if factors else _PINNED
            path.system.factorise(s, point.z, _RIDGE)
            is_held[:], factors = False, factors + 1
        wanted = x + path.system.solve(no_costs, residuals)[0]
        x = wanted.clip(*limits(wanted))
        is_held |= x != wanted  # what has met a bound stays there
    return x
