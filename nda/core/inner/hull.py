"""A convex cost-to-go from above: it is at most any mix of its values at some states.

A ray is a direction in which the cost-to-go is proven to rise by at most some slope, from any state.
Rays take the place of a Lipschitz constant, and of the corners of a box with many states.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.nested.graph import GraphNode
from nda.core.nodes import Node
from nda.core.outcomes import Kind, factors_from
from nda.core.stage import Stage
from nda.solvers.protocol import Array


@dataclass(eq=False)
class Hull:
    """The states and rays, as rows, that a layer's nodes share. Each node has a row of `values`
    and of `slopes`, in which inf stands for not known."""

    states: Array
    values: Array
    rays: Array
    slopes: Array

    @classmethod
    def empty(cls, nodes: int, size: int) -> "Hull":
        """One that bounds nothing."""
        return cls(*(np.zeros(shape) for shape in ((0, size), (nodes, 0)) * 2))

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Hull":
        """One from a file, whose arrays must fit each other."""
        hull = cls(**{key: np.array(own, float) for key, own in saved.items()})
        (count, size), (nodes, rays) = hull.states.shape, hull.slopes.shape
        if hull.values.shape != (nodes, count) or hull.rays.shape != (rays, size):
            raise ValueError("the arrays of its upper bound do not fit each other")
        return hull

    def add(self, states: Array) -> None:
        """Take in the states that are new, without values."""
        known = {own.tobytes() for own in self.states}
        new = [
            own for key, own in {s.tobytes(): s for s in states + 0.0}.items() if key not in known
        ]
        self.states = np.vstack([self.states, *new])
        self.values = np.pad(self.values, ((0, 0), (0, len(new))), constant_values=np.inf)

    def keep(self, kept: Any) -> None:
        """Drop the other states."""
        self.states, self.values = self.states[kept], self.values[:, kept]


def with_mix(stage: Stage, hull: Hull, values: Array, slopes: Array, total: float = 1.0) -> Stage:
    """A stage whose outgoing state is a mix of the states with finite `values`, plus some rays."""
    known, usable, size = np.isfinite(values), np.isfinite(slopes), len(stage.state_out)
    # Weights that sum to 1 would multiply a solver's tolerance on them by the size of the states.
    whole = 2.0 ** np.ceil(np.log2(abs(hull.states[known]).max(initial=1.0)) / 2)
    parts = np.block(
        [
            [hull.states[known].T / whole, hull.rays[usable].T],
            [np.ones(known.sum()), np.zeros(usable.sum())],
        ]
    )
    (row, column), count, A = parts.nonzero(), parts.shape[1], stage.A
    rows = (
        np.repeat(np.arange(len(stage.b)), np.diff(A.indptr)),
        len(stage.b) + np.append(np.arange(size), row),
    )
    places = (
        np.concatenate(rows),
        np.concatenate([A.indices, stage.state_out, len(stage.c) + column]),
    )
    entries = np.concatenate([A.data, -np.ones(size), parts[row, column]])
    return Stage(
        np.concatenate([stage.c, values[known] / whole, slopes[usable]]),
        sp.csr_array((entries, places), shape=(len(stage.b) + size + 1, len(stage.c) + count)),
        np.concatenate([stage.b, np.zeros(size), [total * whole]]),
        np.append(stage.sense, ["=="] * (size + 1)),
        lb=np.pad(stage.lb, (0, count)),
        ub=np.append(stage.ub, np.full(count, np.inf)),
        integrality=np.pad(stage.integrality, (0, count)),
        state_in=stage.state_in,
        state_out=stage.state_out,
        offset=stage.offset,
    )


def far_out(node: Node) -> Node:
    """A node as it looks from far away: its right-hand sides and finite bounds are 0."""
    stage, random = node.stage, node.outcomes
    lb, ub = (np.where(np.isinf(own), own, 0) for own in (stage.lb, stage.ub))
    stage = replace(stage, b=0, lb=lb, ub=ub, offset=0)
    if np.isin(random.kind, (Kind.b, Kind.offset)).all():
        return Node(stage)
    kinds = np.split(random.kind, np.cumsum([own.shape[1] for own in random.tables])[:-1])
    tables = [
        np.where(np.isin(kind, (Kind.A, Kind.c)) | np.isinf(own), own, 0)
        for kind, own in zip(kinds, random.tables)
    ]
    return Node(
        stage, factors_from(random.probabilities, tables, random.kind, random.row, random.column)
    )


def stand_in(original: GraphNode, node: Node, slot: int) -> GraphNode:
    """Another program in a node's place, without a future. Those of one `slot` share a solver's."""
    other, none = GraphNode(original.name, original.index), np.zeros(0)
    other.key, other.parents = ("inner", slot), original.parents
    other.has_integers = bool(node.stage.integrality.any())
    other.outcomes = original.outcomes if node.factors else np.zeros((1, 0), np.int32)
    speedups = replace(original.spec.speedups, dual_pool=False, share_models=False)
    other.spec = replace(original.spec, node=node, weights=none, floors=none, speedups=speedups)
    other.connect([], {})
    other.divide(1, none, original.pool.domain)
    return other
