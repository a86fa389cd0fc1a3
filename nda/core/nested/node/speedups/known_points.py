"""The solutions that Lagrangian duals have met, with which the next dual's bundle starts.

They only steer the search for multipliers. Every cut still rests on a solve.
"""

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.spec import Spec
from nda.cuts.pool import CutChanges, CutPool
from nda.cuts.protocol import Domain
from nda.solvers.protocol import Array

_MOST_POINTS = 60  # of one outcome; the oldest make room
_MOST_VALUES = 5_000_000  # of a node


class KnownPoints:
    """For each outcome, solutions as their own cost, their incoming and their outgoing state."""

    def __init__(self, spec: Spec) -> None:
        self._stage, self._points = spec.node.stage, dict[bytes, Array]()
        self._is_integer = bool(self._stage.integrality.any())
        size = len(self._stage.state_out)
        anywhere = Domain(np.full(size, -np.inf), np.full(size, np.inf), *np.zeros((2, size), bool))
        self._pool = CutPool(anywhere, spec.weights, spec.floors) if self._is_integer else None

    def update(self, changes: CutChanges) -> None:
        """Follow the node's cuts, which change what a solution costs."""
        if self._pool is not None:
            self._pool.follow(changes)

    def remember(self, outcome: Array, x: Array, costs: Array) -> None:
        """Keep some solutions, the latest first, given the outcome's own costs."""
        stage, key = self._stage, outcome.tobytes()
        new = np.column_stack(
            [x[:, : len(costs)] @ costs, x[:, stage.state_in], x[:, stage.state_out]]
        )
        if key in self._points or len(self._points) * new.shape[1] * _MOST_POINTS < _MOST_VALUES:
            points = np.vstack([new, self._points.get(key, new[:0])])
            repeats = abs(points - new[:, None]).max(axis=2) <= tolerances.WHOLE
            self._points[key] = points[~np.triu(repeats, 1).any(axis=0)][:_MOST_POINTS]

    def within(self, outcomes: Array, domain: Domain) -> tuple[Array, Array, Array]:
        """The solutions in a domain: each one's place in `outcomes`, present value and incoming state."""
        size, none = len(domain.lb), np.zeros((0, 1 + len(domain.lb) + len(self._stage.state_out)))
        parts = [self._points.get(outcome.tobytes(), none) for outcome in outcomes]
        owner, points = np.arange(len(parts)).repeat([len(own) for own in parts]), np.vstack(parts)
        states, values = points[:, 1 : 1 + size], np.full(len(points), np.inf)
        inside = ((states >= domain.lb) & (states <= domain.ub)).all(axis=1)
        if self._pool is not None and inside.any():
            values[inside] = points[inside, 0] + self._pool.values(points[inside, 1 + size :])
        usable = np.isfinite(values)
        return owner[usable], values[usable], states[usable]
