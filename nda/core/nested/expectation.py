"""From a cut for each outcome that can follow a node, to cuts on its cost-to-go."""

from collections.abc import Mapping

import numpy as np

from nda._support import tolerances
from nda.core.nested.evaluator import Planes
from nda.core.nested.graph import GraphNode
from nda.core.nested.layers import Layer
from nda.core.nested.node.separation import Aim
from nda.core.nested.record import Pass
from nda.cuts.protocol import CutFamily, is_tangent
from nda.solvers.protocol import Array

_STATES_AT_ONCE = 32  # whose cuts are weighed together


def planes_at(
    on: Pass, work: list[tuple[Layer, Array]], family: CutFamily, aims: Mapping[GraphNode, Aim]
) -> Planes:
    """A cut for every outcome of each layer's children at its states: Benders', then the family's."""
    asked: dict[GraphNode, dict[bytes, Array]] = {}
    for layer, states in work:
        for child, read in zip(layer.children, layer.reads):
            asked.setdefault(child, {}).update((s.tobytes(), s) for s in states[:, read])
    planes: Planes = {}
    for child, solved in on.complete(asked).items():
        planes[child] = {}
        for key, lp in solved.items():
            planes[child][key] = lp.bound - lp.slope @ asked[child][key], lp.slope
    if not is_tangent(family):
        planes, infeasibilities = on.evaluator.separate(family, asked, planes, on.request, aims)
        for child, own in infeasibilities.items():
            for infeasibility in own:
                on.record.cut_off(child, infeasibility)
    return planes


def add_cuts(
    layer: Layer, states: Array, planes: Planes, least_gain: float, keeps_all: bool = False
) -> int:
    """Give a layer's nodes the cuts that gain over `least_gain` at their states; count those."""
    added = 0
    for first in range(0, len(states), _STATES_AT_ONCE):
        table = table_of(layer, some := states[first : first + _STATES_AT_ONCE], planes)
        for node, rows in zip(layer.parents, layer.rows):
            added += _add_cuts(node, some, table[:, rows], least_gain, keeps_all)
    return added


def table_of(layer: Layer, states: Array, planes: Planes) -> Array:
    """By state and by outcome that can follow a layer, the cut: `nu`, then `pi`."""
    count = sum(len(child.outcomes) for child in layer.children)
    table, first = np.zeros((len(states), count, 1 + states.shape[1])), 0
    for child, read in zip(layer.children, layer.reads):
        rows = table[:, first : (first := first + len(child.outcomes))]
        cuts = [planes[child][state.tobytes()] for state in states[:, read]]
        rows[:, :, 0], rows[:, :, 1 + read] = zip(*cuts)
    return table


def _add_cuts(
    node: GraphNode, states: Array, table: Array, least_gain: float, keeps_all: bool
) -> int:
    """Weigh the outcomes' cuts into one per part of the cost-to-go; add those that separate."""
    pool, known = node.pool, np.isfinite(table[:, :, :1])
    table, points = np.where(known, table, 0.0), np.column_stack([np.ones(len(states)), states])
    weights = node.chance * node.discount
    if node.risk is not None:
        weights = np.array([node.weigh(own @ at) for own, at in zip(table, points)])
    cuts = np.add.reduceat(table * weights[..., None], node.part_starts, 1) / pool.weights[:, None]
    heights, reached = cuts @ points.T, pool.heights(states)
    own = np.diagonal(heights, axis1=0, axis2=2)
    needed = own - np.maximum(least_gain, tolerances.NOISE_SHARE * (abs(own) + 1))
    whole = np.logical_and.reduceat(known[:, :, 0], node.part_starts, 1)
    taken = whole & (needed > reached).T
    for k in taken.any(axis=1).nonzero()[0].tolist() if len(states) > 1 else ():
        taken[k] &= needed[:, k] > reached[:, k]  # an earlier state's cut may have done the job
        np.maximum(reached, heights[k], out=reached, where=taken[k, :, None])
    pool.visit(states)
    added = pool.add_many(cuts[taken], taken.nonzero()[1]) if taken.any() else 0
    if keeps_all and (rest := whole & ~taken).any():
        pool.add_many(cuts[rest], rest.nonzero()[1])
    return added
