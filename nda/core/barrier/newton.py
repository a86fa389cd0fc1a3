"""The Newton system: the segments are eliminated side by side, and leave a dense one for the border.

(G.T @ diag(z / s) @ G) @ dx - A.T @ dy == costs
                          A @ dx == residuals
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nda.core.barrier.compiled import allocating_kernel
from nda.core.barrier.ordering import Layout
from nda.core.barrier.segment import Segment
from nda.core.barrier.structure import Form
from nda.core.barrier.vectors import Team
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job
from nda.solvers.protocol import Array

# Added to the diagonal, so that dependent rows and free columns need no care. Each pulls towards the
# present point only, and so changes no optimum.
_ON_COLUMNS, _ON_FREE_COLUMNS, _ON_ROWS = 1e-10, 1e-8, 1e-10


@dataclass(frozen=True, eq=False)
class _Part:
    """A segment's runs of the form, its `places` in the border, and its matrices. It is a `Resident`."""

    rows: slice
    columns: slice
    places: Array
    matrices: tuple[Any, ...]

    @property
    def key(self) -> Any:
        return "segment", self.rows.start

    def build(self) -> Callable[[Any], Segment]:
        return functools.partial(_segment, self.matrices)

    def changes(self, since: Any) -> tuple[int, None]:
        return 0, None


def _segment(matrices: tuple[Any, ...], memory: Any) -> Segment:
    return Segment(*matrices)


class NewtonSystem:
    """Of a form that is in the order of its layout. With a `cluster`, its workers hold the segments."""

    def __init__(
        self, form: Form, layout: Layout, bound_rows: Array, team: Team, cluster: Dispatcher | None
    ) -> None:
        self._form, self._bound_rows, self._team, self._cluster = form, bound_rows, team, cluster
        self._rows, self._columns = int(layout.row_ends[-1]), int(layout.column_ends[-1])
        self._wide = len(form.b) - self._rows
        self.border = self._wide + len(form.c) - self._columns
        self._corner = form.A[self._rows :][:, self._columns :].toarray()
        self._parts = [self._part(layout, k) for k in range(len(layout.row_ends) - 1)]
        self._segments = (
            [] if cluster else team.map(Segment, (part.matrices for part in self._parts))
        )
        self._weights: list[tuple[Array, Array, float]] = []
        self._lu: Any = None
        self._units = np.ones(self.border)

    def _part(self, layout: Layout, k: int) -> _Part:
        rows, columns = (
            slice(*ends[k : k + 2].tolist()) for ends in (layout.row_ends, layout.column_ends)
        )
        A, capacity = self._form.A, self._form.capacity[columns]
        has_one = capacity >= 0
        entries = (
            np.ones(int(has_one.sum())),
            (capacity[has_one] - self._columns, np.flatnonzero(has_one)),
        )
        follows = sp.csr_array(entries, (self.border - self._wide, len(capacity)))
        outer = sp.csr_array(sp.vstack([A[self._rows :][:, columns], follows]))
        fixed = sp.csr_array(
            sp.hstack(
                [sp.csr_array((rows.stop - rows.start, self._wide)), A[rows][:, self._columns :]]
            )
        )
        places = np.union1d(np.flatnonzero(np.diff(outer.indptr)), fixed.indices)
        matrices = sp.csc_array(A[rows][:, columns]), sp.csc_array(outer[places]), fixed[:, places]
        return _Part(rows, columns, places, (*matrices, int((places < self._wide).sum())))

    def _on_segments(
        self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]
    ) -> list[Any]:
        if self._cluster is None:
            return self._team.map(
                method, ((s, *given) for s, given in zip(self._segments, arguments))
            )
        jobs = enumerate(zip(self._parts, arguments))
        return self._cluster.run(
            [Job(f"segment {k}", method, given, part, k) for k, (part, given) in jobs]
        )

    def memory(self) -> int:
        """The bytes that factorising will take in this process."""
        return 8 * 3 * self.border**2 + sum(segment.memory() for segment in self._segments)

    def factorise(self, s: Array, z: Array, ridge: float = _ON_ROWS) -> None:
        """Factorise at some slacks and multipliers of the bounds, with a `ridge` on the rows."""
        form, wide, count = self._form, self._wide, len(self._form.c)
        weights, following = np.empty(count), np.empty(count)
        given = (
            self._bound_rows,
            form.slopes,
            form.capacity,
            s,
            z,
            weights,
            following,
            self._columns,
        )
        runs = self._team.shares(count)
        diagonal = sum(self._team.map(_weigh, ((*given, run.start, run.stop) for run in runs)))
        matrix = np.diag(np.append(np.full(wide, ridge), -diagonal))
        matrix[:wide, wide:] = self._corner
        self._weights = [(weights[p.columns], following[p.columns], ridge) for p in self._parts]
        for part, share in zip(self._parts, self._on_segments(Segment.factorise, self._weights)):
            matrix[np.ix_(part.places, part.places)] += share
        matrix = np.triu(matrix) + np.triu(matrix, 1).T
        if self.border:
            self._units = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), _ON_ROWS))
            scaled = matrix * self._units * self._units[:, None]
            self._lu = scipy.linalg.lapack.dgetrf(scaled.T, overwrite_a=True)[:2]

    def solve(self, costs: Array, residuals: Array) -> tuple[Array, Array]:
        """`dx` and `dy`."""
        border = np.append(residuals[self._rows :], -costs[self._columns :])
        given = [(costs[part.columns], residuals[part.rows]) for part in self._parts]
        for part, lost in zip(self._parts, self._on_segments(Segment.reduce, given)):
            border[part.places] -= lost
        if self.border:
            border = self._units * scipy.linalg.lapack.dgetrs(*self._lu, self._units * border)[0]
        dx, dy = np.empty(len(costs)), np.empty(len(residuals))
        dy[self._rows :], dx[self._columns :] = border[: self._wide], border[self._wide :]
        if self._cluster is None:
            self._on_segments(
                Segment.expand, [(border[p.places], dx[p.columns], dy[p.rows]) for p in self._parts]
            )
        else:
            answers = self._on_segments(Segment.expand, [(border[p.places],) for p in self._parts])
            for part, answer in zip(self._parts, answers):
                dx[part.columns], dy[part.rows] = answer
        return dx, dy


@allocating_kernel
def _weigh(
    bound_rows: Any, slopes: Any, capacity: Any, s: Any, z: Any, weights: Any, following: Any,
    local: int, first: int, end: int,
) -> Any:  # fmt: skip
    """Fill in each column's weight and how it follows its capacity; return the border's diagonal."""
    diagonal = np.zeros(len(weights) - local)
    for column in range(first, end):
        low, high = bound_rows[column, 0], bound_rows[column, 1]
        below, above = z[low] / s[low] if low >= 0 else 0.0, z[high] / s[high] if high >= 0 else 0.0
        ridge = _ON_COLUMNS if max(low, high) >= 0 else _ON_FREE_COLUMNS
        weights[column] = weight = 1 / (below + above + ridge)
        following[column] = share = (below * slopes[0, column] + above * slopes[1, column]) * weight
        if column >= local:
            diagonal[column - local] += 1 / weight
        elif capacity[column] >= 0:  # as a sum of squares, since a difference would lose the digits
            squares = (
                below * (slopes[0, column] - share) ** 2 + above * (slopes[1, column] - share) ** 2
            )
            diagonal[capacity[column] - local] += squares + ridge * share * share
    return diagonal
