"""A first trial state for a wide two-stage problem, from a much smaller one."""

from collections.abc import Callable
from dataclasses import replace

from nda.core.nested.estimation import solve_mean
from nda.core.nested.graph import Graph
from nda.core.nested.training import Training
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Counters
from nda.core.speedups.trust_region import Stabilizer, TrustRegion
from nda.cuts.selection import Dominance
from nda.solvers.protocol import Array

_MEAN_FROM, _SAMPLE_FROM = 20, 500  # solves per pass, from which each guess pays
_FINER = 0.1  # of the trust region's usual first radius, since a sample's solution is close
_THINNING = 12
_GAP, _MOST_ITERATIONS, _TIME_SHARE = 5e-4, 300, 0.3


class GuessedRegion(Stabilizer):
    """Starts around the solution for the mean or, by `best_state`, for a sample."""

    def __init__(
        self, run: Training, best_state: Callable[[Problem, Options, Counters], Array | None]
    ) -> None:
        super().__init__(run)
        self._best_state = best_state

    def prepare(self) -> None:
        graph, options, first = self.run.graph, self.run.options, self.run.graph.levels[0][0]
        wide = len(graph.levels) == 2 and graph.solves_per_pass >= _MEAN_FROM
        if not (wide and self.suits("all")) or graph.is_sampled:
            return
        if graph.is_integer or graph.solves_per_pass < _SAMPLE_FROM:
            if (mean := solve_mean(graph.given, self.run.progress)) is not None:
                state = mean[1][first.name].x[0, graph.given.nodes[first.name].stage.state_out]
                self.region = TrustRegion(graph.from_user(first, state))
            return
        smaller = _on_a_sample(graph, options, self.run.progress.time_share(_TIME_SHARE))
        if (
            smaller
            and (centre := self._best_state(*smaller, self.run.progress.counters)) is not None
        ):
            self.region = TrustRegion(graph.from_user(first, centre), _FINER)


def _on_a_sample(
    graph: Graph, options: Options, seconds: float | None
) -> tuple[Problem, Options] | None:
    """The problem on a sample of its listed outcomes, and the options to solve that roughly."""
    if (sample := graph.thinned(_THINNING)) is None:
        return None
    return sample, Options(
        solver=options.solver,
        gap=_GAP,
        time_limit=seconds,
        max_iterations=_MOST_ITERATIONS,
        risk=options.risk,
        sampling=False,
        strategy=replace(
            options.strategy,
            stabilize=True,
            extensive=False,
            level_set=False,
            selection=Dominance(30),
            relaxation=None,
            heuristic=None,
        ),
    )
