"""Where a run stands that cannot visit its tree: the best that simulation can say, and its words."""

import contextlib
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from nda.core.decisions import Distribution, Estimate
from nda.core.nested import estimation, stopping
from nda.core.nested.evaluator import Request
from nda.core.nested.paths import RandomPaths, walk
from nda.core.nested.training import Training
from nda.core.passes import monte_carlo
from nda.errors import TimeUp
from nda.solvers.protocol import Array

_GAP_PATHS, _GAP_SHARE = 50, 0.4  # for the gap's estimate, and the share of the time that it gets
_FEW_PATHS = 16  # on a cycle, for which there must be time
_WIDE_GAP = 0.05  # from which an integer run says what would help


@dataclass
class Standing:
    """The policy's value, the relative gap, and under risk the spread of its cost. All are estimates."""

    estimate: Estimate | None = None
    gap: Estimate | None = None
    distribution: Distribution | None = None
    notes: list[str] = field(default_factory=list)

    def simulate(self, run: Training, request: Request, excess: Array) -> None:
        """Use the time that is left. `excess` has the samples of the run's last test, if it has them."""
        graph, bound, deadline = run.graph, run.bounds.bound, request.limits.deadline
        wanted = estimation.simulation_size(graph, run.options)
        if not _affords_whole_paths(run, request):
            self.notes.append(
                "a path that is cut short would cost too little, so none was followed"
            )
            return
        if run.options.risk is not None:
            wanted = run.options.sampling_settings().simulations or wanted // 4
        elif not len(excess) and run.bounds.proven and not graph.has_integer_recourse:
            early = replace(
                request.limits, deadline=time.time() + _GAP_SHARE * (deadline - time.time())
            )
            count = min(_GAP_PATHS, max(int(wanted / graph.breadth), 2))
            excess = (
                _sample(run, estimation.excess_costs, replace(request, limits=early), count) - bound
            )
        if len(excess) > 1 and math.isfinite(excess.sum()) and bound:
            self.gap = Estimate.of(excess / abs(bound))
        if not len(costs := _sample(run, estimation.path_costs, request, wanted) / graph.factor):
            return
        if run.options.risk is None:
            self.estimate = Estimate.of(costs)
        else:
            self.distribution = Distribution.of(costs, run.problem.maximize)

    def words(self, run: Training) -> list[str]:
        """What can be said, for the result's message."""
        bound, said = run.bounds.bound / run.graph.factor, []
        side = "at most" if run.problem.maximize else "at least"
        if run.bounds.proven and math.isfinite(bound) and not math.isfinite(run.bounds.value):
            said.append(f"the optimum is proven to be {side} {bound:.8g}")
        if (gap := self.gap) is not None:
            interval = f"95% interval {max(gap.low, 0):.2%} to {max(gap.high, 0):.2%}"
            said.append(f"the policy's gap is estimated at {max(gap.mean, 0):.2%} ({interval})")
        if (own := self.distribution) is not None:
            levels = ", ".join(f"{value:.6g}" for value in own.quantiles.values())
            said.append(
                f"on {own.paths:,} paths the policy has a mean of {own.mean:.6g}, quantiles of {levels} at "
                f"5%, 50% and 95%, and a mean of {own.tail_mean:.6g} in the worst 5%, which are "
                "estimates and are not the nested risk"
            )
        if self.estimate is not None:
            is_finite = math.isfinite(self.estimate.mean)
            said.append(
                "the objective is a statistical estimate"
                if is_finite
                else "the policy has no finite cost on some sampled paths"
            )
        distance = self.estimate and min(
            abs(end - bound) for end in (self.estimate.low, self.estimate.high)
        )
        if run.graph.has_integer_recourse and distance and distance > _WIDE_GAP * abs(bound):
            said.append(stopping.integer_advice(run) or "more time would narrow this gap")
        return said + self.notes


def _sample(run: Training, costs: estimation.Costs, request: Request, wanted: int) -> Array:
    """Independent samples: as many as the deadline allows, in growing batches so that it wastes little."""
    totals, growth = np.zeros(0), 10 if request.limits.deadline == math.inf else 1
    rng = run.rng
    if run.options.risk is not None or costs is estimation.excess_costs:
        # These draw apart, so that the estimate and a resumed run get the same paths without them.
        rng = np.random.default_rng([run.options.seed, 4, len(run.progress.history)])
    with contextlib.suppress(TimeUp):
        while len(totals) < wanted:
            count = min(max(growth * len(totals), 4), wanted - len(totals))
            totals = np.append(totals, costs(run.graph, run.evaluator, request, count, rng))
    return totals


def _affords_whole_paths(run: Training, request: Request) -> bool:
    """Whether the time left is enough for some paths around a cycle, to their random ends."""
    if not run.problem.is_cyclic or request.limits.deadline == math.inf:
        return True
    started, trial = time.time(), RandomPaths(4, monte_carlo, run.rng, horizon=10)
    walk(run.graph, run.evaluator, trial, request)
    stages = request.limits.seconds_left / ((time.time() - started) / 10 * _FEW_PATHS / 4)
    # A whole path goes on until its weight is down to 1%, and for one mean lifetime more.
    return stages > 6 * run.graph.total_weight
