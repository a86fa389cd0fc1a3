"""The backward pass: a cut at every trial state, from the last stage to the first."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nda import tolerances
from nda.core.nested.evaluator import Asked, Evaluator, Planes, Request
from nda.core.nested.findings import Findings
from nda.core.nested.forward import Trials
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.layers import Layer, layers_of
from nda.cuts.benders import Benders
from nda.cuts.protocol import CutFamily, CutSelection
from nda.solvers.protocol import Array

_STATES_AT_ONCE = 32  # whose cuts are weighed together


@dataclass(frozen=True)
class Cutting:
    """How a backward pass makes its cuts.

    A cut must raise the cost-to-go at its trial state by over `least_gain`. If cuts are `shared`,
    all nodes of a stage get them. `solved` is as in `Mode`.
    """

    family: CutFamily
    least_gain: float
    shared: bool
    solved: int | None
    selection: CutSelection | None


def backward(
    graph: Graph,
    evaluator: Evaluator,
    request: Request,
    findings: Findings,
    trials: Trials,
    cutting: Cutting,
) -> None:
    """Add cuts at the trial states, and then select those that stay in the solver models."""
    family = cutting.family
    request = replace(request, activity=family.name, relax="all", boxes={}, solved=cutting.solved)
    for turn in _turns(trials) if graph.problem.is_cyclic else [trials]:
        for level in reversed(layers_of(graph, cutting.shared)):
            work = [(layer, states) for layer in level if len(states := _states(layer, turn))]
            asked: dict[GraphNode, dict[bytes, Array]] = {}
            for layer, states in work:
                for child, read in zip(layer.children, layer.reads):
                    asked.setdefault(child, {}).update((s.tobytes(), s) for s in states[:, read])
            planes = _planes(evaluator, request, findings, asked, family)
            for layer, states in work:
                for first in range(0, len(states), _STATES_AT_ONCE):
                    some = states[first : first + _STATES_AT_ONCE]
                    table = _table(layer, some, planes)
                    for node, rows in zip(layer.parents, layer.rows):
                        own = table[:, rows]
                        findings.cuts += _add_cuts(graph, node, some, own, cutting.least_gain)
    graph.select(cutting.selection)


def _turns(trials: Trials) -> Iterator[Trials]:
    """The trial states of each turn around a cycle, the last turn first."""
    for k in reversed(range(max(map(len, trials.values()), default=0))):
        yield {node: states[k : k + 1] for node, states in trials.items()}


def _states(layer: Layer, trials: Trials) -> Array:
    distinct = {s.tobytes(): s for node in layer.parents for s in trials.get(node, ())}
    return np.array([*distinct.values()])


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


def _table(layer: Layer, states: Array, planes: Planes) -> Array:
    """By state and by outcome that can follow a layer, the cut: `nu`, then `pi`."""
    count = sum(len(child.outcomes) for child in layer.children)
    table, first = np.zeros((len(states), count, 1 + states.shape[1])), 0
    for child, read in zip(layer.children, layer.reads):
        rows = table[:, first : (first := first + len(child.outcomes))]
        rows[:, :, 0], rows[:, :, 1 + read] = zip(
            *[planes[child][s.tobytes()] for s in states[:, read]]
        )
    return table


def _add_cuts(graph: Graph, node: GraphNode, states: Array, table: Array, least_gain: float) -> int:
    """Weigh the outcomes' cuts into one per part of the cost-to-go; add those that separate."""
    pool, known = node.pool, np.isfinite(table[:, :, :1])
    table, points = np.where(known, table, 0.0), np.column_stack([np.ones(len(states)), states])
    weights = node.chance * node.discount
    if graph.risk is not None:
        weights = np.array([node.weigh(own @ at, graph.risk) for own, at in zip(table, points)])
    cuts = np.add.reduceat(table * weights[..., None], node.part_starts, 1) / pool.weights[:, None]
    heights, reached = cuts @ points.T, pool.heights(states)
    own = np.diagonal(heights, axis1=0, axis2=2)
    needed = own - np.maximum(least_gain, tolerances.NOISE_SHARE * (abs(own) + 1))
    taken = np.logical_and.reduceat(known[:, :, 0], node.part_starts, 1) & (needed > reached).T
    for k in taken.any(axis=1).nonzero()[0].tolist() if len(states) > 1 else ():
        taken[k] &= needed[:, k] > reached[:, k]  # an earlier state's cut may have done the job
        np.maximum(reached, heights[k], out=reached, where=taken[k, :, None])
    pool.visit(states)
    return pool.add_many(cuts[taken], taken.nonzero()[1]) if taken.any() else 0
