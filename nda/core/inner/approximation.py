"""Hulls for all nodes, and the backward sweep that gives their states values."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.inner.hull import Hull, far_out, stand_in, with_mix
from nda.core.nested.evaluator import Batch, Request
from nda.core.nested.graph import GraphNode
from nda.core.nested.layers import Layer, layers_of
from nda.core.nested.node.spec import Answers, Ended
from nda.core.nested.training import Training
from nda.core.nodes import Node
from nda.core.stage import Stage
from nda.errors import Unreliable
from nda.solvers.protocol import Array, Limits

_RAY_LENGTH = 1024.0  # long, so that a row's tolerance is nothing against it
_MOST_FOR_CORNERS = 5  # states; with more, a box has too many
_MOST_ORDERED = 2000  # outcomes
# A sweep that does not reach the first stage proves nothing, so its pace is not trusted fully.
_CAUTION, _MEMORY = 1.15, 0.8
_LEAST_SHARE = 0.1  # of the largest hull, which each stage solves even if time is short
_MOST_IMPROVEMENTS = 30  # of the worst-case weights on a cycle


def _cap(sizes: Array, total: float) -> int:
    """The most states for one hull with which all have no more than a total. Small hulls stay whole."""
    caps = np.arange(sizes.max() + 1)
    return int((np.minimum(sizes[:, None], caps).sum(axis=0) <= total).sum()) - 1


class Approximation:
    """`hulls` bound every node's cost-to-go from above; on a cycle, once a sweep has confirmed them."""

    def __init__(self, run: Training) -> None:
        self.run, self.graph, start = run, run.graph, run.graph.start
        self.root = Layer([start], start.children, [e.states for e in start.edges], [slice(None)])
        self.levels = [level for level in layers_of(run.graph, True) if level]
        layers = [self.root, *itertools.chain(*self.levels)]
        self.hulls = {
            own: Hull.empty(len(own.parents), len(own.parents[0].pool.domain.lb)) for own in layers
        }
        self.places = {node: (own, k) for own in layers for k, node in enumerate(own.parents)}
        self.hulls[self.root].add(run.graph.problem.initial_state[None])
        self.leaning: dict[GraphNode, Array] = {}  # the mean risk-adjusted weights on what follows
        self._orders: dict[GraphNode, Array] = {}
        self.has_corners = True  # of every box, with which all outcomes are mostly feasible
        self.first: list[Answers] = []  # the first stage's decisions in the last sweep

    def solve(
        self, layer: Layer, states: Array, form: Callable[[GraphNode], Node]
    ) -> list[Answers]:
        """Every outcome of some `form` of each child, at each of a layer's states."""
        limits = Limits(self.run.options.gap / 10, 0.0, self.run.progress.deadline)
        request, batches = Request("proof", limits, exhaustive=True, keep=layer is self.root), []
        back = []
        for slot, (child, read) in enumerate(zip(layer.children, layer.reads)):
            own = stand_in(child, form(child), slot)
            state_of = np.arange(len(states)).repeat(len(own.outcomes))
            outcomes = np.tile(own.outcomes[order := self._order(child, own)], (len(states), 1))
            back.append((len(order) * np.arange(len(states))[:, None] + order.argsort()).ravel())
            batches.append(Batch(own, states[:, read], state_of, outcomes, request.mode(own)))
        return [
            own[rows]
            for own, rows in zip(self.run.evaluator.solve(batches, request.activity), back)
        ]

    def _order(self, node: GraphNode, own: GraphNode) -> Array:
        """The outcomes, each followed by the nearest one that is left, which takes the fewest pivots."""
        if not 2 < (count := len(own.outcomes)) <= _MOST_ORDERED:
            return np.arange(count)
        if node not in self._orders:
            values, order = node.spec.node.outcomes.values(node.outcomes), [0]
            left = np.arange(1, count)
            values = np.nan_to_num(values, posinf=0, neginf=0)
            while len(left):
                nearest = abs(values[left] - values[order[-1]]).sum(axis=1).argmin()
                order, left = [*order, left[nearest]], np.delete(left, nearest)
            self._orders[node] = np.array(order)
        return self._orders[node]

    def bounded(self, node: GraphNode) -> Node:
        """A node with its hull in place of its cuts. Costs are in the node's own units."""
        own, factor = node.spec.node, self.graph.factor
        if not node.edges:
            return own
        hull, k = self.hulls[self.places[node][0]], self.places[node][1]
        stage = with_mix(own.stage, hull, hull.values[k] / factor, hull.slopes[k] / factor)
        return Node(stage, own.outcomes.multiplied(1.0))

    def _far_out(self, node: GraphNode) -> Node:
        own = far_out(node.spec.node)
        if not node.edges:
            return own
        hull, k = self.hulls[self.places[node][0]], self.places[node][1]
        none, slopes = np.full(len(hull.states), np.inf), hull.slopes[k] / self.graph.factor
        return Node(with_mix(own.stage, hull, none, slopes, 0.0), own.factors)

    def _far_once(self, node: GraphNode) -> Node:
        """As `_far_out`, in the first outcome only."""
        own = self._far_out(node)
        if not own.factors:
            return own
        return Node(own.outcomes.realised(own.stage, own.outcomes.values(node.outcomes[:1])[0]))

    def _costs(self, layer: Layer, states: Array, form: Callable[[GraphNode], Node]) -> Array:
        """By node and state, a bound on the cost-to-go from the checked plans of all that can follow."""
        solved, parts = self.solve(layer, states, form), []
        for child, found in zip(layer.children, solved):
            costs = np.where(
                (found.ended == Ended.SOLVED) | (found.ended == Ended.STOPPED), found.value, np.inf
            )
            shape = len(states), len(child.outcomes)
            parts.append(np.broadcast_to(costs.reshape(len(states), -1), shape))
        table, values = np.hstack(parts), np.zeros((len(layer.parents), len(states)))
        self.first = solved if layer is self.root else self.first
        for node, rows, own in zip(layer.parents, layer.rows, values):
            costs = table[:, rows]
            known = np.isfinite(costs).all(axis=1)
            weights = (
                np.array([node.weigh(row) for row in costs[known]])
                if node.risk
                else node.chance * node.discount
            )
            own[known], own[~known] = (
                (weights * costs[known]).sum(axis=1) if known.any() else 0,
                np.inf,
            )
            if node.risk and known.any() and form == self.bounded:
                self.leaning[node] = weights.mean(axis=0) / node.discount
        return values

    def _reliable_costs(self, layer: Layer, states: Array) -> Array:
        """As `_costs` with the hulls. A state at which an answer fails its check stays unknown."""
        try:
            return self._costs(layer, states, self.bounded)
        except Unreliable:
            if len(states) == 1:
                return np.full((len(layer.parents), 1), np.inf)
            return np.hstack(
                [self._reliable_costs(layer, own) for own in np.array_split(states, 2)]
            )

    def seed(self) -> None:
        """Find the rays along the states' axes, and start from the corners of small boxes."""
        for layer in reversed(
            [own for level in self.levels for own in level] * (1 + self.graph.problem.is_cyclic)
        ):
            hull, domain = self.hulls[layer], layer.parents[0].pool.domain
            axes = _RAY_LENGTH * np.vstack([np.eye(len(domain.lb)), -np.eye(len(domain.lb))])
            one = replace(layer, children=layer.children[:1])  # which mostly shows the dead ends
            if len(axes) and len(axes := axes[self.solve(one, axes, self._far_once)[0].decided]):
                slopes = self._costs(layer, axes, self._far_out) / _RAY_LENGTH
                known = np.isfinite(slopes).any(axis=0)
                hull.rays, hull.slopes = axes[known] / _RAY_LENGTH, slopes[:, known]
            is_bounded = (domain.ub - domain.lb < tolerances.FAR).all()
            if is_bounded and len(domain.lb) <= _MOST_FOR_CORNERS:
                corners = [*itertools.product(*zip(domain.lb, domain.ub))]
                hull.add(np.array(corners).reshape(len(corners), -1))
            else:
                self.has_corners = False

    def guess(self) -> None:
        """Take the cuts' values. A sweep around a cycle needs some to start from, and any will do."""
        for node, (layer, k) in self.places.items():
            values = node.pool.values(self.hulls[layer].states)
            self.hulls[layer].values[k] = np.where(values == -np.inf, 0.0, values)

    def sweep(self, seconds_left: Callable[[], float]) -> float:
        """Give the states new values, last stage first; return a bound on the whole problem.

        When time runs short, the states that were added last go without.
        """
        before = {layer: hull.values.copy() for layer, hull in self.hulls.items()}
        sizes = [[len(self.hulls[layer].states) for layer in level] for level in self.levels]
        least = math.ceil(_LEAST_SHARE * max(itertools.chain(*sizes), default=0))
        pace = 0.0  # seconds for a state
        for k, level in reversed(list(enumerate(self.levels))):
            most, started = None, time.time()
            if pace and not self.graph.problem.is_cyclic:
                affordable = seconds_left() / (_CAUTION * pace)
                most = max(_cap(np.concatenate(sizes[: k + 1]), affordable), least)
            for layer in level:
                hull = self.hulls[layer]
                if len(states := hull.states[:most]):
                    values = self._reliable_costs(layer, states)
                    is_cyclic = self.graph.problem.is_cyclic
                    hull.values[:, :most] = (
                        values if is_cyclic else np.minimum(values, hull.values[:, :most])
                    )
            if done := np.minimum(sizes[k], most or np.inf).sum():
                pace = max((time.time() - started) / done, _MEMORY * pace)
        is_proven = not self.graph.problem.is_cyclic or self._confirm(before)
        for hull in (self.hulls[layer] for level in self.levels for layer in level):
            hull.keep(np.isfinite(hull.values).any(axis=0))
        root = self._costs(self.root, self.hulls[self.root].states, self.bounded)
        return float(root[0, 0]) if is_proven else math.inf

    def _confirm(self, before: dict[Layer, Array]) -> bool:
        """Shift each node's values so that another sweep could not raise any. They are then bounds.

        Where an edge leads back, this sweep has used the old values. The shift carries the greatest
        change of those around the cycle for ever, as in MacQueen's bounds (1966).
        """
        from scipy.sparse.linalg import splu  # slow to import

        graph, size = self.graph, len(self.graph.nodes)
        change = np.zeros(size)
        depth = {n: t for t, level in enumerate(graph.levels) for n in level}
        nodes = [node for node in depth if node.edges]
        for node, (layer, k) in ((node, self.places[node]) for node in nodes):
            old, new = before[layer][k], self.hulls[layer].values[k]
            if any(depth.get(parent, -1) >= depth[node] for parent, _ in node.parents):
                change[node.index] = (new - old)[np.isfinite(old)].max(initial=-np.inf)
        if not np.isfinite(change).all():
            return False
        shift, ends = np.zeros(size), {}
        for node in nodes:
            children = [child for child in node.children for _ in child.outcomes]
            ends[node] = np.array([(c.index, depth[c] <= depth[node]) for c in children]).T
        for _ in range(_MOST_IMPROVEMENTS):
            matrix, own = sp.lil_array((size, size)), np.zeros(size)
            for node, (child, is_back) in ends.items():
                weights = node.weigh(shift[child] + is_back * change[child])
                matrix[[node.index]] = np.bincount(child, weights, size)[None]
                own[node.index] = weights @ (is_back * change[child])
            try:
                solver = splu(sp.csc_matrix(sp.identity(size) - matrix))
            except RuntimeError:  # the worst case never leaves the cycle
                return False
            last, shift = shift, solver.solve(own)
            if not (solver.solve(np.ones(size)) > 0).all():
                return False
            if np.allclose(last, shift, tolerances.NOISE_SHARE, 0):
                for node, (layer, k) in ((node, self.places[node]) for node in nodes):
                    self.hulls[layer].values[k] += shift[node.index]
                return True
        return False

    def errors(self, layer: Layer, states: Array) -> Array:
        """How far the hull is above the cuts at some states. A state without a value yet is taken to
        be as far above them as the best of those that have one."""
        node, hull = layer.parents[len(layer.parents) // 2], self.hulls[layer]
        size = states.shape[1]
        if not size:
            return np.full(len(states), 0.0 if len(hull.states) else np.inf)
        factor, slopes = self.graph.factor, hull.slopes[len(layer.parents) // 2]
        values, below = hull.values[len(layer.parents) // 2], node.pool.values(hull.states)
        known = np.isfinite(values) & np.isfinite(below)
        values = np.where(
            known, values, below + ((values - below)[known].min() if known.any() else 0)
        )
        handing = Stage(np.zeros(size), state_in=range(size), state_out=range(size))
        mix = Node(with_mix(handing, hull, values / factor, slopes / factor))
        probe = stand_in(node, mix, 0)
        incoming: Any = replace(node.pool.domain, integer=np.zeros(size, bool))
        probe.spec = replace(probe.spec, incoming=incoming)
        request = Request("proof", Limits(deadline=self.run.progress.deadline), exhaustive=True)
        given = states, np.arange(len(states)), np.zeros((len(states), 0), np.int32)
        try:
            [found] = self.run.evaluator.solve([Batch(probe, *given, request.mode(probe))], "proof")
        except Unreliable:  # these values only steer, so the states are then chosen without them
            return np.full(len(states), np.inf)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                np.where(found.decided, found.value, np.inf) - node.pool.values(states),
                nan=0.0,
                posinf=np.inf,
            )
