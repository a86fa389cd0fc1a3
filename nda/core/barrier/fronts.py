"""The numbers of a segment's Cholesky factor, of its share of the border's matrix, and its solves.

A front is stored by rows: its upper triangle, and beside it the entries in the border's places.
"""

from typing import Any

import numpy as np

from nda.core.barrier.compiled import (
    address,
    divide_by_triangle,
    kernel,
    subtract_product,
    subtract_squares,
)

_PANEL = 48  # pivots that are eliminated before the rest of a front is updated
_WORTH_BLAS = 1500  # products, from which a call is faster than a loop
_BATCH = 192  # rows of the border's part that are squared at once
_TINY = 1e-80  # entries decay along a chain of stores, and denormal numbers are slow
_LOST_PIVOT = (
    1e-15  # share of its diagonal below which a row has cancelled, as a dependent one does
)


def factorise(
    fronts: Any,
    inner: Any,
    outer: Any,
    fixed: Any,
    weights: Any,
    ridge: float,
    factor: Any,
    schur: Any,
) -> None:
    """Factorise `ridge + inner @ diag(weights) @ inner.T`, and subtract its share from `schur`.

    It is tied to the border by `fixed + inner @ outer.T`. Each matrix is `(indptr, indices, data)`,
    `fixed` by rows and the others by columns, which are sorted by their first row.
    """
    rows, places = int(fronts.first[-1]), int(fronts.first[-1]) + len(schur)
    floats = (
        np.empty(fronts.largest),
        np.empty(fronts.stack),
        np.full(rows, ridge),
        np.empty(schur.size),
    )
    integers = (
        np.empty(places, np.int32),
        np.empty(places, np.uint32),
        np.empty(rows, np.int32),
        np.empty(6, np.int32),
    )
    room = *floats, np.zeros((_BATCH, len(schur))), *integers
    _factorise(fronts, inner, outer, fixed, weights, ridge, factor, schur, room)


@kernel
def _factorise(
    fronts: Any,
    inner: Any,
    outer: Any,
    fixed: Any,
    weights: Any,
    ridge: float,
    factor: Any,
    schur: Any,
    room: Any,
) -> None:
    work, stack, diagonal, square, batch, place, mapped, waiting, scratch = room
    rows, count, depth, top, column, batched = fronts.first[-1], len(fronts.children), 0, 0, 0, 0
    for node in range(count):
        first, end = fronts.first[node], fronts.first[node + 1]
        index = fronts.index[fronts.start[node] : fronts.start[node + 1]]
        pivots = end - first
        height, width = pivots + fronts.inner[node], pivots + len(index)
        front = work[: height * width].reshape(height, width)
        _clear(work, height * width)
        for k in range(pivots):
            place[first + k], front[k, k] = k, ridge
        for k in range(len(index)):
            place[index[k]] = pivots + k
        for k in range(pivots):
            for entry in range(fixed[0][first + k], fixed[0][first + k + 1]):
                front[k, place[rows + fixed[1][entry]]] += fixed[2][entry]
        while column < len(weights) and _begins_before(inner, column, end):
            _add_element(front, place, rows, inner, outer, column, weights[column], diagonal)
            column += 1
        for _ in range(fronts.children[node]):
            depth -= 1
            child = waiting[depth]
            own = fronts.index[fronts.start[child] : fronts.start[child + 1]]
            top -= fronts.inner[child] * len(own)
            for k in range(len(own)):
                mapped[k] = place[own[k]]
            _add_update(front, stack[top:], mapped[: len(own)], fronts.inner[child])
        _eliminate(front, pivots, diagonal[first:end], scratch)
        _store(front, pivots, factor[fronts.stored[node] :])
        if height > pivots:
            _hand_on(front, pivots, stack[top:])
            waiting[depth], depth, top = node, depth + 1, top + (height - pivots) * len(index)
        border = index[height - pivots :]
        if 3 * len(border) > len(schur) > 8:
            batched = _square_in_batch(front, pivots, border, rows, batch, batched, schur, scratch)
        elif len(border):
            _square_at_once(front, pivots, border, rows, square, schur, scratch)
    _flush(batch, batched, schur, scratch)


