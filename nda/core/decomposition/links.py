"""From labels to a problem. What ties the parts together becomes states and budgets.

The rules for blocks follow Jacobson, Pecci, Sepulveda, Xu and Jenkins (2024).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nodes import Edge, Name
from nda.core.problem import Problem
from nda.core.stage import Stage, sense_symbols
from nda.solvers.protocol import Array, Program

_MOST_MOVED = 8  # columns of a row that become states; with more, one budget is the cheaper link


@dataclass(frozen=True, eq=False)
class Links:
    """A model's split. Columns and rows that were added are numbered after the model's own.

    `columns` has, by node, the model's column for each one that the node decides, which come first;
    `rows` has the model's row for each of the node's. `bounding` lists the rows that became bounds.
    """

    problem: Problem
    columns: dict[Name, Array]
    rows: dict[Name, Array]
    bounding: Array
    states: int
    budgets: int


def link(stage: Stage, places: Array, labels: list[Any], *, in_blocks: bool) -> Links:
    """Split a model by the places of its columns: into a first stage and blocks, or into a chain."""
    program, bounding = with_bounds(stage)
    if in_blocks:
        places = _with_moves(program.A, places)
    program, places, tied = _with_budgets(program, places, in_blocks)
    entries = program.A.tocoo()
    owner = np.zeros(len(program.b), int)
    np.maximum.at(owner, entries.row, places[entries.col])
    owner[bounding] = -1
    last = places.copy()  # the last place that needs each column
    np.maximum.at(last, entries.col, owner[entries.row])
    present = np.union1d(places, 0).tolist()
    names = _node_names([labels[k] for k in present])
    column_names, row_names = _names(stage, tied, labels)
    own_columns, own_rows = _grouped(places, present), _grouped(owner, present)
    is_state, stages, edges = last > places, {}, [Edge(None, names[0])]
    handed = np.zeros(0, int)
    for k, (name, columns, rows) in enumerate(zip(names, own_columns, own_rows)):
        A = program.A[rows]
        read = np.setdiff1d(A.indices, columns) if in_blocks else handed
        if k:
            states = handed.searchsorted(read)
            edges.append(
                Edge(names[0 if in_blocks else k - 1], name, block=in_blocks, states=states)
            )
        both = np.append(columns, read)
        out = np.flatnonzero(last[both] > present[k]) if not (in_blocks and k) else np.zeros(0, int)
        out = out[both[out].argsort()]
        handed = handed if in_blocks and k else both[out]
        stages[name] = _stage(
            program, A, rows, both, len(columns),
            state_out=out, offset=0.0 if k else stage.offset,
            column_names=[column_names[j] for j in both.tolist()] or None,
            row_names=[row_names[i] for i in rows.tolist()],
        )  # fmt: skip
    problem = Problem(stages, edges, maximize=bool(stage.maximize))
    parts = dict(zip(names, own_columns)), dict(zip(names, own_rows))
    return Links(problem, *parts, bounding, int(is_state.sum()), len(tied))


def _stage(program: Program, A: Any, rows: Array, both: Array, own: int, **more: Any) -> Stage:
    """Some rows on some columns, of which all but the first few are copies."""
    if not len(both):  # a first stage that has nothing to decide
        return Stage(
            [0],
            np.zeros((len(rows), 1)),
            program.b[rows],
            sense_symbols(program.sense[rows]),
            ub=0,
            **more,
        )
    order = both.argsort()
    places = order[both[order].searchsorted(A.indices)]
    return Stage(
        np.pad(program.c[both[:own]], (0, len(both) - own)),
        sp.csr_array((A.data, places, A.indptr), shape=(len(rows), len(both))),
        program.b[rows],
        sense_symbols(program.sense[rows]),
        lb=program.lb[both],
        ub=program.ub[both],
        integrality=program.integer[both],
        state_in=np.arange(own, len(both)),
        **more,
    )


def _grouped(places: Array, present: list[int]) -> list[Array]:
    order = places.argsort(kind="stable")
    starts, ends = (places[order].searchsorted(present, side) for side in ("left", "right"))
    return [order[start:end] for start, end in zip(starts, ends)]


def _node_names(labels: list[Any]) -> list[Name]:
    """The labels themselves, where files can hold them, and "master" for None."""
    names: list[Any] = [own if isinstance(own, int | str | None) else str(own) for own in labels]
    names = names if len(set(names)) == len(names) else [own and repr(own) for own in labels]
    first = "master"
    while first in names:
        first += "'"
    return [first if name is None else name for name in names]


def _names(stage: Stage, tied: Array, labels: list[Any]) -> tuple[list[str], list[str]]:
    added = [f"{stage.row_name(row)}, share of {labels[k]!r}" for row, k in tied.tolist()]
    columns = stage.column_names or map(str, range(len(stage.c)))
    return [*columns, *added], [*(stage.row_names or map(str, range(len(stage.b)))), *added]


def with_bounds(stage: Stage) -> tuple[Program, Array]:
    """The model with its rows of one column as bounds too, unless they cross; and those rows."""
    p = stage.program()
    rows = np.flatnonzero(np.diff(p.A.indptr) == 1)
    columns, entries = p.A.indices[p.A.indptr[rows]], p.A.data[p.A.indptr[rows]]
    limits, side, lb = p.b[rows] / entries, p.sense[rows] * np.sign(entries), p.lb.copy()
    ub = p.ub.copy()
    np.maximum.at(lb, columns[side >= 0], limits[side >= 0])
    np.minimum.at(ub, columns[side <= 0], limits[side <= 0])
    # Rows that leave a column no value stay rows, so that the message can name them.
    crossed = np.where(p.integer, np.ceil(lb - tolerances.WHOLE), lb) > ub
    lb[crossed], ub[crossed] = p.lb[crossed], p.ub[crossed]
    return Program(p.c, p.A, p.b, p.sense, lb, ub, p.integer), rows[~crossed[columns]]


def _pieces(A: sp.csr_array, places: Array, chosen: Array) -> tuple[Array, Array, Array, Array]:
    """Some entries, grouped by row and place: each group's row, place and size; each entry's group."""
    rows, count = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))[chosen], places.max() + 1
    keys = rows * count + places[A.indices[chosen]]
    keys, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return keys // count, keys % count, sizes, group


def _across(A: sp.csr_array, places: Array, counted: Array) -> Array:
    """Of the entries in `counted` columns, those of rows in which they have several places."""
    rows, own = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), places[A.indices]
    low, high = np.full(A.shape[0], places.max()), np.zeros(A.shape[0], int)
    counted = counted[A.indices]
    np.minimum.at(low, rows[counted], own[counted])
    np.maximum.at(high, rows[counted], own[counted])
    return np.flatnonzero(counted & (low < high)[rows])


def _with_moves(A: sp.csr_array, places: Array) -> Array:
    """Where a row ties two blocks, move the few columns of one side to the first stage."""
    chosen, places = _across(A, places, places > 0), places.copy()
    rows, _, sizes, group = _pieces(A, places, chosen)
    pairs = np.flatnonzero(np.bincount(rows)[rows] == 2).reshape(-1, 2)
    smaller = pairs[np.arange(len(pairs)), sizes[pairs].argmin(axis=1)]
    places[A.indices[chosen[np.isin(group, smaller[sizes[smaller] <= _MOST_MOVED])]]] = 0
    return places


def _with_budgets(p: Program, places: Array, in_blocks: bool) -> tuple[Program, Array, Array]:
    """Give each part of a long row a column that stands for its share; also return their rows and places.

    A block's budget is decided in the first stage. A stage's is a running total, which it hands on.
    """
    chosen = _across(p.A, places, (places > 0) | (not in_blocks))
    rows, place, sizes, group = _pieces(p.A, places, chosen)
    if not in_blocks:  # the last stage of a row keeps its columns, and so does a short row
        is_earlier = np.append(rows[1:] == rows[:-1], False)[: len(rows)]
        is_long = np.bincount(rows, sizes * is_earlier)[rows] > _MOST_MOVED
        chosen = chosen[(is_earlier & is_long)[group]]
        rows, place, sizes, group = _pieces(p.A, places, chosen)
    (height, width), count, A = p.A.shape, len(rows), p.A.tocoo()
    new, row = np.arange(count), A.row.copy()
    row[chosen] = height + group
    goes_on = np.append(rows[1:] == rows[:-1], False)[:count] & (not in_blocks)
    row = np.concatenate([row, height + new, np.where(goes_on, height + new + 1, rows)])
    entries = np.concatenate([A.data, -np.ones(count), np.ones(count)])
    column = np.concatenate([A.col, width + new, width + new])
    shape = (height + count, width + count)
    ends = A.data[chosen] * np.array([p.lb, p.ub])[:, A.col[chosen]]
    lb, ub = (np.bincount(group, end, count) for end in (ends.min(axis=0), ends.max(axis=0)))
    if not in_blocks:
        lb, ub = np.full(count, -np.inf), np.full(count, np.inf)
    program = Program(
        np.pad(p.c, (0, count)),
        sp.csr_array((entries, (row, column)), shape=shape),
        np.pad(p.b, (0, count)),
        np.append(p.sense, p.sense[rows] * in_blocks),
        np.append(p.lb, lb),
        np.append(p.ub, ub),
        np.pad(p.integer, (0, count)),
    )
    return (
        program,
        np.append(places, 0 * place if in_blocks else place),
        np.column_stack([rows, place]),
    )
