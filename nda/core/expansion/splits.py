"""An expansion as an ordinary problem: a stage per period, or a master with blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.core.decisions import Decisions
from nda.core.expansion.protocol import Expansion
from nda.core.nodes import Edge, Name
from nda.core.problem import Problem
from nda.core.result import Result
from nda.core.stage import Stage
from nda.solvers.protocol import Array

Plan = tuple[Array, Sequence[Sequence[Array]]]  # by tree node: units, and each block's solution


def blocks_of(expansion: Expansion, period: int) -> list[Stage]:
    """A period's blocks."""
    source = expansion.periods[period]
    return [source.block(k) for k in range(source.block_count)]


def order_rows(expansion: Expansion) -> sp.csr_array:
    """Rows, each at most 0, that make an asset's units stand in order."""
    size = len(expansion.owner)
    steps = sp.csr_array(sp.eye(size + 1) - sp.eye(size + 1, k=-1))
    return steps[np.flatnonzero(expansion.rank > 0)][:, :size]


def deciding(expansion: Expansion, period: int, parts: Sequence[Stage], costs: Array) -> Stage:
    """Operating stages under one set of binary state columns, which come first and cost `costs`."""
    size, order = len(expansion.owner), order_rows(expansion)
    own = [_own_columns(part) for part in parts]
    shared = sp.vstack([*(part.A[:, part.state_in] for part in parts), order])
    apart = sp.block_diag([part.A[:, columns] for part, columns in zip(parts, own)])
    apart.resize((shared.shape[0], apart.shape[1]))

    def by_column(name: str, first: Array) -> Array:
        return np.concatenate([first, *(getattr(p, name)[k] for p, k in zip(parts, own))])

    return Stage(
        by_column("c", costs + sum(part.c[part.state_in] for part in parts)),
        sp.hstack([shared, apart]),
        np.concatenate([*(part.b for part in parts), np.zeros(order.shape[0])]),
        np.concatenate([*(part.sense for part in parts), np.full(order.shape[0], "<=")]),
        lb=by_column("lb", np.zeros(size)),
        ub=by_column("ub", expansion.allowed[period]),
        integrality=by_column("integrality", expansion.is_binary),
        state_out=np.arange(size),
        offset=sum(part.offset for part in parts),
    )


def gathered(state: Array, parts: Sequence[Stage], solutions: Sequence[Array]) -> Array:
    """The solution of `deciding` that goes with its parts' solutions."""
    return np.concatenate([state, *(x[_own_columns(p)] for p, x in zip(parts, solutions))])


def scattered(x: Array, parts: Sequence[Stage]) -> list[Array]:
    """The parts' solutions within a solution of `deciding`."""
    solutions, position = [], len(parts[0].state_in)
    for part in parts:
        own, solution = _own_columns(part), np.empty(len(part.c))
        solution[part.state_in] = x[: len(part.state_in)]
        solution[own] = x[position : (position := position + len(own))]
        solutions.append(solution)
    return solutions


def _own_columns(part: Stage) -> Array:
    return np.delete(np.arange(len(part.c)), part.state_in)


def by_period(expansion: Expansion, relaxations: Sequence[Stage] | None = None) -> Problem:
    """A stage per period, named by position, which invests and then operates.

    Each operates its blocks, or else its entry of `relaxations`.
    """
    size, nodes = len(expansion.owner), {}
    for k, period in enumerate(expansion.periods):
        parts = blocks_of(expansion, k) if relaxations is None else [relaxations[k]]
        stage = deciding(expansion, k, parts, period.price + period.upkeep)
        width, keeps = len(stage.c), sp.eye(size, len(stage.c))
        nodes[k] = replace(
            stage,
            c=np.append(stage.c, -period.price),
            A=sp.bmat([[stage.A, None], [keeps, -sp.eye(size)]]) if size else stage.A,
            b=np.pad(stage.b, (0, size)),
            sense=np.append(stage.sense, np.full(size, ">=")),
            lb=np.pad(stage.lb, (0, size)),
            ub=np.append(stage.ub, np.ones(size)),
            integrality=np.pad(stage.integrality, (0, size)),
            state_in=width + np.arange(size),
        )
    edges = [Edge(*transition) for transition in expansion.transitions]
    return Problem(nodes, edges, initial_state=np.zeros(size))


