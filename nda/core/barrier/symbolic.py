"""Where a Cholesky factor has entries: its elimination tree, and its supernodes with their fronts.

Each column of the LP ties its rows together, and is an *element* of the normal matrix. A supernode
is a run of rows that are eliminated together, in a dense *front* (Duff and Reid, 1983).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nda.core.barrier.compiled import allocating_kernel
from nda.solvers.protocol import Array

# Rough nanoseconds in an iteration: for a supernode, for a product in its front, for an entry that
# it hands to its parent, and for an entry of the factor, which every solve reads.
_PER_NODE, _PER_PRODUCT, _PER_HANDED, _PER_STORED = 300.0, 0.1, 1.5, 12.0


class Fronts(NamedTuple):
    """Supernode `s` eliminates the rows from `first[s]` up to `first[s + 1]`, after its `children`.

    Its front has these, and then `index[start[s] : start[s + 1]]`: `inner[s]` later rows, and places
    in the border, which are numbered after all rows. Its part of the factor begins at `stored[s]`.
    """

    first: Array
    children: Array
    start: Array
    inner: Array
    index: Array  # type: ignore[assignment]
    stored: Array
    largest: int  # entries of a front
    stack: int  # and of all updates that wait for their parents at one time


def ties_of(elements: sp.csc_array, rows: int) -> sp.csr_array:
    """For each of the first `rows` rows, the places of the elements that begin there."""
    lengths = np.diff(elements.indptr)
    leading = np.full(len(lengths), rows, np.int32)
    leading[lengths > 0] = np.minimum.reduceat(elements.indices, elements.indptr[:-1][lengths > 0])
    owner = np.repeat(leading, lengths)
    kept = (owner < rows) & (owner != elements.indices)
    entries = np.ones(int(kept.sum()), bool), (owner[kept], elements.indices[kept])
    return sp.csr_array(entries, (rows, elements.shape[0]))


def postorder(ties: sp.csr_array) -> Array:
    """An order with the same fill, in which each subtree of the elimination tree is one run."""
    earlier = sp.csc_array(ties[:, : ties.shape[0]])
    return _postorder(_parents(earlier.indptr.astype(np.int64), earlier.indices.astype(np.int32)))


@allocating_kernel
def _parents(starts: Any, earlier: Any) -> Any:
    """The elimination tree (Liu, 1986). A root's parent is the number of rows."""
    rows = len(starts) - 1
    parent, ancestor = np.full(rows, rows, np.int32), np.full(rows, rows, np.int32)
    for row in range(rows):
        for node in earlier[starts[row] : starts[row + 1]]:
            while node < row:
                above, ancestor[node] = ancestor[node], row
                if above == rows:
                    parent[node] = row
                node = above
    return parent


@allocating_kernel
def _postorder(parent: Any) -> Any:
    rows = len(parent)
    size, end = np.ones(rows + 1, np.int32), np.zeros(rows + 1, np.int32)
    order = np.empty(rows, np.int32)
    for row in range(rows):
        size[parent[row]] += size[row]
    end[rows] = rows  # of the room that is left for a node's children
    for row in range(rows - 1, -1, -1):
        end[row] = end[parent[row]] - 1
        end[parent[row]] -= size[row]
        order[end[row]] = row
    return order


def fronts_of(ties: sp.csr_array) -> Fronts:
    """The fronts for rows that are in postorder."""
    rows = ties.shape[0]
    given = (ties.indptr.astype(np.int64), ties.indices.astype(np.int32), ties.shape[1])
    single = np.arange(rows + 1, dtype=np.int32)
    _, parent, sizes, inner, _ = _gather(*given, single, False)
    first = _supernodes(parent, inner, sizes - inner)
    children, _, sizes, inner, index = _gather(*given, first, True)
    pivots, start = np.diff(first).astype(np.int64), np.append(0, sizes.cumsum(dtype=np.int64))
    stored = np.append(0, (pivots * inner + pivots * (pivots + 1) // 2).cumsum())
    largest = int(((pivots + inner) * (pivots + sizes)).max(initial=0))
    stack = _peak(children, inner.astype(np.int64) * sizes)
    return Fronts(first, children, start, inner, index, stored, largest, stack)


@allocating_kernel
def _gather(starts: Any, tied: Any, places: int, first: Any, keeps: bool) -> Any:
    """By run of rows: its children, the next row that it meets, and how many places and rows it meets.

    If it `keeps` them, those places follow too, in order.
    """
    count, rows = len(first) - 1, first[-1]
    children, parent = np.zeros(count, np.int32), np.full(count, rows, np.int32)
    sizes, inner = np.zeros(count, np.int32), np.zeros(count, np.int32)
    seen, met = np.full(places, -1, np.int32), np.empty(places, np.int32)
    waiting, depth = np.empty(count, np.int32), 0
    stack, top, kept, used = np.empty(places, np.int32), 0, np.empty(places, np.int32), 0
    for node in range(count):
        end, size, bottom = first[node + 1], 0, top
        while depth and parent[waiting[depth - 1]] < end:
            depth, children[node] = depth - 1, children[node] + 1
            bottom -= sizes[waiting[depth]]
        for source in (stack[bottom:top], tied[starts[first[node]] : starts[end]]):
            for place in source:
                if place >= end and seen[place] != node:
                    seen[place], met[size], size = node, place, size + 1
                    inner[node] += place < rows
                    parent[node] = min(parent[node], place)
        sizes[node], top = size, bottom
        if inner[node]:
            stack, top = _appended(stack, top, met[:size]), top + size
            waiting[depth], depth = node, depth + 1
        if keeps:
            kept, used = _appended(kept, used, np.sort(met[:size])), used + size
    return children, parent, sizes, inner, kept[:used].copy()


@allocating_kernel
def _appended(array: Any, used: int, values: Any) -> Any:
    if used + len(values) > len(array):
        array = np.concatenate((array, np.empty(len(array) + len(values), array.dtype)))
    for k in range(len(values)):
        array[used + k] = values[k]
    return array


@allocating_kernel
def _cost(pivots: float, inner: float, border: float) -> float:
    height = inner + pivots / 2
    products = pivots * (height * (height / 2 + border) + border * border / 2)
    handed = (inner + pivots) * (height / 2 + border) + border * border / 8
    return (
        _PER_NODE + _PER_PRODUCT * products + _PER_HANDED * handed + _PER_STORED * pivots * height
    )


@allocating_kernel
def _supernodes(parent: Any, inner: Any, border: Any) -> Any:
    """Let each row take in the children before it, while one front costs less than several."""
    first, count = np.zeros(len(parent) + 1, np.int32), 0
    for row in range(len(parent)):
        begin = row
        while count and parent[begin - 1] <= row:
            child, before = begin - 1, first[count - 1]
            apart = _cost(begin - before, inner[child], border[child])
            apart += _cost(row + 1 - begin, inner[row], border[row])
            if _cost(row + 1 - before, inner[row], border[row]) > apart:
                break
            begin, count = before, count - 1
        first[count], count = begin, count + 1
    first[count] = len(parent)
    return first[: count + 1].copy()


@allocating_kernel
def _peak(children: Any, updates: Any) -> int:
    tops, depth, peak = np.zeros(len(children) + 1, np.int64), 0, 0
    for node in range(len(children)):
        depth -= children[node]
        if updates[node]:
            tops[depth + 1], depth = tops[depth] + updates[node], depth + 1
            peak = max(peak, tops[depth])
    return peak
