"""First trial states for sampled passes, from paths that are solved with perfect foresight.

A policy without cuts spends everything at once, and leads to states that no good policy meets.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nda.core.extensive import solve_whole
from nda.core.nodes import Edge, Name
from nda.core.options import Options
from nda.core.passes import Explorer, monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Status
from nda.solvers.protocol import Array, Backend, Limits

_PATHS = 8
_MOST_ENTRIES = 200_000  # of the LP of one path


@dataclass(frozen=True)
class ForesightPass:
    """A `ForwardPass` that solves each sampled path as one LP."""

    solver: str | Backend
    limits: Limits

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the problem has several stages, and paths that end and make small LPs."""
        entries = sum(problem.nodes[level[0]].stage.A.nnz for level in problem.levels)
        plain = not (problem.is_cyclic or any(edge.block for edge in problem.edges))
        return plain and len(problem.levels) > 2 and entries <= _MOST_ENTRIES

    def trial_states(self, explorer: Explorer) -> dict[Name, list[Array]] | dict[Name, Array]:
        """The states on those paths; if none has an optimum, the policy's own."""
        reached: dict[Name, list[Array]] = {}
        for _ in range(_PATHS):
            path, left = _drawn(explorer.problem, explorer.rng), self.limits.seconds_left
            options = Options(solver=self.solver, time_limit=left if left < math.inf else None)
            progress, decisions = solve_whole(path, options, warn=False)
            if progress.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if progress.status is not Status.OPTIMAL:
                break
            for name, node in path.nodes.items():
                reached.setdefault(name, []).append(decisions[name].x[0, node.stage.state_out])
        return reached or explorer.follow()


def _drawn(problem: Problem, rng: np.random.Generator) -> Problem:
    """One scenario, as an LP."""
    stages, edges, name = {}, [], None
    while following := problem.children[name]:
        edge = following[monte_carlo(np.array([e.probability for e in following]), 1, rng)[0]]
        stage, random = problem.nodes[edge.child].stage, problem.nodes[edge.child].outcomes
        if random.probabilities:
            outcome = np.column_stack([monte_carlo(p, 1, rng) for p in random.probabilities])
            stage = random.realised(stage, random.values(outcome)[0])
        stages[edge.child] = replace(stage, integrality=0) if stage.integrality.any() else stage
        edges.append(Edge(name, edge.child, discount=edge.discount, states=edge.states))
        name = edge.child
    return Problem(stages, edges, initial_state=problem.initial_state, maximize=problem.maximize)
