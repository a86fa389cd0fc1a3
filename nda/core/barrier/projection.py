"""From an interior point that nearly meets the rows to a plan that does, and is clean."""

import numpy as np

from nda.core.barrier.steps import Path, Point
from nda.core.barrier.structure import Form
from nda.solvers.protocol import Array

_MOST_STEPS, _MOST_FACTORS = 16, 6
_FAST = 0.05  # share of the error that a step may leave, before the system is factorised anew
_SURE = 0.6  # share of itself that the multiplier of a bound that binds has kept
_PINNED = 1e-8  # factor on the slack of a bound that a column must not leave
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
        if error <= _EXACT * max(abs(x).max(), 1.0):
            break
        if factors == 0 or error > _FAST * earlier:
            if factors == _MOST_FACTORS or (factors and not is_held.any()):
                break
            held = path.bound_rows[is_held].ravel()
            s[held[held >= 0]] *= _PINNED
            path.system.factorise(s, point.z)
            is_held[:], factors = False, factors + 1
        wanted = x + path.system.solve(no_costs, residuals)[0]
        x = wanted.clip(*limits(wanted))
        is_held |= x != wanted  # what has met a bound stays there
    return x
