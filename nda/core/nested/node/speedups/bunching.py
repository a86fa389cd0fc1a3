"""Bunching (Wets, 1983): one optimal basis of a last stage serves many of its outcomes."""

from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.speedups.rhs_outcomes import RhsOutcomes
from nda.solvers.protocol import Array

_WINDOW = 1024  # outcomes ahead that a basis is tried on
_TRY_COST = 3  # of trying a basis on them, in solves


class Bunching:
    """Finds the outcomes of a batch for which a basis is optimal too, so that they need no solve.

    `source[k]` is the outcome whose basis serves outcome `k`.
    """

    @staticmethod
    def suits(random: RhsOutcomes, solver: Any) -> bool:
        """Whether only right-hand sides are random, and the back end can tell a basis's reach."""
        return not random.has_rest and len(random.rows) > 0 and hasattr(solver, "rhs_response")

    def __init__(self, solver: Any, rows: Array, rhs: Array, state_of: Array) -> None:
        self._solver, self._rows, self._rhs, self._state_of = solver, rows, rhs, state_of
        self.source = np.arange(len(rhs))
        self._credit, self._skip = 5.0 * _TRY_COST, 0

    def spread(self, k: int) -> None:
        """Try the basis just found, for outcome `k`, on the outcomes that follow."""
        self._skip -= 1
        if self._skip >= 0:
            return
        ahead = slice(k + 1, k + 1 + _WINDOW)
        alike = (self.source[ahead] > k) & (self._state_of[ahead] == self._state_of[k])
        later = k + 1 + np.flatnonzero(alike)
        if not len(later) or (found := self._solver.rhs_response(self._rows)) is None:
            return
        response, low, high = found[0], found[1] - tolerances.WHOLE, found[2] + tolerances.WHOLE
        moves = self._rhs[later] - self._rhs[k]
        reach = abs(moves).max(axis=0) @ abs(response)
        at_risk = (reach > high) | (-reach < low)
        shifted = moves @ response[:, at_risk]
        fits = ((shifted >= low[at_risk]) & (shifted <= high[at_risk])).all(axis=1)
        self._credit = min(self._credit + fits.sum() - _TRY_COST, 100.0 * _TRY_COST)
        if self._credit < 0:  # tries that do not pay become rare
            self._credit, self._skip = 0.0, 10 * _TRY_COST
        self.source[later[fits]] = k