@kernel
def _clear(array: Any, count: int) -> None:
    for k in range(count):
        array[k] = 0.0


@kernel
def _begins_before(matrix: Any, column: int, row: int) -> bool:
    start = matrix[0][column]
    return start < matrix[0][column + 1] and matrix[1][start] < row


@kernel
def _add_element(
    front: Any,
    place: Any,
    rows: int,
    inner: Any,
    outer: Any,
    column: int,
    weight: float,
    diagonal: Any,
) -> None:
    (starts, indices, data), end = inner, inner[0][column + 1]
    for entry in range(starts[column], end):
        row, value = place[indices[entry]], data[entry]
        diagonal[indices[entry]] += weight * value * value
        for other in range(entry, end):
            front[row, place[indices[other]]] += weight * value * data[other]
        for other in range(outer[0][column], outer[0][column + 1]):
            front[row, place[rows + outer[1][other]]] += value * outer[2][other]


@kernel
def _add_update(front: Any, update: Any, mapped: Any, height: int) -> None:
    width = len(mapped)
    for row in range(height):
        target, source = front[mapped[row]], update[row * width + row : (row + 1) * width]
        places = mapped[row:]
        if places[-1] - places[0] == len(places) - 1:
            run = target[places[0] :]
            for k in range(len(places)):
                run[k] += source[k]
        else:
            for k in range(len(places)):
                target[places[k]] += source[k]


@kernel
def _hand_on(front: Any, pivots: int, update: Any) -> None:
    width = front.shape[1] - pivots
    for row in range(front.shape[0] - pivots):
        source, target = front[pivots + row, pivots + row :], update[row * width + row :]
        for k in range(len(source)):
            target[k] = source[k] if abs(source[k]) > _TINY else 0.0


@kernel
def _store(front: Any, pivots: int, factor: Any) -> None:
    """Each pivot's row, with the inverse of its diagonal."""
    at, height = 0, front.shape[0]
    for row in range(pivots):
        source, target = front[row, row:height], factor[at:]
        for k in range(len(source)):
            target[k] = source[k]
        target[0], at = 1 / source[0], at + len(source)


@kernel
def _eliminate(front: Any, pivots: int, diagonal: Any, scratch: Any) -> None:
    height, width = front.shape
    if pivots < 3 or pivots * height * width < 2 * _WORTH_BLAS:
        _eliminate_plainly(front, 0, pivots, height, width, diagonal)
        return
    for first in range(0, pivots, _PANEL):
        end = min(first + _PANEL, pivots)
        _eliminate_plainly(front, first, end, end, end, diagonal)
        beside, below = address(front, first * width + end), address(front, end * width + end)
        if width > end:
            corner = address(front, first * width + first)
            divide_by_triangle(scratch, beside, corner, width, end - first, width - end)
            for row in range(first, end):
                _scale(front[row, end:], 1.0)
        if height > end:
            subtract_squares(scratch, below, width, beside, width, height - end, end - first)
        if width > height > end:
            target = address(front, end * width + height)
            source = address(front, first * width + height)
            subtract_product(
                scratch, target, beside, source, width, height - end, width - height, end - first
            )


@kernel
def _scale(row: Any, factor: float) -> None:
    """Multiply a row, and drop what has become tiny."""
    for k in range(len(row)):
        value = row[k] * factor
        row[k] = value if abs(value) > _TINY else 0.0


