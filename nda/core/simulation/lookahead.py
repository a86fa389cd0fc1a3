"""Deciding as well as an `optimal` result says, where its cuts alone would not.

A proof needs the cuts to be exact only along one plan, and none at all if the extensive form found
it. So a decision is taken from that plan where it has one, and else from the rest of the tree.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nda._support import tolerances
from nda.core.decisions import Decisions
from nda.core.extensive.form import extensive_size
from nda.core.extensive.method import solve_aside
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers
from nda.core.nested.plan import as_answers
from nda.core.nodes import Edge, Name, Node
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.simulation.variants import nodes_after
from nda.core.stage import Stage
from nda.solvers.protocol import Array, Backend

_MOST_ENTRIES = 200_000  # of the extensive form of what follows a node


@dataclass(eq=False)
class Lookahead:
    """Looks ahead in the trained `problem`. A solve may take `seconds`, or the cuts decide instead."""

    problem: Problem
    plan: Mapping[Name, Decisions]
    solver: str | Backend
    gap: float
    seconds: float
    _too_hard: set[Name] = field(default_factory=set)

    def decide(self, name: Name, stage: Stage, state: Array) -> Array | None:
        """A node's best decision with the data of `stage`; None leaves it to the cuts."""
        if not self.problem.children[name]:
            return None
        if (planned := self._planned(name, stage, state)) is not None:
            return planned
        nodes = {name: Node(stage), **nodes_after(self.problem, name)}
        rest = self._solve(name, nodes, [Edge(None, name)], state)
        return None if rest is None else rest.plan[name].x[0]

    def future_cost(self, name: Name, state: Array) -> float | None:
        """A bound on what follows a node's outgoing state, within the gap."""
        first = [replace(edge, parent=None) for edge in self.problem.children[name]]
        rest = self._solve(name, nodes_after(self.problem, name), first, state) if first else None
        return None if rest is None else rest.lower / rest.factor

    def _planned(self, name: Name, stage: Stage, state: Array) -> Array | None:
        if (own := self.plan.get(name)) is None:
            return None
        node = self.problem.nodes[name]
        rows = np.flatnonzero(np.isclose(own.state, state, 0, tolerances.ROUNDING).all(axis=1))
        if not len(rows):
            return None
        values = node.outcomes.values(own.outcome[rows])
        nearest = abs(values - node.outcomes.entries_of(stage)).sum(axis=1).argmin()
        planned = node.outcomes.realised(node.stage, values[nearest])
        same = all(
            np.array_equal(getattr(planned, k), getattr(stage, k)) for k in ("b", "c", "lb", "ub")
        )
        return own.x[rows[nearest]] if same and not (planned.A != stage.A).nnz else None

    def _solve(
        self, name: Name, nodes: Mapping[Name, Node], first: list[Edge], state: Array
    ) -> Progress | None:
        if name in self._too_hard:
            return None
        edges = first + [edge for own in nodes for edge in self.problem.children[own]]
        rest = Problem(nodes, edges, initial_state=state, maximize=self.problem.maximize)
        if extensive_size(rest) <= _MOST_ENTRIES:
            found = solve_aside(rest, self.solver, time.time() + self.seconds, self.gap)
            if found.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
                return found if found.status is Status.OPTIMAL else None
        self._too_hard.add(name)
        return None

    def answers(
        self, graph: Graph, node: GraphNode, data: Node, states: Array, outcomes: Array
    ) -> Answers | None:
        """Decisions for the engine's states, with outcomes of `data`, which is in the user's units."""
        columns, count = data.stage.state_in, len(data.stage.state_in)
        given = states[:, :count] * graph.scaling.columns(node.name)[columns]
        met = np.hstack([given, outcomes])
        _, first, spread = np.unique(met, axis=0, return_index=True, return_inverse=True)
        decisions, costs = [], []
        for state, values in zip(given[first], data.outcomes.values(outcomes[first])):
            stage = data.outcomes.realised(data.stage, values)
            if (x := self.decide(node.name, stage, state)) is None:
                return None
            decisions.append(x)
            costs.append(stage.c @ x + stage.offset)
        rows = spread.ravel()
        return as_answers(graph, node, np.array(decisions)[rows], np.array(costs)[rows])


@dataclass(frozen=True)
class OnOtherData:
    """A `Guide` that looks ahead from each node of a graph with other data."""

    lookahead: Lookahead
    graph: Graph

    def hand_on(self, parent: GraphNode, k: int, paths: Array) -> None:
        """As a `Guide`. Where a path came from does not matter."""

    def answers(
        self, node: GraphNode, paths: Array, states: Array, outcomes: Array
    ) -> Answers | None:
        """As a `Guide`."""
        data = self.graph.given.nodes[node.name]
        return self.lookahead.answers(self.graph, node, data, states, outcomes)
