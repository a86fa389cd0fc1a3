"""Carrying a result's cuts over to next week's problem, whose future begins as the old one did."""

import math
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nodes import Edge
from nda.core.problem import Problem
from nda.cuts.pool import FEASIBILITY, TOTAL
from nda.errors import warn
from nda.solvers.protocol import Array

# A new node's old twin, and a floor on the cost of the stages that were added; None if none were.
Matches = dict[GraphNode, tuple[GraphNode, float | None]]
_MOST_STATES = 24  # old trial states of a node that are tried again


def carry_over(old: Graph, new: Graph) -> dict[GraphNode, Array]:
    """Give each node the old cuts that still hold. Returns old trial states, for those that need more."""
    if old.is_sample_average or new.is_sample_average:
        return {}
    matches = _same_futures(old, new) if new.given.is_cyclic else _longer_futures(old, new)
    pairs = {node: twin for node, (twin, _) in matches.items()}
    # A cut rests on floors and on the states' ranges, which another initial state can widen.
    unsafe = {
        node
        for node, twin in pairs.items()
        if not _still_holds(old, twin, new, node, matches[node][1])
    }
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
        _copy(old, pairs[node], new, node, matches[node][1] or 0.0)
    whole = {node for node, (_, added) in matches.items() if added is None} - unsafe
    return _trial_states(old, new, pairs, whole)


def _same_futures(old: Graph, new: Graph) -> Matches:
    turns = 2 * len(old.levels) + 1
    known = {future: old.nodes[name] for name, future in _futures(old.given, turns).items()}
    twins = {new.nodes[name]: known.get(own) for name, own in _futures(new.given, turns).items()}
    return {node: (twin, None) for node, twin in twins.items() if twin and node.edges}


def _longer_futures(old: Graph, new: Graph) -> Matches:
    """Match nodes whose future is an old node's, perhaps with more stages at its end."""
    steps: dict[GraphNode, Any] = {}
    for graph in old, new:
        digests = _digests(graph.given)
        steps |= {graph.nodes[name]: _step(graph.given, name, digests) for name in digests}
    alike: dict[Any, list[GraphNode]] = {}
    for twin in (node for level in old.levels for node in level if node.edges):
        alike.setdefault(steps[twin], []).append(twin)
    covers: dict[GraphNode, dict[GraphNode, float | None]] = {}

    def added(node: GraphNode, twin: GraphNode) -> float | None:
        """A floor on what the node's future has beyond its twin's: None for nothing, NaN if they differ."""
        if twin.edges:
            return covers[node].get(twin, math.nan)
        return float(node.pool.weights @ node.pool.floors) if node.edges else None

    for node in (node for level in reversed(new.levels) for node in level):
        covers[node] = {}
        for twin in alike.get(steps[node], ()):
            later = [added(*pair) for pair in zip(node.children, twin.children)]
            floors = np.repeat(
                [own or 0.0 for own in later], [len(c.outcomes) for c in node.children]
            )
            if all(own is None for own in later):
                covers[node][twin] = None
            elif np.isfinite(floors).all():
                weighted = floors * node.discount
                worst = sum(weighted[node.lottery == k].min() for k in np.unique(node.lottery))
                covers[node][twin] = node.expect(floors) if node.risk is None else float(worst)
    return {node: next(iter(own.items())) for node, own in covers.items() if own}


def _trial_states(
    old: Graph, new: Graph, pairs: dict[GraphNode, GraphNode], whole: set[GraphNode]
) -> dict[GraphNode, Array]:
    """The last trial states of each node's twin, or else of the old node that lies where it does."""
    trials, last = {}, len(old.levels) - 1 - (not old.given.is_cyclic)
    for t, level in enumerate(new.levels if last >= 0 else ()):
        near = old.levels[min(t, last)]
        for k, node in enumerate(level):
            twin, units = pairs.get(node, near[k % len(near)]), new.units(node)
            if (
                node.edges
                and node not in whole
                and len(old.scaling.states(twin.name)) == len(units)
            ):
                states = old.to_user(twin, twin.pool.states[-_MOST_STATES:]) / units
                trials[node] = states.clip(node.pool.domain.lb, node.pool.domain.ub)
    return trials


def _digests(problem: Problem) -> dict[Any, str]:
    """A digest of each node's own data."""
    digests = {}
    for name, node in problem.nodes.items():
        alone = {0: node}, [Edge(None, 0)]
        start, maximize = np.zeros(len(node.stage.state_in)), problem.maximize
        digests[name] = Problem(*alone, initial_state=start, maximize=maximize).fingerprint()
    return digests


def _step(problem: Problem, name: Any, digests: dict[Any, str]) -> tuple[Any, ...]:
    """What comes directly after a node."""
    edges = (
        (round(e.probability, 12), e.discount, e.block, e.states.tobytes(), digests[e.child])
        for e in problem.children[name]
    )
    return len(problem.nodes[name].stage.state_out), *edges


def _futures(problem: Problem, turns: int) -> dict[Any, int]:
    """For each node of a cycle, a digest of so many steps that follow it."""
    digests = _digests(problem)
    steps = {name: _step(problem, name, digests) for name in problem.nodes}
    futures = dict.fromkeys(problem.nodes, 0)
    for _ in range(turns):
        futures = {
            name: hash((step, *(futures[edge.child] for edge in problem.children[name])))
            for name, step in steps.items()
        }
    return futures


def _still_holds(
    old: Graph, twin: GraphNode, new: Graph, node: GraphNode, added: float | None
) -> bool:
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
    before += (added or 0.0) / abs(new.factor)
    has_floor = before <= now + tolerances.NOISE_SHARE * abs(now) or before == -np.inf
    return bool(has_floor) and not new.has_integer_recourse


def _copy(old: Graph, twin: GraphNode, new: Graph, node: GraphNode, added: float) -> None:
    """Copy the cuts that need neither cells nor a binary expansion."""
    units, pool, size = new.units(node), node.pool, len(new.units(node))
    nu, pi = old.user_cuts(twin)
    cuts = (np.column_stack([nu, pi[:, :size] * units]) * new.factor)[~pi[:, size:].any(axis=1)]
    cuts[:, 0] += added
    is_single = len(pool.weights) == 1
    pool.add_many(
        cuts / (pool.weights[0] if is_single else 1), np.full(len(cuts), 0 if is_single else TOTAL)
    )
    pool.visit(old.to_user(twin, twin.pool.states) / units)
    for row in np.flatnonzero(twin.pool.target == FEASIBILITY).tolist():
        if not (slope := twin.pool.pi[row] / old.units(twin))[size:].any():
            pool.add(twin.pool.nu[row], slope[:size] * units, FEASIBILITY, twin.pool.causes[row])
