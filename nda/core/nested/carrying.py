"""Carrying a result's cuts over to a problem that has the same future: next week's."""

from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nodes import Edge
from nda.core.problem import Problem
from nda.cuts.pool import FEASIBILITY, TOTAL
from nda.errors import warn


def carry_over(old: Graph, new: Graph) -> bool:
    """Give each node the cuts of an old one with the same future. False if some node has none."""
    if old.given.maximize != new.given.maximize or old.is_sample_average or new.is_sample_average:
        return False
    turns = 2 * len(old.levels) * old.given.is_cyclic + 1
    known = {future: old.nodes[name] for name, future in _futures(old.given, turns).items()}
    futures = _futures(new.given, turns)
    twins = {
        node: known.get(futures[node.name]) for level in new.levels for node in level if node.edges
    }
    pairs = {node: twin for node, twin in twins.items() if twin is not None}
    if len(pairs) < len(twins) or not pairs:
        return False
    # A cut rests on floors and on the states' ranges, which another initial state can widen.
    unsafe = {node for node, twin in pairs.items() if not _still_holds(old, twin, new, node)}
    while (
        more := {parent for node in unsafe for parent, _ in node.parents if parent in pairs}
        - unsafe
    ):
        unsafe |= more
    if unsafe:
        warn(
            f"The cuts of {len(unsafe)} nodes are not carried over, as their states now range wider."
        )
    for node in pairs.keys() - unsafe:
        _copy(old, pairs[node], new, node)
    return True


def _futures(problem: Problem, turns: int) -> dict[Any, int]:
    """For each node a digest of all that follows it; around a cycle, for so many turns."""
    own = {}
    for name, node in problem.nodes.items():
        alone = {0: node}, [Edge(None, 0)]
        start, maximize = np.zeros(len(node.stage.state_in)), problem.maximize
        own[name] = Problem(*alone, initial_state=start, maximize=maximize).fingerprint()
    futures = dict.fromkeys(problem.nodes, 0)
    for _ in range(turns):
        earlier = dict(futures) if problem.is_cyclic else futures
        for name in reversed(problem.nodes):
            edges = [
                (
                    round(e.probability, 12),
                    e.discount,
                    e.block,
                    e.states.tobytes(),
                    own[e.child],
                    earlier[e.child],
                )
                for e in problem.children[name]
            ]
            futures[name] = hash((len(problem.nodes[name].stage.state_out), *edges))
    return futures


def _still_holds(old: Graph, twin: GraphNode, new: Graph, node: GraphNode) -> bool:
    size = len(new.scaling.states(node.name))
    ends = [
        np.array([n.pool.domain.lb, n.pool.domain.ub])[:, :size] * g.scaling.states(n.name)
        for g, n in ((old, twin), (new, node))
    ]
    if (ends[1][0] >= ends[0][0]).all() and (ends[1][1] <= ends[0][1]).all():
        kept = (node.pool.domain.integer >= twin.pool.domain.integer[:size]).all()
        return bool(kept) or not new.has_integer_recourse
    before, now = (
        n.pool.weights @ n.pool.floors / abs(g.factor) for g, n in ((old, twin), (new, node))
    )
    has_floor = before <= now + tolerances.NOISE_SHARE * abs(now) or before == -np.inf
    return bool(has_floor) and not new.has_integer_recourse


def _copy(old: Graph, twin: GraphNode, new: Graph, node: GraphNode) -> None:
    """Copy the cuts that need neither cells nor a binary expansion."""
    units, pool, size = new.units(node), node.pool, len(new.units(node))
    nu, pi = old.user_cuts(twin)
    cuts = (np.column_stack([nu, pi[:, :size] * units]) * new.factor)[~pi[:, size:].any(axis=1)]
    is_single = len(pool.weights) == 1
    pool.add_many(
        cuts / (pool.weights[0] if is_single else 1), np.full(len(cuts), 0 if is_single else TOTAL)
    )
    pool.visit(old.to_user(twin, twin.pool.states) / units)
    for row in np.flatnonzero(twin.pool.target == FEASIBILITY).tolist():
        if not (slope := twin.pool.pi[row] / old.units(twin))[size:].any():
            pool.add(twin.pool.nu[row], slope[:size] * units, FEASIBILITY, twin.pool.causes[row])
