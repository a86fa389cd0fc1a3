"""Adding states to the hulls until, from each state of one, every outcome can reach the next."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.inner.approximation import Approximation
from nda.core.inner.hull import Hull, with_mix
from nda.core.nested.evaluator import Request
from nda.core.nested.graph import GraphNode
from nda.core.nested.layers import Layer
from nda.core.nested.record import IterationRecord
from nda.core.nested.tree import children_of
from nda.core.nodes import Node
from nda.core.outcomes import Kind
from nda.cuts.pool import FEASIBILITY
from nda.solvers.protocol import Array, Limits

_MOST_TURNS, _MOST_ROUNDS = 12, 30  # around a cycle; and of adding states for one layer
_ADDED_AT_ONCE = 4  # the farthest states; the others then often lie between them


def close(inner: Approximation, record: IterationRecord) -> None:
    """Go forward through the stages. A state from which there is no way on is cut off, and dropped."""
    done: dict[Layer, set[bytes]] = {layer: set() for layer in inner.hulls}
    for _ in range(_MOST_TURNS if inner.graph.problem.is_cyclic else 1):
        for layer in (inner.root, *itertools.chain(*inner.levels)):
            hull = inner.hulls[layer]
            states = hull.states[[own.tobytes() not in done[layer] for own in hull.states]]
            done[layer].update(own.tobytes() for own in states)
            if len(lost := _reach(inner, layer, states)) and layer is not inner.root:
                request = Request("proof", Limits(deadline=inner.run.progress.deadline), "all")
                inner.run.on(request, record).complete(
                    children_of(dict.fromkeys(layer.parents, lost))
                )
                if len(layer.parents) == 1:
                    hull.keep(~(hull.states[:, None] == lost).all(axis=2).any(axis=1))


def _reach(inner: Approximation, layer: Layer, states: Array) -> Array:
    """Widen the children's hulls until some states can reach them; return those that cannot."""
    lost = [states[:0]]
    for _ in range(_MOST_ROUNDS):
        if not len(states):
            break
        is_far, is_lost = np.zeros((2, len(states)), bool)
        for child, own in zip(
            layer.children, inner.solve(layer, states, lambda c: _nearest(inner, c))
        ):
            is_lost |= ~own.decided.reshape(len(states), -1).all(axis=1)
            distance = np.where(own.decided & bool(child.edges), own.value, 0.0)
            far = np.flatnonzero(distance > tolerances.NEGLIGIBLE)
            is_far[far // (len(distance) // len(states))] = True
            if len(far):
                farthest = far[np.argsort(-distance[far])[:_ADDED_AT_ONCE]]
                hull = inner.hulls[inner.places[child][0]]
                hull.add(np.vstack([_corner(hull, own.state[far]), own.state[farthest]]))
        lost.append(states[is_lost])
        states = states[is_far & (~is_lost | (len(layer.parents) > 1))]
    return np.vstack(lost)


def _corner(hull: Hull, states: Array) -> Array:
    """A state from which rays lead to all the given ones, along the axes that have any.

    Among many states that is worth more than dozens of them, if there is a way on from it.
    """
    up, down = ((sign * hull.rays > 0).any(axis=0) for sign in (1, -1))
    return np.where(up, states.min(axis=0), np.where(down, states.max(axis=0), states.mean(axis=0)))


def _nearest(inner: Approximation, node: GraphNode) -> Node:
    """A node whose only cost is the distance of its outgoing state from its hull."""
    own, factor = node.spec.node, inner.graph.factor
    stage, random = replace(own.stage, c=0 * own.stage.c, offset=0), own.outcomes
    factors = random.multiplied(~np.isin(random.kind, (Kind.c, Kind.offset)) * 1.0)
    if not node.edges:
        return Node(stage, factors)
    hull, k = inner.hulls[inner.places[node][0]], inner.places[node][1]
    size, cuts = len(stage.state_out), node.pool.target == FEASIBILITY
    usable = np.where(node.pool.values(hull.states) < np.inf, 0.0, np.inf)
    # With no state to mix, the distance is from 0, and is never 0.
    stage = replace(stage, offset=float(not np.isfinite(usable).any()) / factor)
    axes = np.vstack([hull.rays, np.eye(size), -np.eye(size)])
    slopes = np.append(
        np.where(np.isfinite(hull.slopes[k]), 0.0, np.inf), np.ones(2 * size) / factor
    )
    stage = with_mix(stage, replace(hull, rays=axes), usable, slopes, float(not stage.offset))
    rows = np.zeros((cuts.sum(), len(stage.c)))
    rows[:, stage.state_out] = node.pool.pi[cuts]
    A, b = sp.vstack([stage.A, sp.csr_array(rows)]), np.append(stage.b, -node.pool.nu[cuts])
    return Node(replace(stage, A=A, b=b, sense=np.append(stage.sense, ["<="] * len(rows))), factors)