@kernel
def _eliminate_plainly(
    front: Any, first: int, end: int, height: int, width: int, diagonal: Any
) -> None:
    for pivot in range(first, end):
        source = front[pivot, pivot:width]
        root = np.sqrt(source[0] if source[0] > _LOST_PIVOT * diagonal[pivot] else diagonal[pivot])
        _scale(source, 1 / root)
        source[0] = root
        for row in range(pivot + 1, height):
            share = front[pivot, row]
            if share != 0:
                target, rest = front[row, row:width], front[pivot, row:width]
                for k in range(len(rest)):
                    target[k] -= share * rest[k]


@kernel
def _square_in_batch(
    front: Any,
    pivots: int,
    border: Any,
    rows: int,
    batch: Any,
    batched: int,
    schur: Any,
    scratch: Any,
) -> int:
    """Where a front meets much of the border, its rows wait to be squared with others."""
    for pivot in range(pivots):
        source, target = front[pivot, front.shape[0] :], batch[batched]
        for k in range(len(border)):
            target[np.uint32(border[k] - rows)] = source[k]
        batched += 1
        if batched == len(batch):
            _flush(batch, batched, schur, scratch)
            batched = 0
    return batched


@kernel
def _flush(batch: Any, batched: int, schur: Any, scratch: Any) -> None:
    if batched:
        size = len(schur)
        subtract_squares(scratch, address(schur, 0), size, address(batch, 0), size, size, batched)
        for row in range(batched):
            _clear(batch[row], size)


@kernel
def _square_at_once(
    front: Any, pivots: int, border: Any, rows: int, square: Any, schur: Any, scratch: Any
) -> None:
    (height, width), size = front.shape, len(border)
    _clear(square, size * size)
    if pivots > 2 and pivots * size * size > 2 * _WORTH_BLAS:
        subtract_squares(
            scratch, address(square, 0), size, address(front, height), width, size, pivots
        )
    else:
        for pivot in range(pivots):
            for row in range(size):
                source, target = front[pivot, height + row :], square[row * size + row :]
                share = source[0]
                for k in range(len(source)):
                    target[k] -= share * source[k]
    for row in range(size):
        target, source, places = schur[border[row] - rows], square[row * size + row :], border[row:]
        for k in range(len(places)):
            target[np.uint32(places[k] - rows)] += source[k]


@kernel
def solve(fronts: Any, factor: Any, x: Any, dense: Any) -> None:
    """Overwrite a right-hand side with its solution. `dense` is room for as many numbers."""
    count = len(fronts.children)
    for node in range(count):
        pivots, later = _gathered(fronts, node, x, dense), fronts.inner[node]
        at = fronts.stored[node]
        for pivot in range(pivots):
            row, target = factor[at + 1 : at + pivots + later - pivot], dense[pivot + 1 :]
            dense[pivot] = value = dense[pivot] * factor[at]
            for k in range(len(row)):
                target[k] -= value * row[k]
            x[fronts.first[node] + pivot], at = value, at + 1 + len(row)
        index = fronts.index[fronts.start[node] :]
        for k in range(later):
            x[np.uint32(index[k])] = dense[pivots + k]
    for node in range(count - 1, -1, -1):
        pivots, later = _gathered(fronts, node, x, dense), fronts.inner[node]
        at = fronts.stored[node + 1]
        for pivot in range(pivots - 1, -1, -1):
            row, known = factor[at - (pivots + later - pivot - 1) : at], dense[pivot + 1 :]
            value, at = dense[pivot], at - 1 - len(row)
            for k in range(len(row)):
                value -= row[k] * known[k]
            x[fronts.first[node] + pivot] = dense[pivot] = value * factor[at]


@kernel
def _gathered(fronts: Any, node: int, x: Any, dense: Any) -> int:
    """Copy a front's entries of `x`, and return the number of its pivots."""
    first, start = fronts.first[node], fronts.start[node]
    pivots = fronts.first[node + 1] - first
    for k in range(pivots):
        dense[k] = x[first + k]
    for k in range(fronts.inner[node]):
        dense[pivots + k] = x[np.uint32(fronts.index[start + k])]
    return pivots
