"""The Lagrangian duals of all outcomes at once, for a node that is solved by its pieces."""

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.solves import NodeSolver
from nda.cuts.protocol import Domain
from nda.solvers.batch import lockstep
from nda.solvers.protocol import Array, Limits

_MOST_ROUNDS = 16
_TILT_COST = 0.01  # share of a move of the slope, across the box, that the cut must gain by it


def highest_cuts(
    model: NodeSolver, limits: Limits, outcomes: Array, states: Array, domain: Domain, slack: float
) -> tuple[Array, Array]:
    """For each outcome a cut that holds on a domain, and is on average within `slack` of the highest
    at its state. The intercept is -inf where a solver must do the work."""
    pieces, known = model.usable_pieces, model.known_points
    assert pieces is not None
    b = pieces.right_hand_sides(model.random.values(outcomes))
    width = np.maximum(domain.ub - domain.lb, tolerances.NARROWEST_CELL)
    there = pieces.solve(limits, b, states, states, 0 * states)
    pi, trial, heights = there.slope, there.slope.copy(), np.full(len(states), -np.inf)
    met, left = there.met, np.flatnonzero(there.value < np.inf)
    if known is not None:
        met = np.vstack([met, np.column_stack(known.within(outcomes, domain))])
    noise = max(2 * limits.gap, tolerances.NOISE_SHARE) * abs(there.value)
    best = np.full((_MOST_ROUNDS, *there.x.shape), np.nan)
    for solutions in best:
        if len(left):
            moves, promised = _tilts(met, left, states, pi, width, there.value)
            trial[left], short = pi[left] + moves, promised - heights[left]
            left = left[(short > np.maximum(slack, noise[left])) & (short.sum() > slack * len(b))]
        if not len(left):
            break
        low, high = (np.tile(end, (len(left), 1)) for end in (domain.lb, domain.ub))
        found = pieces.solve(limits, b[left], low, high, trial[left])
        reached = found.bound + (trial * states)[left].sum(axis=1)
        better = reached > heights[left]
        pi[left[better]], heights[left[better]] = trial[left[better]], reached[better]
        found.met[:, 0] = left[found.met[:, 0].astype(int)]
        met, left = np.vstack([met, found.met]), left[found.value < np.inf]
        solutions[left] = found.x[found.value < np.inf]
    if known is not None:
        for outcome, x in zip(outcomes, best[::-1].swapaxes(0, 1)):
            known.remember(outcome, x[~np.isnan(x[:, 0])], model.solver.c[: len(model.stage.c)])
    return heights - (pi * states).sum(axis=1), pi


def _tilts(
    met: Array, left: Array, states: Array, pi: Array, width: Array, ceiling: Array
) -> tuple[Array, Array]:
    """The small moves of some slopes that lift their cuts the most under the solutions met so far."""
    met = met[np.argsort(met[:, 0], kind="stable")]
    first, last = (met[:, 0].searchsorted(left, side)[:, None] for side in ("left", "right"))
    points = met[first + np.arange((last - first).max()) % (last - first)]
    away, size = points[..., 2:] - states[left, None], len(width)
    room = points[..., 1] - np.einsum("kpj,kj->kp", away, pi[left]) - ceiling[left, None]
    # The columns are the move up and down, across the box, and the cut's depth below the ceiling.
    rows = np.concatenate([-away / width, away / width, np.ones((*room.shape, 1))], axis=2)
    c = np.tile(np.append(np.full(2 * size, _TILT_COST), 1.0), (len(left), 1))
    none = np.zeros((0, 2 * size + 1)), np.zeros(0), np.zeros((len(left), 0))
    lps = lockstep.TinyLPs(c, 0 * c, c + np.inf, *none, rows, -room)
    x = lockstep.solve_all(lps, np.full(len(left), np.inf))[0]  # which only steers, so no audit
    return (x[:, :size] - x[:, size:-1]) / width, ceiling[left] - x[:, -1]
