"""An order of the rows that keeps the factor sparse, and its division into segments.

On a model over time, the order runs through the horizon, and the segments are stretches of it.
The rows that tie two segments join the border, so each is factorised on its own.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from nda.core.barrier.structure import Form, wide_rows
from nda.core.barrier.symbolic import postorder, ties_of
from nda.solvers.protocol import Array

_LEAST_ROWS = 2000  # of a segment
_LEEWAY = 0.03  # share of a segment by which its end may move, to where few rows cross
_MOST_CROSSING = 1500  # rows at one end


@dataclass(frozen=True, eq=False)
class Layout:
    """The form's `rows` and `columns` in a new order: each segment's, and then the border's.

    Segment `k` has the places from `row_ends[k]` up to `row_ends[k + 1]`, and likewise for columns.
    """

    rows: Array
    columns: Array
    row_ends: Array
    column_ends: Array


def layout_of(form: Form, segments: int) -> Layout:
    """A layout with at most so many segments."""
    local = form.A[:, ~form.is_dense]
    rows = np.flatnonzero(~wide_rows(local))
    rows = rows[_minimum_degree(local[rows])]
    rows = rows[postorder(ties := ties_of(sp.csc_array(local[rows]), len(rows)))]
    parts = [rows]
    if (segments := min(segments, len(rows) // _LEAST_ROWS)) > 1:
        ties = ties_of(sp.csc_array(local[rows]), len(rows))
        parts = [rows[part] for part in _divided(ties, segments)]
        parts = [part[postorder(ties_of(sp.csc_array(local[part]), len(part)))] for part in parts]
    rows, row_ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    elements = sp.csc_array(form.A[rows])
    # A column goes by its first row. One that has none is last in the last segment.
    leading, has_rows = np.full(len(form.c), len(rows)), np.diff(elements.indptr) > 0
    leading[has_rows] = elements.indices[elements.indptr[:-1][has_rows]]
    leading[form.is_dense] = len(rows) + 1
    columns = np.argsort(leading, kind="stable")
    column_ends = leading[columns].searchsorted([*row_ends[:-1], len(rows) + 1])
    return Layout(
        np.append(rows, np.setdiff1d(np.arange(len(form.b)), rows, True)),
        columns,
        row_ends,
        column_ends,
    )


def _minimum_degree(A: sp.csr_array) -> Array:
    """Liu's multiple minimum degree order. SuperLU has it, and tells it after a factorisation of nothing."""
    if A.shape[0] < 2:
        return np.arange(A.shape[0])
    pattern = sp.csr_array((np.full(A.nnz, 1e-9, np.float32), A.indices, A.indptr), A.shape)
    normal = sp.csc_matrix(
        sp.triu(pattern @ pattern.T) + sp.eye_array(A.shape[0], dtype=np.float32)
    )
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    nothing = spilu(normal, 0.5, 1, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, options)
    return np.argsort(nothing.perm_c)


def _divided(ties: sp.csr_array, segments: int) -> list[Array]:
    """Runs of about equal length, without the rows that an earlier run meets."""
    count, entries = ties.shape[0], sp.coo_array(ties)
    np.minimum.at(earliest := np.arange(count), entries.col, entries.row)
    crossing = (
        np.bincount(earliest + 1, minlength=count + 1) - np.append(0, np.ones(count))
    ).cumsum()
    ends, leeway = [0], int(_LEEWAY * count / segments)
    for k in range(1, segments):
        low = k * count // segments - leeway
        end = low + int(crossing[low : low + 2 * leeway + 1].argmin())
        if crossing[end] <= _MOST_CROSSING:
            ends.append(end)
    return [
        start + np.flatnonzero(earliest[start:end] >= start)
        for start, end in zip(ends, [*ends[1:], count])
    ]
