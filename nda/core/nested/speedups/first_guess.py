"""A first trial state for a wide two-stage problem, from a much smaller one."""

import math
from collections.abc import Mapping

import numpy as np

from nda.core.nodes import Name, Node
from nda.core.options import Options, Strategy
from nda.core.passes import latin_hypercube
from nda.core.problem import Problem
from nda.cuts.selection import Dominance
from nda.solvers.protocol import Array

MEAN_FROM, SAMPLE_FROM = 20, 500  # solves per pass, from which each guess pays
FINER = 0.1  # of the trust region's usual first radius, since a sample's solution is close
_THINNING = 12
_GAP, _MOST_ITERATIONS, _TIME_SHARE = 5e-4, 300, 0.3


def smaller_problem(
    problem: Problem, listed: Mapping[Name, tuple[Array, Array]], options: Options, seconds: float
) -> tuple[Problem, Options] | None:
    """The problem on a sample of the `listed` outcomes, and the options to solve that roughly."""
    nodes, rng = {}, np.random.default_rng([options.seed, 3])
    for name, (outcomes, probabilities) in listed.items():
        if len(outcomes) > _THINNING:
            drawn = np.sort(latin_hypercube(probabilities, len(outcomes) // _THINNING, rng))
            node = problem.nodes[name]
            nodes[name] = Node(node.stage, [node.outcomes.sample(outcomes[drawn])])
    if not nodes:
        return None
    return problem.with_nodes(nodes), Options(
        solver=options.solver,
        gap=_GAP,
        time_limit=_TIME_SHARE * seconds if seconds < math.inf else None,
        max_iterations=_MOST_ITERATIONS,
        risk=options.risk,
        sampling=False,
        strategy=Strategy(selection=Dominance(30)),
    )
