"""The dual simplex method on many tiny LPs at once, each step an array operation over all of them.

A call to a solver costs far more than the pivots of such an LP. The answers here are claims like any
solver's, and must be audited.
"""

from dataclasses import dataclass

import numpy as np

from nda.solvers.protocol import Array

FEASIBLE, PIVOT = 1e-9, 1e-9  # the violation that counts as none, and the least pivot
TIE = 1e-13  # added to multipliers, so that the largest pivot wins among those that are 0
START = 1e7  # stands in for a missing bound, since the method starts from a corner
_STEPS_PER_COLUMN = 8
_HOPELESS = 1e3  # times its size, by which an infeasible LP's multipliers raise its bound


@dataclass(frozen=True, eq=False)
class TinyLPs:
    """For each `k`, minimise `c[k] @ x` within `lb[k]` and `ub[k]`.

    All share the rows `A @ x (sense) b[k]`, and each has rows `own[k] @ x >= own_b[k]`.
    """

    c: Array
    lb: Array
    ub: Array
    A: Array
    sense: Array
    b: Array
    own: Array
    own_b: Array


def effort(lps: TinyLPs) -> float:
    """A rough time for `solve_all`."""
    return 1e-3 + 1e-7 * lps.c.size * lps.c.shape[1]


def solve_all(lps: TinyLPs, cutoff: Array) -> tuple[Array, Array, Array]:
    """Each LP's point, and its multipliers on the shared rows and on its own.

    An LP that is infeasible or reaches its `cutoff` ends at a point that breaks a row, with
    multipliers that show it. An entry that has not come away from a missing bound is NaN.
    """
    free = (lps.lb != lps.ub).any(axis=0)
    free[0] |= not free.any()
    x, eye = np.where(free, 0.0, lps.lb), np.identity(free.sum())
    sides = np.flatnonzero(lps.sense >= 0), np.flatnonzero(lps.sense <= 0)
    source, signs = np.concatenate(sides), np.repeat([1.0, -1.0], [len(own) for own in sides])
    signs /= np.maximum(np.linalg.norm(lps.A[source][:, free], axis=1), 1.0)
    own = lps.own[..., free]
    scales = 1 / np.maximum(np.sqrt(np.einsum("krj,krj->kr", own, own)), 1.0)
    shared = np.vstack([eye, -eye, lps.A[source][:, free] * signs[:, None]])
    limits = [
        np.maximum(lps.lb[:, free], -START),
        np.maximum(-lps.ub[:, free], -START),
        (lps.b - x @ lps.A.T)[:, source] * signs,
        (lps.own_b - (lps.own @ x[..., None])[..., 0]) * scales,
    ]
    cutoff = cutoff - np.einsum("kj,kj->k", lps.c, x)
    given = lps.c[:, free], shared, own * scales[..., None], np.hstack(limits), cutoff
    x[:, free], multipliers = _dual_simplex(*given)
    x[abs(x) >= START] = np.nan
    y = multipliers[:, 2 * len(eye) : len(shared)] * signs
    y = y @ (source[:, None] == np.arange(len(lps.A)))
    return x, y, np.maximum(multipliers[:, len(shared) :], 0.0) * scales


def _dual_simplex(
    c: Array, shared: Array, own: Array, h: Array, cutoff: Array
) -> tuple[Array, Array]:
    """Points and multipliers for rows `>= h`, of which the first are the lower and upper bounds.

    A basis is a set of rows that hold with equality. Row `i` of its inverse leads away from row `i`.
    """
    count, size = c.shape
    low, high = h[:, :size], -h[:, size : 2 * size]
    at_top = (c < 0) | ((c == 0) & (abs(high) < abs(low)))
    basis = np.arange(size) + size * at_top
    inverse, x = np.identity(size) * (1 - 2.0 * at_top)[:, None], np.where(at_top, high, low)
    weights, costs, room = abs(c) + TIE, c.copy(), cutoff - np.einsum("kj,kj->k", c, x)
    bases, inverses, multipliers = basis.copy(), inverse.copy(), np.zeros(h.shape)

    left, limits = np.arange(count), h
    for steps_left in reversed(range(_STEPS_PER_COLUMN * size)):
        lanes = np.arange(len(left))
        short = limits - np.concatenate([x @ shared.T, (own @ x[..., None])[..., 0]], axis=1)
        entering = short.argmax(axis=1)
        amount, row = short[lanes, entering], shared.take(entering, axis=0, mode="clip")
        if len(private := (entering >= len(shared)).nonzero()[0]):
            row[private] = own[private, entering[private] - len(shared)]
        rates = (inverse @ row[..., None])[..., 0]
        place = lanes, (np.where(rates > PIVOT, rates, 0.0) / weights).argmax(axis=1)
        is_open, pivot = (amount > FEASIBLE) & (room > 0), rates[place]
        goes_on = is_open & (pivot > PIVOT) & (steps_left > 0)
        if (stuck := is_open & (pivot <= PIVOT)).any():
            far = _HOPELESS * (abs(c[left[stuck]] * x[stuck]).sum(axis=1) + 1) / amount[stuck]
            multipliers[left[stuck], entering[stuck]], room[stuck] = far, 0.0
            costs[left[stuck]] -= far[:, None] * row[stuck]
        # Those that have ended stand still, until it pays to take them out of the arrays.
        pivot = np.where(goes_on, pivot, 1.0)
        edge, step = inverse[place] / pivot[:, None], weights[place] / pivot * goes_on
        rates *= goes_on[:, None]
        x += (amount * goes_on)[:, None] * edge
        room -= step * amount
        inverse -= np.einsum("ki,kj->kij", rates, edge)
        weights -= step[:, None] * rates
        weights[place] += step
        inverse[place], basis[place] = edge, np.where(goes_on, entering, basis[place])
        np.maximum(weights, TIE, out=weights)
        if (going := goes_on.sum()) < min(0.7 * len(left), max(len(left) - 16, 1)):
            bases[left], inverses[left] = basis, inverse
            if not going:
                break
            left, basis, inverse, x, weights, limits, own, room = (
                array[goes_on] for array in (left, basis, inverse, x, weights, limits, own, room)
            )
    # Points and multipliers are worked out afresh, as the steps have gathered rounding errors.
    place = np.arange(count)[:, None], bases
    multipliers[place] += (inverses @ costs[..., None])[..., 0]
    return (h[place][:, None] @ inverses)[:, 0], multipliers
