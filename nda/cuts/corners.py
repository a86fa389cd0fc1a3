"""Cuts from the convex envelope, over binary states, of the largest of some linear cuts.

Between binary states that envelope lies far above the cuts themselves. It is the Lagrangian cut of
the cuts' own model, and needs no solver: the few entries that matter most are enumerated, and the
others are lifted.
"""

import functools

import numpy as np

from nda.solvers.protocol import Array

_MOST_ENUMERATED, _MOST_CUTS, _MOST_PIVOTS = 11, 40, 60
_NOISE = 1e-9


def envelope_cut(cuts: Array, state: Array) -> Array:
    """A cut that is high at a fractional state, and at no binary state above all of the given ones.

    Each is a row of `nu`, then `pi`.
    """
    base, heights = state.round(), cuts[:, 0] + cuts[:, 1:] @ state
    reach = abs(cuts[:, 1:]) @ np.minimum(state, 1 - state)
    cuts = cuts[np.argsort(-heights - reach, kind="stable")[:_MOST_CUTS]]
    slopes = cuts[:, 1:]
    worth = np.ptp(slopes, axis=0) * np.minimum(state, 1 - state)
    free = np.argsort(-worth, kind="stable")[: min(_MOST_ENUMERATED, np.count_nonzero(worth))]
    base[free], corners = 0.0, _corners(len(free))
    values = corners @ slopes[:, free].T + (cuts[:, 0] + slopes @ base)
    highest = values.max(axis=1)
    tilt = _slope(corners, highest, state[free])
    plane = corners @ tilt + (height := (highest - corners @ tilt).min())
    # Each corner needs one cut that reaches the plane. Off the corners, the steepest of those rules.
    needed = slopes[_cover(values >= np.minimum(plane, highest)[:, None])]
    pi = np.where(base > 0, needed.max(axis=0), needed.min(axis=0))
    pi[free] = tilt
    return np.append(height - pi @ base, pi)


@functools.cache
def _corners(size: int) -> Array:
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)


def _slope(corners: Array, values: Array, point: Array) -> Array:
    """The envelope's slope at a point.

    This is the simplex method, from the corners that switch the entries on in falling order.
    """
    basis = np.append(0, np.cumsum(1 << np.argsort(-point, kind="stable")))
    inverse = np.linalg.inv(np.vstack([np.ones(len(basis)), corners[basis].T]))
    shares, enough = inverse @ np.append(1, point), _NOISE * np.ptp(values)
    for _ in range(_MOST_PIVOTS):
        plane = values[basis] @ inverse
        above = values - corners @ plane[1:]
        if above[entering := above.argmin()] >= plane[0] - enough:
            break
        direction = inverse[:, 0] + inverse[:, 1:] @ corners[entering]
        k = np.where(direction > _NOISE, shares / direction.clip(_NOISE), np.inf).argmin()
        step, row = shares[k] / direction[k], inverse[k] / direction[k]
        shares, inverse = shares - step * direction, inverse - direction[:, None] * row
        basis[k], shares[k], inverse[k] = entering, step, row
    return plane[1:]


def _cover(reaches: Array) -> list[int]:
    """A few columns, among which every row has a true entry."""
    chosen = []
    while len(reaches):
        chosen.append(best := int(reaches.sum(axis=0).argmax()))
        reaches = reaches[~reaches[:, best]]
    return chosen
