"""Going through many outcomes of one node at fixed states, as cheaply as the randomness allows."""

import time

import numpy as np

from nda.core.model import NodeModel
from nda.core.outcomes import Kind
from nda.solvers.protocol import Array

_WINDOW = 1024  # outcomes ahead that a basis is tried on
_TRY_COST = 3  # of trying a basis on them, in solves


class Sweep:
    """Loads a batch's outcomes, with as much as possible moved into the right-hand side.

    At a fixed state, a random coefficient of a copy column is a change of right-hand side, which
    unlike a change of the matrix keeps the solver's factorisation. If nothing else is random in a
    last stage, one optimal basis can serve many outcomes without a solve.
    """

    def __init__(self, model: NodeModel) -> None:
        self._model, stage, random = model, model.stage, model.random
        copy_of = np.full(len(stage.c), -1)
        copy_of[stage.state_in] = np.arange(len(stage.state_in))
        self._in_rhs = random.of(Kind.b)
        self.in_matrix = np.flatnonzero((random.kind == Kind.A) & (copy_of[random.column] >= 0))
        self._moved = np.append(self._in_rhs, self.in_matrix)
        self.rows = np.unique(random.row[self._moved])
        self._place = np.searchsorted(self.rows, random.row)
        self._copy = copy_of[random.column[self.in_matrix]]
        self._has_rest = len(self._moved) + len(random.of(Kind.offset)) < len(random.kind)
        self._response = getattr(model.solver, "rhs_response", None)
        self.can_share = not (self._has_rest or len(model.spec.weights)) and len(self.rows) > 0
        self._in_charge = False  # of the solver's right-hand side, behind the model's back

    def begin(self, values: Array, states: Array, state_of: Array) -> None:
        """Take on a batch."""
        self._values, self._state_of = values, state_of
        self._credit, self._skip = 5.0 * _TRY_COST, 0
        self.rhs = np.empty((len(values), len(self.rows)))
        self.rhs[:] = self._model.stage.b[self.rows]
        self.rhs[:, self._place[self._in_rhs]] = values[:, self._in_rhs]
        if len(self.in_matrix):
            self._change = values[:, self.in_matrix] - self._model.random.base[self.in_matrix]
            shift = self._change * states[:, self._copy][state_of]
            np.subtract.at(self.rhs.T, self._place[self.in_matrix], shift.T)

    def load(self, k: int) -> None:
        """Switch to the batch's outcome `k`."""
        if self._has_rest or not self._in_charge:
            values = self._values[k].copy()
            values[self._moved] = self._model.random.base[self._moved]
            self._model.load(values)
            self._in_charge = True
        if len(self.rows):
            self._model.solver.set_rhs(self.rows, self.rhs[k])

    def end(self) -> None:
        """Give the solver back the right-hand side that the model believes it has."""
        if self._in_charge and len(self.rows):
            self._model.solver.set_rhs(self.rows, self._model.stage.b[self.rows])
        self._in_charge = False

    def sharing_basis(self, k: int, source: Array) -> Array:
        """Later outcomes, not yet given a `source`, for which the basis just found is optimal too."""
        self._skip -= 1
        if self._skip >= 0 or self._response is None:
            return np.zeros(0, int)
        ahead = slice(k + 1, k + 1 + _WINDOW)
        alike = (source[ahead] > k) & (self._state_of[ahead] == self._state_of[k])
        later = k + 1 + np.flatnonzero(alike)
        started = time.perf_counter()
        found = self._response(self.rows) if len(later) else None
        self._model.seconds += time.perf_counter() - started
        if found is None:
            return later[:0]
        response, low, high = found
        moves = self.rhs[later] - self.rhs[k]
        reach = abs(moves).max(axis=0) @ abs(response)
        at_risk = (reach > high + 1e-9) | (-reach < low - 1e-9)
        shifted = moves @ response[:, at_risk]
        fits = ((shifted >= low[at_risk] - 1e-9) & (shifted <= high[at_risk] + 1e-9)).all(axis=1)
        self._credit = min(self._credit + fits.sum() - _TRY_COST, 100.0 * _TRY_COST)
        if self._credit < 0:  # tries that do not pay become rare
            self._credit, self._skip = 0.0, 10 * _TRY_COST
        return later[fits]

    def correct(self, slope: Array, duals: Array) -> None:
        """Correct the batch's slopes for the coefficients that were never loaded."""
        if len(self.in_matrix) and slope.size:
            effect = self._change * duals[:, self._place[self.in_matrix]]
            np.subtract.at(slope.T, self._copy, effect.T)
