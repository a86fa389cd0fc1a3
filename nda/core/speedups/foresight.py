"""First trial states for sampled passes, from paths that are solved with perfect foresight.

A policy without cuts spends everything at once, and leads to states that no good policy meets.
"""

from dataclasses import dataclass, replace

import numpy as np

from nda.core.extensive.method import solve_aside
from nda.core.nested.control import Hook, Step
from nda.core.nodes import Edge, Name
from nda.core.options import leaves_paths_open
from nda.core.passes import Explorer, SampledPass, monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Status
from nda.solvers.protocol import Array, Backend

_PATHS = 8
_MOST_ENTRIES = 200_000  # of the LP of one path


class Foresight(Hook):
    """Replaces the first sampled pass of a linear run, if its paths end and make small LPs."""

    def before_iteration(self, step: Step) -> Step:
        options, graph, problem = self.run.options, self.run.graph, self.run.graph.given
        if self.run.progress.history or not isinstance(step.forward, SampledPass):
            return step
        is_open = leaves_paths_open(options.sampling_settings())
        asked = options.start or options.forward or not is_open
        linear = graph.binary is None and (step.request.relax == "all" or not graph.is_integer)
        entries = sum(problem.nodes[level[0]].stage.A.nnz for level in problem.levels)
        plain = not (asked or problem.is_cyclic or any(edge.block for edge in problem.edges))
        if linear and plain and len(problem.levels) > 2 and entries <= _MOST_ENTRIES:
            return replace(step, forward=ForesightPass(options.solver, self.run.progress.deadline))
        return step


@dataclass(frozen=True)
class ForesightPass:
    """A `ForwardPass` that solves each sampled path as one LP."""

    solver: str | Backend
    deadline: float

    def trial_states(self, explorer: Explorer) -> dict[Name, list[Array]] | dict[Name, Array]:
        """The states on those paths; if none has an optimum, the policy's own."""
        reached: dict[Name, list[Array]] = {}
        for _ in range(_PATHS):
            path = _drawn(explorer.problem, explorer.rng)
            progress = solve_aside(path, self.solver, self.deadline)
            if progress.status is not Status.OPTIMAL:
                break
            for name, node in path.nodes.items():
                reached.setdefault(name, []).append(progress.plan[name].x[0, node.stage.state_out])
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
