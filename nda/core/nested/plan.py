"""Following a plan that has been found, on the problem's own outcomes.

The cuts alone may not lead to it: other decisions can tie with the plan's under them, and a plan
from the extensive form owes them nothing.
"""

from collections.abc import Mapping

import numpy as np

from nda._support import tolerances
from nda.core.decisions import Decisions
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers, Ended
from nda.core.nodes import Name
from nda.solvers.protocol import Array


class Plan:
    """Keeps track of each path's row in the plan. A node's rows come in blocks, one for each visit."""

    def __init__(self, graph: Graph, decisions: Mapping[Name, Decisions], paths: int) -> None:
        self._graph, self._decisions, self._paths = graph, decisions, paths
        self._rows, self._blocks = {graph.start: np.zeros(paths, int)}, dict[GraphNode, Array]()

    def hand_on(self, parent: GraphNode, k: int, paths: Array) -> None:
        """Take note that some paths go along a node's edge number `k`."""
        child = parent.children[k]
        if parent in self._rows and child.name in self._decisions:
            blocks = self._blocks.setdefault(child, np.full(self._paths, -1))
            blocks[paths] = self._links(parent, k)[self._rows[parent][paths]]

    def _outgoing(self, node: GraphNode) -> Array:
        if node.name is None:
            return self._graph.given.initial_state[None]
        return self._decisions[node.name].x[:, self._graph.given.nodes[node.name].stage.state_out]

    def _links(self, parent: GraphNode, k: int) -> Array:
        """For each row of a node, the block of a child that follows it."""
        from scipy.spatial import KDTree  # slow to import

        edge, child, first = parent.edges[k], parent.children[k], 0
        own, handed = self._decisions[child.name], self._outgoing(parent)
        handed = handed[:, edge.states[edge.states < handed.shape[1]]]  # without a binary expansion
        states = own.state[:: max(len(np.unique(own.outcome, axis=0)), 1)]
        if all(other.name in (None, *self._decisions) for other, _ in child.parents):
            sizes = [len(self._outgoing(other)) for other, _ in child.parents]
            first = sum(sizes[: [other for _, other in child.parents].index(edge)])
            near = tolerances.INTEGRALITY * (1 + abs(handed))
            if (
                sum(sizes) == len(states)
                and (abs(states[first:][: len(handed)] - handed) <= near).all()
            ):
                return first + np.arange(len(handed))  # a tree, in which equal states do not merge
        return KDTree(states).query(handed)[1] if states.shape[1] else np.zeros(len(handed), int)

    def answers(
        self, node: GraphNode, paths: Array, states: Array, outcomes: Array
    ) -> Answers | None:
        """The plan's decisions for some paths at a node; None if it lacks any of them."""
        if node not in self._blocks or (blocks := self._blocks[node][paths]).min() < 0:
            return None
        own = self._decisions[node.name]
        listed = own.outcome[: max(len(np.unique(own.outcome, axis=0)), 1)]
        place = {tuple(outcome): k for k, outcome in enumerate(listed.tolist())}
        if -1 in (places := [place.get(tuple(outcome), -1) for outcome in outcomes.tolist()]):
            return None
        rows = blocks * len(listed) + places
        self._rows.setdefault(node, np.zeros(self._paths, int))[paths] = rows
        return as_answers(self._graph, node, own.x[rows], own.cost[rows])


def as_answers(graph: Graph, node: GraphNode, x: Array, cost: Array) -> Answers:
    """Decisions and their costs in the user's units, as the engine has them."""
    stage = node.spec.node.stage
    answers = Answers.untried(len(x), len(stage.state_out), 0, len(stage.c))
    answers.x[:, : x.shape[1]] = x / graph.scaling.columns(node.name)
    answers.state = graph.from_user(node, x[:, graph.given.nodes[node.name].stage.state_out])
    answers.x[:, stage.state_out] = answers.state
    answers.ended[:], answers.cost = Ended.SOLVED.value, cost * graph.factor
    return answers
