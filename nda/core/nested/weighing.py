"""From a cut for each outcome that can follow a node, to cuts on its cost-to-go."""

from collections.abc import Mapping

import numpy as np

from nda import tolerances
from nda.core.nested.evaluator import Evaluator, Planes, Request
from nda.core.nested.findings import Findings
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.layers import Layer
from nda.core.nested.node.separation import Aim
from nda.cuts.benders import Benders
from nda.cuts.protocol import CutFamily
from nda.solvers.protocol import Array

_STATES_AT_ONCE = 32  # whose cuts are weighed together


def planes_at(
    evaluator: Evaluator,
    request: Request,
    findings: Findings,
    work: list[tuple[Layer, Array]],
    family: CutFamily,
    aims: Mapping[GraphNode, Aim] | None = None,
) -> Planes:
    """A cut for every outcome of each layer's children at its states: Benders', then the family's."""
    asked: dict[GraphNode, dict[bytes, Array]] = {}
    for layer, states in work:
        for child, read in zip(layer.children, layer.reads):
            asked.setdefault(child, {}).update((s.tobytes(), s) for s in states[:, read])
    planes: Planes = {}
    for child, solved in evaluator.complete(asked, request).items():
        planes[child] = {}
        for key, lp in solved.items():
            findings.learn(child, lp)
            planes[child][key] = lp.bound - lp.slope @ asked[child][key], lp.slope
    if not isinstance(family, Benders):
        planes, refusals = evaluator.separate(family, asked, planes, request, aims or {})
        for child, own in refusals.items():
            for refusal in own:
                findings.cut_off(child, refusal)
    return planes


def add_cuts(graph: Graph, layer: Layer, states: Array, planes: Planes, least_gain: float) -> int:
    """Give a layer's nodes the cuts that gain over `least_gain` at their states; count them."""
    added = 0
    for first in range(0, len(states), _STATES_AT_ONCE):
        table = table_of(layer, some := states[first : first + _STATES_AT_ONCE], planes)
        for node, rows in zip(layer.parents, layer.rows):
            added += _add_cuts(graph, node, some, table[:, rows], least_gain)
    return added


def table_of(layer: Layer, states: Array, planes: Planes) -> Array:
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
