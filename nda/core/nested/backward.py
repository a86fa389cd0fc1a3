"""The backward pass: a cut at every trial state, from the last stage to the first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nda import tolerances
from nda.core.nested.evaluator import Asked, Evaluator, Planes, Request
from nda.core.nested.findings import Findings
from nda.core.nested.forward import Trials
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.layers import Layer
from nda.cuts.benders import Benders
from nda.cuts.protocol import CutFamily
from nda.solvers.protocol import Array


def backward(
    graph: Graph,
    evaluator: Evaluator,
    request: Request,
    findings: Findings,
    *,
    trials: Trials,
    layers: list[list[Layer]],
    family: CutFamily,
    least_gain: float,
) -> None:
    """Add the family's cuts that raise the cost-to-go at their trial state by over `least_gain`."""
    request = replace(request, activity=family.name, relax="all", boxes={})
    for turn in _turns(trials) if graph.problem.is_cyclic else [trials]:
        for level in reversed(layers):
            work = [(layer, states) for layer in level if (states := _states(layer, turn))]
            asked: dict[GraphNode, dict[bytes, Array]] = {}
            for layer, states in work:
                for child, read in zip(layer.children, layer.reads):
                    asked.setdefault(child, {}).update((s[read].tobytes(), s[read]) for s in states)
            planes = _planes(evaluator, request, findings, asked, family)
            for layer, states in work:
                for state in states:
                    table = _table(layer, state, planes)
                    for node, rows in zip(layer.parents, layer.rows):
                        findings.cuts += _add_cuts(graph, node, state, table[rows], least_gain)


def _turns(trials: Trials) -> Iterator[Trials]:
    """The trial states of each turn around a cycle, the last turn first."""
    for k in reversed(range(max(map(len, trials.values()), default=0))):
        yield {node: states[k : k + 1] for node, states in trials.items()}


def _states(layer: Layer, trials: Trials) -> list[Array]:
    return [*{s.tobytes(): s for node in layer.parents for s in trials.get(node, ())}.values()]


def _planes(
    evaluator: Evaluator, request: Request, findings: Findings, asked: Asked, family: CutFamily
) -> Planes:
    """A cut for every outcome of each child at each state: Benders' first, then the family's."""
    planes: Planes = {}
    for child, solved in evaluator.complete(asked, request).items():
        planes[child] = {}
        for key, lp in solved.items():
            findings.learn(child, lp)
            planes[child][key] = lp.bound - lp.slope @ asked[child][key], lp.slope
    if not isinstance(family, Benders):
        planes, refusals = evaluator.separate(family, asked, planes, request)
        for child, own in refusals.items():
            for refusal in own:
                findings.cut_off(child, refusal)
    return planes


def _table(layer: Layer, state: Array, planes: Planes) -> Array:
    """For each outcome that can follow a layer, its cut as a row: `nu`, then `pi`."""
    pieces = [planes[c][state[read].tobytes()] for c, read in zip(layer.children, layer.reads)]
    table, first = np.zeros((sum(len(nu) for nu, _ in pieces), 1 + len(state))), 0
    for (nu, pi), read in zip(pieces, layer.reads):
        rows = table[first : (first := first + len(nu))]
        rows[:, 0], rows[:, 1 + read] = nu, pi
    return table


def _add_cuts(graph: Graph, node: GraphNode, state: Array, table: Array, least_gain: float) -> int:
    """Weigh the outcomes' cuts into one per part of the cost-to-go; add those that separate."""
    pool, known = node.pool, np.isfinite(table[:, 0])
    whole = None if known.all() else np.logical_and.reduceat(known, node.part_starts)
    table = table if whole is None else np.where(known[:, None], table, 0.0)
    weights = node.weigh(table[:, 0] + table[:, 1:] @ state, graph.risk)
    cuts = np.add.reduceat(table * weights[:, None], node.part_starts) / pool.weights[:, None]
    heights = cuts[:, 0] + cuts[:, 1:] @ state
    noise = tolerances.NOISE_SHARE * (abs(heights) + 1)
    separating = heights - pool.heights(state) > np.maximum(least_gain, noise)
    pool.states.append(state.copy())
    parts = (separating if whole is None else separating & whole).nonzero()[0].tolist()
    return sum(pool.add(cuts[k, 0], cuts[k, 1:], k) for k in parts)
