"""The duals behind the cuts of a problem without randomness, and from them the whole problem's.

The duals of a block's last solve are not those: at the optimum each block is degenerate, and its
prices miss the scarcity that pays for capacity. So the duals behind each cut are weighed by that
cut's multiplier in the first stage. They then prove the run's bound on the whole problem.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers, Duals
from nda.core.nodes import Name
from nda.cuts.pool import FEASIBILITY
from nda.solvers.protocol import Array


@dataclass(frozen=True, eq=False)
class _Solve:
    """An LP's duals, and the cut that they make. That of an elastic LP `is_ray`."""

    node: GraphNode
    duals: Duals
    nu: float
    pi: Array
    is_ray: bool


class CutDuals:
    """Sees every solve. A cut that has appeared since the one before comes from the latest ones."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._latest = graph, dict[GraphNode, _Solve]()
        self._origins: dict[tuple[GraphNode, int], list[tuple[float, _Solve]]] = {}
        self._seen = {node: node.pool.size for node in graph.nodes.values()}
        self._best: tuple[float, _Solve | None] = -math.inf, None

    def note(self, solved: list[tuple[GraphNode, Answers]]) -> None:
        """Take in a batch of answers, one for each node."""
        for node, seen in self._seen.items():
            for cut in range(seen, node.pool.size):
                self._origins[node, cut] = self._origin(node, cut)
            self._seen[node] = node.pool.size
        for node, answers in solved:
            if answers.duals is not None and np.isfinite(bound := float(answers.bound[0])):
                self._latest[node] = own = _Solve(
                    node, answers.duals, bound, answers.slope[0], False
                )
                if node is self._graph.levels[0][0] and bound >= self._best[0]:
                    self._best = bound, own
            for ray in answers.infeasibilities:
                if ray.cut is not None and ray.duals is not None:
                    self._latest[node] = _Solve(node, ray.duals, *ray.cut, True)

    def _origin(self, node: GraphNode, cut: int) -> list[tuple[float, _Solve]]:
        """The solves that a cut is a weighted sum of."""
        pool, latest = node.pool, [self._latest.get(child) for child in node.children]
        if (part := pool.target[cut]) != FEASIBILITY:
            starts = [*node.part_starts, len(latest)]
            own = latest[starts[part] : starts[part + 1]] if part >= 0 else []
            return [(1 / pool.weights[part], solve) for solve in own if solve is not None]
        wanted, found = np.append(pool.nu[cut], pool.pi[cut]), []
        for edge, solve in zip(node.edges, latest):
            if solve is not None and solve.is_ray:
                plane = np.zeros(len(wanted))
                plane[0], plane[1 + edge.states] = solve.nu, solve.pi
                scale = abs(wanted).sum() / max(abs(plane).sum(), 1e-300)
                found.append((abs(scale * plane - wanted).sum(), scale, solve))
        return [min(found, key=lambda own: own[0])[1:]] if found else []

    def duals(self) -> dict[Name, Array] | None:
        """Each node's row duals, in the user's sign and units; None if a binding cut is not known."""
        graph, (_, best), found = self._graph, self._best, {}
        if best is None:
            return None
        weights: dict[GraphNode, dict[_Solve, float]] = defaultdict(lambda: defaultdict(float))
        weights[best.node][best] = 1.0
        for node in (node for level in graph.levels for node in level):
            y = np.zeros(len(node.spec.node.stage.b))
            for solve, weight in weights[node].items():
                y[solve.duals.rows] += weight * solve.duals.values
                for cut, multiplier in zip(solve.duals.cuts.tolist(), solve.duals.multipliers):
                    if not self._origins.get((node, cut)):
                        return None
                    for share, origin in self._origins[node, cut]:
                        weights[origin.node][origin] += weight * multiplier * share
            found[node.name] = y * graph.scaling.rows(node.name) / graph.factor
        return found
