"""One segment of the Newton system. It holds its own factor, on a thread or on a worker."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.barrier import fronts
from nda.core.barrier.compiled import kernel
from nda.core.barrier.symbolic import fronts_of, ties_of
from nda.core.barrier.vectors import arrays_of
from nda.solvers.protocol import Array


class Segment:
    """Some columns with their `inner` rows, and what ties them to the border.

    `outer` has the columns' entries in the first `wide` places of the border, which are rows, and a
    1 at each one's capacity. `fixed` has the entries of the border's columns in the inner rows.
    """

    def __init__(
        self, inner: sp.csc_array, outer: sp.csc_array, fixed: sp.csr_array, wide: int
    ) -> None:
        rows, self._wide = inner.shape[0], wide
        ties = ties_of(sp.csc_array(sp.vstack([inner, outer])), rows)
        self._fronts = fronts_of(
            sp.csr_array(ties + sp.hstack([sp.csr_array((rows, rows), dtype=bool), fixed != 0]))
        )
        self._inner, self._outer, self._fixed = arrays_of(inner), arrays_of(outer), fixed
        self._links = (*self._outer[:2], np.empty(outer.nnz))  # as `outer`, under the last weights
        self._factor = self._weights = self._costs = self._rows = np.zeros(0)

    def memory(self) -> int:
        """The bytes that the factor and its making take."""
        sizes = self._fronts.stored[-1], 2 * self._fronts.largest, self._fronts.stack
        return 8 * int(sum(sizes) + 2 * self._fixed.shape[1] ** 2)

    def factorise(self, weights: Array, following: Array, ridge: float) -> Array:
        """Factorise under the columns' weights; return the upper triangle of its share of the border.

        A column moves by `following` times the move of its capacity.
        """
        if not len(self._factor):
            self._factor = np.empty(self._fronts.stored[-1])
        schur, self._weights = np.zeros((self._fixed.shape[1],) * 2), weights
        _link(self._outer, self._wide, weights, following, self._links[2], schur)
        matrices = self._inner, self._links, arrays_of(self._fixed)
        fronts.factorise(self._fronts, *matrices, weights, ridge, self._factor, schur)
        return schur

    def reduce(self, costs: Array, residuals: Array) -> Array:
        """Begin a solve for some right-hand sides; return what the border loses of its own."""
        self._costs, self._rows = costs, residuals.copy()
        _subtract_columns(self._inner, self._weights, costs, self._rows)
        fronts.solve(self._fronts, self._factor, self._rows, np.empty(len(residuals)))
        _add_links(self._inner, self._links, costs, self._rows, lost := self._rows @ self._fixed)
        return lost

    def expand(
        self, border: Array, dx: Array | None = None, dy: Array | None = None
    ) -> tuple[Array, Array]:
        """End that solve for the border's solution: the steps of its columns and of its rows' multipliers."""
        dx = np.empty(len(self._costs)) if dx is None else dx
        pushed = self._fixed @ border
        _push(self._inner, self._links, border, dx, pushed)
        fronts.solve(self._fronts, self._factor, pushed, np.empty(len(pushed)))
        dy = np.subtract(self._rows, pushed, out=dy)
        _add_moves(self._inner, self._weights, self._costs, dy, dx)
        return dx, dy


@kernel
def _link(outer: Any, wide: int, weights: Any, following: Any, links: Any, schur: Any) -> None:
    starts, places, data = outer
    for column in range(len(weights)):
        for entry in range(starts[column], starts[column + 1]):
            links[entry] = data[entry] * (
                weights[column] if places[entry] < wide else following[column]
            )
            for other in range(starts[column], entry + 1):
                if places[other] < wide:
                    schur[places[other], places[entry]] += data[other] * links[entry]


@kernel
def _dot(matrix: Any, column: int, x: Any) -> float:
    total, entry, end = 0.0, matrix[0][column], matrix[0][column + 1]
    while entry < end:
        total, entry = total + matrix[2][entry] * x[matrix[1][entry]], entry + np.uint32(1)
    return total


@kernel
def _add(matrix: Any, column: int, share: float, x: Any) -> None:
    entry, end = matrix[0][column], matrix[0][column + 1]
    while entry < end:
        x[matrix[1][entry]] += share * matrix[2][entry]
        entry += np.uint32(1)


@kernel
def _subtract_columns(inner: Any, weights: Any, costs: Any, rows: Any) -> None:
    for column in range(len(costs)):
        _add(inner, column, -weights[column] * costs[column], rows)


@kernel
def _add_links(inner: Any, links: Any, costs: Any, rows: Any, border: Any) -> None:
    for column in range(len(costs)):
        _add(links, column, costs[column] + _dot(inner, column, rows), border)


@kernel
def _push(inner: Any, links: Any, border: Any, dx: Any, rows: Any) -> None:
    for column in range(len(dx)):
        dx[column] = move = _dot(links, column, border)
        _add(inner, column, move, rows)


@kernel
def _add_moves(inner: Any, weights: Any, costs: Any, dy: Any, dx: Any) -> None:
    for column in range(len(dx)):
        dx[column] += weights[column] * (costs[column] + _dot(inner, column, dy))