def units_by_period(
    expansion: Expansion, decisions: Mapping[Name, Decisions], *, merged: bool
) -> tuple[Array, list[Array]]:
    """Each tree node's units and solution, from decisions of `by_period`.

    A nested run has `merged` the tree nodes that are in the same period and state.
    """
    size, solutions = len(expansion.owner), list[Array]()
    for t, (period, parent) in enumerate(zip(expansion.period.tolist(), expansion.parent)):
        own, row = decisions[period], t - np.searchsorted(expansion.period, period)
        if merged:
            before = solutions[parent][:size] if parent >= 0 else np.zeros(size)
            row = abs(own.state - before).sum(axis=1).argmin()
        solutions.append(own.x[row])
    return np.array([expansion.units(x[:size]) for x in solutions]), solutions


def plan_by_period(
    expansion: Expansion, decisions: Mapping[Name, Decisions], *, merged: bool
) -> Plan:
    """The plan in decisions of `by_period`."""
    units, solutions = units_by_period(expansion, decisions, merged=merged)
    parts = [blocks_of(expansion, k) for k in range(len(expansion.periods))]
    return units, [scattered(x, parts[k]) for k, x in zip(expansion.period, solutions)]


def decisions_by_period(
    expansion: Expansion, plan: Plan, parts: Sequence[Sequence[Stage]]
) -> dict[Name, Decisions]:
    """A plan as decisions of `by_period`, with a row for each tree node. `parts` are the blocks."""
    states, decisions = expansion.state(plan[0]), dict[Name, Decisions]()
    before = np.where(expansion.parent[:, None] >= 0, states[expansion.parent], 0)
    for k, period in enumerate(expansion.periods):
        own = np.flatnonzero(expansion.period == k).tolist()
        x = [np.append(gathered(states[t], parts[k], plan[1][t]), before[t]) for t in own]
        costs = [sum(p.c @ x + p.offset for p, x in zip(parts[k], plan[1][t])) for t in own]
        costs += states[own] @ (period.price + period.upkeep) - before[own] @ period.price
        outcomes = np.zeros((len(own), 0), np.int32)
        chances = expansion.probability[own]
        decisions[k] = Decisions(np.array(x), before[own], outcomes, chances, np.array(costs))
    return decisions


def with_master(expansion: Expansion) -> Problem:
    """A master that holds all investments, and a block "t.k" for block `k` of tree node `t`."""
    size, count = len(expansion.owner), len(expansion.period)
    later = np.flatnonzero(expansion.parent >= 0)
    each = sp.eye(count, format="csr")
    rows = [
        sp.kron(each, order_rows(expansion)),
        sp.kron(each[expansion.parent[later]] - each[later], sp.eye(size)),
    ]
    costs = expansion.probability[:, None] * expansion.holding[expansion.period]
    master = Stage(
        np.append(costs, 0),  # a stage needs a column, also when there is nothing to build
        sp.hstack([A := sp.vstack(rows), sp.csr_array((A.shape[0], 1))]),
        0,
        ub=np.append(expansion.allowed[expansion.period], 0),
        integrality=np.append(np.tile(expansion.is_binary, count), 1),
        state_out=np.arange(count * size),
    )
    parts = [blocks_of(expansion, k) for k in range(len(expansion.periods))]
    nodes: dict[Name, Stage] = {"master": master}
    edges = [Edge(None, "master")]
    for t, period in enumerate(expansion.period):
        for k, block in enumerate(parts[period]):
            nodes[name := f"{t}.{k}"] = block
            weight, states = expansion.probability[t], t * size + np.arange(size)
            edges.append(Edge("master", name, discount=weight, block=True, states=states))
    return Problem(nodes, edges)


def plan_with_master(expansion: Expansion, result: Result) -> Plan:
    """The plan in a result of `with_master`."""
    states = result.first_stage[:-1].reshape(len(expansion.period), len(expansion.owner))
    operation = [
        [result.decisions[f"{t}.{k}"].x[0] for k in range(expansion.periods[period].block_count)]
        for t, period in enumerate(expansion.period)
    ]
    return np.array([expansion.units(state) for state in states]), operation
