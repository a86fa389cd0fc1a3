"""A first trial state for a wide two-stage problem, from a much smaller one."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nda.core.estimation import solve_mean
from nda.core.nodes import Node
from nda.core.options import Options, Strategy, latin_hypercube
from nda.core.progress import Status
from nda.core.stabilize import TrustRegion
from nda.cuts.selection import Dominance
from nda.solvers.protocol import Limits

if TYPE_CHECKING:
    from nda.core.run import Nested

_MEAN_FROM, _SAMPLE_FROM = 20, 500  # solves per pass
_THINNING = 12
_FINER = 0.1  # of the usual first radius, since this centre is close
_GAP, _MOST_ITERATIONS, _TIME_SHARE = 5e-4, 300, 0.3


def first_region(run: "Nested") -> TrustRegion:
    """A trust region around the solution for a sample of the outcomes, or else for their mean."""
    graph, problem, options = run.graph, run.problem, run.options
    if len(graph.levels) != 2 or graph.sampled or graph.solves_per_pass < _MEAN_FROM:
        return TrustRegion()
    name = problem.levels[0][0]
    if graph.solves_per_pass < _SAMPLE_FROM or any(s.is_integer for s in graph.sites.values()):
        mean = solve_mean(problem, options)
        out = problem.nodes[name].stage.state_out
        return TrustRegion(None if mean is None else mean.decisions[name].x[0, out])
    nodes, rng = {}, np.random.default_rng([options.seed, 3])
    for site in (site for site in graph.levels[1] if len(site.picks) > _THINNING):
        node = site.spec.node
        drawn = latin_hypercube(site.probabilities, len(site.picks) // _THINNING, rng)
        nodes[site.spec.name] = Node(node.stage, [node.outcomes.sample(site.picks[np.sort(drawn)])])
    if not nodes:
        return TrustRegion()
    left = _TIME_SHARE * Limits(deadline=run.progress.deadline).seconds_left
    rough = Options(
        solver=options.solver,
        gap=_GAP,
        time_limit=left if left < math.inf else None,
        max_iterations=_MOST_ITERATIONS,
        risk=options.risk,
        sampling=False,
        strategy=Strategy(selection=Dominance(30)),
    )
    small = type(run)(problem.with_nodes(nodes), rough)
    small.evaluator.counters = run.evaluator.counters
    for site in small.graph.levels[1]:
        site.keeps_x = False  # which lets outcomes share a basis
    try:
        while small.progress.status is None:
            small.progress.step(small)
    finally:
        small.close()
    if small.progress.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return TrustRegion(small.region.centre, _FINER)
