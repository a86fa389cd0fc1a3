"""A user's stage with the series as columns, and their earlier values as states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support.labels import as_mapping
from nda.core.nodes import Node
from nda.core.outcomes import Factor, Kind, difference
from nda.core.problem import Problem
from nda.core.processes.dependence import Build, Dependence, built, in_costs, probe
from nda.core.stage import Stage, state_vector, vector
from nda.errors import InputError
from nda.solvers.protocol import Array


def node_of(
    build: Build,
    step: int,
    names: Sequence[str],
    constant: Array,
    slopes: Array,
    ends: tuple[Array, Array],
) -> tuple[Node, Dependence]:
    """A step in which, by outcome, the values are `constant` plus `slopes` times the earlier ones.

    The dependence says how to give the node values that have been observed.
    """
    (count, order, size), (stage, own) = slopes.shape, probe(build, step, *ends)
    chances = np.full(count, 1 / count)
    if not order:  # values without a memory are plain outcomes, wherever they enter
        if own.is_linear.all():
            return Node(stage, [own.factor(constant)]), own
        stages = built(build, step, constant)
        return Node(stages[0], [difference(chances, stages)]), own
    if len(bad := in_costs(own)):
        raise InputError(
            f"build({step}, values) puts {_culprit(own, bad[0], names)} into "
            f"{own.place(stage, bad[0])}. The future cost is then not convex in its earlier values, "
            "and cuts would be false; use nda.fit_lattice"
        )
    if len(bad := np.flatnonzero(~own.is_linear)):
        raise InputError(
            f"in build({step}, values), {own.place(stage, bad[0])} is not linear in the values, so cuts "
            "would be false; write it with columns and rows, or use nda.fit_lattice"
        )
    stage = _with_values(stage, own, names, order)
    rows, first = len(stage.b) - size + np.arange(size), len(stage.c) - size * order
    places = np.tile(rows, order), first + np.arange(size * order)
    mean = sp.csr_array((-slopes.mean(axis=0).ravel(), places), shape=stage.A.shape)
    stage = replace(stage, A=stage.A + mean, b=np.append(stage.b[: rows[0]], constant.mean(axis=0)))
    entries = zip(zip(*places), -slopes.reshape(count, -1).T)
    noise = Factor(
        chances, b=dict(zip(rows, constant.T)), A={at: v for at, v in entries if np.ptp(v)}
    )
    kinds = np.repeat([Kind.b, Kind.A], [size, size * order])
    columns = np.append(0 * rows, places[1])
    given = np.zeros(len(kinds)), np.eye(size, len(kinds)), np.ones(len(kinds), bool)
    return Node(stage, [noise]), Dependence(kinds, np.append(rows, places[0]), columns, *given)


def _culprit(own: Dependence, entry: Any, names: Sequence[str]) -> str:
    return f"the autoregressive series {names[np.nan_to_num(abs(own.slopes[:, entry])).argmax()]!r}"


def _with_values(stage: Stage, own: Dependence, names: Sequence[str], order: int) -> Stage:
    """Add a column for each value and each earlier one, and a last row that sets each value.

    What depends on the values moves to the left of its row. A bound that does becomes a row.
    """
    (height, width), size, b = stage.A.shape, len(names), stage.b.copy()
    on_rows, on_offset = own.kind == Kind.b, own.kind == Kind.offset
    moved, bounds = np.zeros((height, size)), np.isin(own.kind, (Kind.lb, Kind.ub))
    moved[own.row[on_rows]], b[own.row[on_rows]] = own.slopes.T[on_rows], own.base[on_rows]
    lb, ub, is_lower = stage.lb.copy(), stage.ub.copy(), own.kind[bounds] == Kind.lb
    lb[own.column[own.kind == Kind.lb]], ub[own.column[own.kind == Kind.ub]] = -np.inf, np.inf
    left = sp.vstack(
        [
            stage.A,
            sp.eye_array(width, format="csr")[own.column[bounds]],
            sp.csr_array((size, width)),
        ]
    )
    right = np.pad(
        np.vstack([-moved, -own.slopes.T[bounds], np.eye(size)]), ((0, 0), (0, size * order))
    )
    added, columns = size * (order + 1), [stage.column_name(k) for k in range(width)]
    taken = {*columns, *map(stage.row_name, range(height))}
    labels = [f"{name} (series)" if name in taken else name for name in names]
    limits = [
        f"{columns[j]} (at {'least' if low else 'most'})"
        for j, low in zip(own.column[bounds], is_lower)
    ]
    return replace(
        stage,
        c=np.concatenate([stage.c, own.slopes.T[on_offset].sum(axis=0), np.zeros(size * order)]),
        A=sp.hstack([left, sp.csr_array(right)]),
        b=np.concatenate([b, own.base[bounds], np.zeros(size)]),
        sense=np.concatenate([stage.sense, np.where(is_lower, ">=", "<="), ["=="] * size]),
        lb=np.append(lb, np.full(added, -np.inf)),
        ub=np.append(ub, np.full(added, np.inf)),
        integrality=np.pad(stage.integrality, (0, added)),
        state_in=np.append(stage.state_in, width + size + np.arange(size * order)),
        state_out=np.append(stage.state_out, width + np.arange(size * order)),
        offset=float(own.base[on_offset].sum()) if on_offset.any() else stage.offset,
        column_names=[
            *columns,
            *labels,
            *(f"{n}, lag {k + 1}" for k in range(order) for n in labels),
        ],
        row_names=[*map(stage.row_name, range(height)), *limits, *labels],
    )


def first_state(stage: Stage, given: Any, earlier: Array) -> Array:
    """The user's initial state, followed by the values before the first step."""
    own = replace(stage, state_in=stage.state_in[: len(stage.state_in) - earlier.size])
    if isinstance(as_mapping(given), Mapping):
        return np.append(state_vector("initial_state", given, own, "state_in"), earlier)
    return np.append(vector("initial_state", given, len(own.state_in)), earlier)


def with_series(
    problem: Problem,
    names: Sequence[str],
    steps: list[dict[str, Any]],
    changes: list[Dependence],
    low: Array,
    high: Array,
    calendar: Sequence[int] = (),
) -> Problem:
    """Note on a problem, as plain values, what a replay needs. Each step has `nodes` and their `centres`.

    `calendar` has the period and the first season, if dates gave them.
    """
    steps = [step | {"dependence": dict(vars(own))} for step, own in zip(steps, changes)]
    problem.series = {"names": list(names), "steps": steps, "low": low, "high": high}
    problem.series["calendar"] = list(calendar)
    return problem
