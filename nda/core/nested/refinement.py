"""Cuts that are aimed at the error at a trial state, on cells where they must be."""

from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.nested.expectation import add_cuts, planes_at, table_of
from nda.core.nested.graph import GraphNode
from nda.core.nested.layers import Layer
from nda.core.nested.node.separation import Aim
from nda.core.nested.record import Pass
from nda.core.nested.tree import children_of, following
from nda.cuts.protocol import CutFamily, exact_at
from nda.solvers.protocol import Array

_SLACK = 0.1  # share of the error that a dual may leave
_ENOUGH = 0.3  # share of the error that a cut must close, or its cell is split
_MOST_SPLITS = 4  # at one visit


def refine(on: Pass, layer: Layer, state: Array, family: CutFamily, least_gain: float) -> None:
    """Raise the cost-to-go of a layer's one node at a state, toward the children's exact values."""
    [node], on_cells = layer.parents, "cells" in exact_at(family)
    pool, cells, weight = node.pool, node.pool.cells, float(node.pool.weights.sum())
    height, exact = pool.value(state), _exact(on, node, state)
    noise = tolerances.NOISE_SHARE * (abs(exact) + 1) if np.isfinite(exact) else 0.0
    if not exact > height + max(least_gain, noise):
        return
    # No cut can say that a state is infeasible while its neighbours are not, but a steep one repels.
    repels = on_cells and height > -np.inf
    penalty = min(2 * abs(height) + 1, tolerances.WIDE) / weight if repels else None
    error = exact - height if exact < np.inf else (penalty or 0.0)
    slack = _SLACK * error / weight if error < np.inf else 0.0
    for _ in range(_MOST_SPLITS):
        cell = int(cells.lowest(state[None])[0][0]) if on_cells else 0
        local = on_cells and len(cells) > 1
        lb, ub = cells.lb[cell], cells.ub[cell]
        at = state.clip(lb, ub)[None] if local else state[None]
        aims = {
            child: Aim((lb[read], ub[read]) if local else None, slack, penalty)
            for child, read in zip(layer.children, layer.reads)
        }
        if len(aims) < len(layer.children) and local:  # a child that reads the state in two ways
            return
        planes = planes_at(on, [(layer, at)], family, aims)
        if not local:
            on.record.cuts += add_cuts(layer, at, planes, least_gain)
        [table] = table_of(layer, at, planes)
        if not (on_cells and np.isfinite(table).all() and height > -np.inf):
            return
        cut = node.weigh(table @ np.append(1.0, at)) @ table
        pool.add_on_cell(cell, cut)
        closed = pool.value(state) - height > _ENOUGH * error
        on.record.cuts += local and closed
        if closed or not pool.split(cell, state):
            return
        on.record.cuts += 1


def _exact(on: Pass, node: GraphNode, state: Array) -> float:
    """A bound on the children's expected value, with their integers; inf if one is infeasible."""
    exactly = replace(on, request=replace(on.request, relax="none"))
    outcomes = following(exactly.complete(children_of({node: [state]})), node, state)
    bounds = np.concatenate([np.where(own.decided, own.bound, np.inf) for own in outcomes])
    return node.expect(bounds)
