"""Assemble a stage's sparse matrices from whole arrays of columns and rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from nda import Stage

Array = NDArray[Any]


class Builder:
    """Hands out column and row indices in any shape, and collects coefficients by broadcasting."""

    def __init__(self) -> None:
        self._columns: list[list[Array]] = []
        self._rows: list[list[Array]] = []
        self._entries: list[list[Array]] = []
        self._column_count = self._row_count = 0

    def columns(
        self,
        shape: int | tuple[int, ...],
        *,
        cost: ArrayLike = 0.0,
        lb: ArrayLike = 0.0,
        ub: ArrayLike = np.inf,
        integer: bool = False,
    ) -> Array:
        """New columns."""
        index = self._column_count + np.arange(np.prod(shape)).reshape(shape)
        self._column_count += index.size
        self._columns.append([np.broadcast_to(v, shape).ravel() for v in (cost, lb, ub, integer)])
        return index

    def rows(
        self,
        shape: int | tuple[int, ...],
        sense: ArrayLike,
        rhs: ArrayLike,
        *terms: tuple[ArrayLike, Array],
    ) -> Array:
        """New rows, each the sum of its `(coefficient, column)` terms."""
        index = self._row_count + np.arange(np.prod(shape)).reshape(shape)
        self._row_count += index.size
        self._rows.append([np.broadcast_to(v, shape).ravel() for v in (sense, rhs)])
        for coefficient, column in terms:
            self.add(index, coefficient, column)
        return index

    def add(self, row: Array, coefficient: ArrayLike, column: Array) -> None:
        """Add `coefficient * column` to existing rows."""
        self._entries.append([v.ravel() for v in np.broadcast_arrays(row, column, coefficient)])

    def stage(self, weight: float = 1.0, **options: Any) -> Stage:
        """The finished stage, with its costs times `weight`; `options` go to `Stage`."""
        c, lb, ub, integer = map(np.concatenate, zip(*self._columns))
        if not self._entries:
            return Stage(weight * c, lb=lb, ub=ub, integrality=integer, **options)
        sense, b = map(np.concatenate, zip(*self._rows))
        rows, columns, values = map(np.concatenate, zip(*self._entries))
        A = sp.coo_array((values, (rows, columns)), shape=(len(b), len(c)), dtype=float)
        return Stage(weight * c, A, b, sense, lb=lb, ub=ub, integrality=integer, **options)
