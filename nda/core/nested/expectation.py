"""From a cut for each outcome that can follow a node, to cuts on its cost-to-go."""

from collections.abc import Mapping

import numpy as np

from nda._support import tolerances
from nda.core.nested.evaluator import Further, Planes
from nda.core.nested.graph import GraphNode
from nda.core.nested.layers import Layer
from nda.core.nested.node.separation import Aim
from nda.core.nested.record import Pass
from nda.cuts.pool import TOTAL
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
        given = asked, planes, on.request, aims, _estimates(work)
        planes, infeasibilities, further = on.evaluator.separate(family, *given)
        for child, own in infeasibilities.items():
            for infeasibility in own:
                on.record.cut_off(child, infeasibility)
        if further and not any(aim.cell for aim in aims.values()):
            for layer, states in work:
                on.record.cuts += sum(_add_further(layer, own, planes, further) for own in states)
    return planes


def _estimates(work: list[tuple[Layer, Array]]) -> dict[tuple[GraphNode, bytes], Array]:
    """What each layer's first node now reckons with for each outcome, by child and state."""
    estimates: dict[tuple[GraphNode, bytes], Array] = {}
    for layer, states in work:
        node, ends = layer.parents[0], np.cumsum([len(child.outcomes) for child in layer.children])
        pool, heights = node.pool, np.full((ends[-1], len(states)), -np.inf)
        parts = node.part_starts.searchsorted(np.arange(len(node.chance)), "right") - 1
        by_part = (
            pool.values(states)[None] / pool.weights
            if len(pool.weights) == 1
            else pool.heights(states)
        )
        heights[layer.rows[0]] = np.where(by_part < np.inf, by_part, -np.inf)[parts]
        for child, read, own in zip(layer.children, layer.reads, np.split(heights, ends[:-1])):
            estimates |= {
                (child, state.tobytes()): row for state, row in zip(states[:, read], own.T)
            }
    return estimates


def _add_further(layer: Layer, state: Array, planes: Planes, further: Further) -> int:
    """Weigh the outcomes' second cuts into one, and so on; count those that separate.

    An outcome that has fewer cuts than another stands in with its first.
    """
    size, first, found = len(state), 0, {}
    for child, read in zip(layer.children, layer.reads):
        columns = np.concatenate([[0], 1 + read, 1 + size + read])
        for outcome, rows in further.get((child, state[read].tobytes()), {}).items():
            found[first + outcome] = columns, rows
        first += len(child.outcomes)
    linear = np.pad(table_of(layer, state[None], planes)[0], ((0, 0), (0, size)))
    added, point = 0, np.concatenate([[1.0], state, np.zeros(size)])
    for k in range(max((len(rows) for _, rows in found.values()), default=0)):
        table = linear.copy()
        for place, (columns, rows) in found.items():
            if k < len(rows):
                table[place, columns] = rows[k]
        for node, own in zip(layer.parents, layer.rows):
            if np.isfinite(table[own]).all():
                added += _add_whole(node, node.weigh(table[own] @ point) @ table[own], state)
    return added


def _add_whole(node: GraphNode, cut: Array, state: Array) -> bool:
    """Add a cut on the whole cost-to-go; return whether it separates. One with kinks must."""
    pool, (pi, bend) = node.pool, np.split(cut[1:], 2)
    height = cut[0] + pi @ state
    separates = bool(height > pool.value(state) + tolerances.NOISE_SHARE * (abs(height) + 1))
    if (abs(bend) <= tolerances.PARALLEL_SLOPE).all():
        weight, target = (pool.weights[0], 0) if len(pool.weights) == 1 else (1.0, TOTAL)
        pool.add(cut[0] / weight, pi / weight, target)
    elif separates:
        pool.add_kinked(cut[0], pi, bend, state)
    return separates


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
