"""The solutions that Lagrangian duals have met, with which the next dual's bundle starts.

They only steer the search for multipliers. Every cut still rests on a solve.
"""

import numpy as np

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
        """Keep a solution, given the outcome's own costs."""
        stage, key = self._stage, outcome.tobytes()
        point = np.concatenate([[costs @ x[: len(costs)]], x[stage.state_in], x[stage.state_out]])
        if key in self._points or len(self._points) * len(point) * _MOST_POINTS < _MOST_VALUES:
            earlier = self._points.get(key, point[None])
            others = earlier[(earlier != point).any(axis=1)]
            self._points[key] = np.vstack([point, others[:_MOST_POINTS]])

    def within(self, outcome: Array, domain: Domain) -> tuple[Array, Array]:
        """The present values and the incoming states of an outcome's solutions in a domain."""
        size, pool = len(domain.lb), self._pool
        if (points := self._points.get(outcome.tobytes())) is None or pool is None:
            return np.zeros(0), np.zeros((0, size))
        states = points[:, 1 : 1 + size]
        points = points[((states >= domain.lb) & (states <= domain.ub)).all(axis=1)]
        values = points[:, 0] + pool.values(points[:, 1 + size :])
        return values[np.isfinite(values)], points[np.isfinite(values), 1 : 1 + size]
