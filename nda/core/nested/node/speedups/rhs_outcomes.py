"""Outcomes as changes of the right-hand side, on which bunching and dual pools rest.

At a fixed state, a random coefficient of a copy column only moves the right-hand side. Unlike a
change of the matrix, that keeps the solver's factorisation, and keeps every dual solution feasible.
"""

import numpy as np

from nda.core.nodes import Node
from nda.core.outcomes import Kind
from nda.solvers.protocol import Array


class RhsOutcomes:
    """Splits a node's random entries into those that move the right-hand side of `rows`, and a rest."""

    def __init__(self, node: Node) -> None:
        stage, random = node.stage, node.outcomes
        copy_of = np.full(len(stage.c), -1)
        copy_of[stage.state_in] = np.arange(len(stage.state_in))
        self._in_rhs, self._base = random.of(Kind.b), random.base
        self._in_matrix = np.flatnonzero((random.kind == Kind.A) & (copy_of[random.column] >= 0))
        self._moved = np.append(self._in_rhs, self._in_matrix)
        self.rows = np.unique(random.row[self._moved])
        self._b, self._place = stage.b[self.rows], np.searchsorted(self.rows, random.row)
        self._copy = copy_of[random.column[self._in_matrix]]
        is_in_order = np.array_equal(random.row, self.rows)
        self._is_plain = is_in_order and len(self._in_rhs) == len(self.rows)
        self.has_rest = len(self._moved) + len(random.of(Kind.offset)) < len(random.kind)
        self._rest_of_matrix = np.setdiff1d(random.of(Kind.A), self._in_matrix)

    def right_hand_sides(self, values: Array, states: Array, state_of: Array) -> Array:
        """The right-hand side of `rows` for the random `values[k]` at `states[state_of[k]]`."""
        if self._is_plain:
            return values
        rhs = np.empty((len(values), len(self.rows)))
        rhs[:] = self._b
        rhs[:, self._place[self._in_rhs]] = values[:, self._in_rhs]
        if len(self._in_matrix):
            shift = self._change(values) * states[:, self._copy][state_of]
            np.subtract.at(rhs.T, self._place[self._in_matrix], shift.T)
        return rhs

    def rest(self, values: Array) -> Array:
        """One outcome's values, with those that go into the right-hand side left at the stage's."""
        values = values.copy()
        values[self._moved] = self._base[self._moved]
        return values

    def matrices(self, values: Array) -> list[int]:
        """A number for each outcome, which changes from one to the next if the matrix does."""
        if not len(self._rest_of_matrix):
            return [0] * len(values)
        entries = values[:, self._rest_of_matrix]
        return [0, *(entries[1:] != entries[:-1]).any(axis=1).cumsum().tolist()]

    def correct(self, slope: Array, duals: Array, values: Array) -> None:
        """Correct slopes, in place, for the coefficients that were never loaded."""
        if len(self._in_matrix) and slope.size:
            effect = self._change(values) * duals[:, self._place[self._in_matrix]]
            np.subtract.at(slope.T, self._copy, effect.T)

    def _change(self, values: Array) -> Array:
        return values[:, self._in_matrix] - self._base[self._in_matrix]
