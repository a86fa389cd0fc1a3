"""The figures that a study of a stochastic program reports beside its optimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from nda.api import evaluate, solve, solve_extensive
from nda.core.decisions import Estimate
from nda.core.method import Method, drive
from nda.core.nodes import Node
from nda.core.options import Sampling, options_of
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.result import Result
from nda.core.simulation.variants import drawn_outcomes, each_scenario, mean_problem, scenario_count
from nda.errors import InputError, NdaError, TimeUp, check_number
from nda.solvers.protocol import Array

_DONE = object()


@dataclass(frozen=True)
class Information:
    """What knowing the future is worth, and what planning for uncertainty is worth.

    `wait_and_see` is the mean optimum of the scenarios, each known in advance. `mean_value` is the
    optimum with all data at their means, and `mean_value_cost` the real objective of that first
    decision, which is infinite if it can become infeasible. `evpi` and `vss` are the distances of
    these two from the `optimum`. `estimates` has an interval for each figure that is statistical.
    A study that was cut short says so in its `status`, and has NaN for the figures that it lacks.
    """

    optimum: float
    wait_and_see: float
    mean_value: float
    mean_value_cost: float
    evpi: float
    vss: float
    estimates: dict[str, Estimate]
    status: Status = Status.OPTIMAL


def value_of_information(
    problem: Problem | Result, *, paths: int = 1000, **options: Any
) -> Information:
    """The wait-and-see value, the mean-value plan's cost, EVPI and VSS, under the options of `solve`.

    `problem` may be a result, which saves solving it; an unfinished one is continued. Of more than
    `paths` scenarios, so many are sampled for the wait-and-see value.

        >>> from nda.models.textbook import newsvendor
        >>> round(value_of_information(newsvendor()).evpi, 2)
        33.33
    """
    check_number("paths", paths, 2, whole=True)
    if refused := [
        name for name in ("risk", "checkpoint", "start") if options.get(name) is not None
    ]:
        raise InputError(
            f"{refused[0]} does not apply: these figures are means, of several problems"
        )
    result = problem if isinstance(problem, Result) else None
    problem = problem.problem if isinstance(problem, Result) else problem
    if not isinstance(problem, Problem) or problem.is_cyclic:
        raise InputError("problem must be an nda.Problem that has an end, or its result")
    if result is not None and result._trained(cuts=False).risk is not None:
        raise InputError("the result is risk-averse, and these figures are means")
    [first, *others] = problem.levels[0]
    if others or problem.nodes[first].outcomes.count > 1:
        raise InputError("the mean-value plan needs a first stage that is not random")
    study = _InformationStudy(problem, result, paths, options)
    return drive(study, study.result)


class _Study(Method):
    """Runs of `solve` as children of one run, whose time limit and `cancel` cover them all."""

    heeds = frozenset[str]()

    def __init__(self, options: dict[str, Any]) -> None:
        self._given = {k: v for k, v in options.items() if k not in ("time_limit", "cancel")}
        self.progress = Progress(options_of({k: options[k] for k in options.keys() - self._given}))
        self._work = self._children()

    def _children(self) -> Iterator[None]:
        """Do the study, pausing after each part."""
        raise NotImplementedError

    def _options(self, share: float, *only: str) -> dict[str, Any]:
        """A child's options, or only those named, with a share of the time that is left."""
        given = {k: v for k, v in self._given.items() if k in only or not only}
        return given | {"time_limit": self.progress.time_share(share)}

    def step(self) -> bool:
        if self.progress.is_out_of_time:
            raise TimeUp
        if next(self._work, _DONE) is _DONE:
            self.progress.end(Status.OPTIMAL)
        return True

    def close(self) -> None:
        self._work = iter(())


class _InformationStudy(_Study):
    name = "value of information"

    def __init__(
        self, problem: Problem, known: Result | None, paths: int, options: dict[str, Any]
    ) -> None:
        super().__init__(options)
        self._problem, self._known, self._paths = problem, known, paths
        self._figures = dict.fromkeys(
            ("optimum", "wait_and_see", "mean_value", "mean_value_cost"), math.nan
        )
        self._estimates: dict[str, Estimate] = {}

    def _children(self) -> Iterator[None]:
        problem = self._problem
        result = self._known
        if result is None or result.status not in ("optimal", "sampled"):
            start = result if result and result._trained(cuts=False).has_cuts else None
            result = solve(problem, start=start, **self._options(1 / 3))
        self._enter("optimum", "the problem", result)
        yield
        mean = solve_extensive(mean_problem(problem), **self._options(1 / 3, "solver", "gap"))
        self._enter("mean_value", "the mean-value problem", mean)
        yield
        if mean.objective is not None:
            plan = evaluate(problem, mean.first_stage, **self._options(1 / 2))
            if plan.status == "infeasible":
                self._figures["mean_value_cost"] = -math.inf if problem.maximize else math.inf
            else:
                self._enter("mean_value_cost", "the mean-value plan", plan)
        yield from self._wait_and_see()

    def _wait_and_see(self) -> Iterator[None]:
        problem, values, chances = self._problem, [], []
        rng = np.random.default_rng([self._given.get("seed", 0), 5])
        drawn = (next(each_scenario(problem, rng)) for _ in range(self._paths))
        is_sampled = scenario_count(problem) > self._paths
        for chance, scenario in drawn if is_sampled else each_scenario(problem, None):
            found = solve_extensive(scenario, **self._options(1.0, "solver", "gap"))
            if math.isnan(value := _value("a scenario", found)):
                raise TimeUp
            values.append(value)
            chances.append(chance)
            if is_sampled and len(values) > 1:
                estimate = self._estimates["wait_and_see"] = Estimate.of(np.array(values))
                self._figures["wait_and_see"] = estimate.mean
            yield
        if not is_sampled:
            self._figures["wait_and_see"] = float(np.dot(values, chances))

    def _enter(self, figure: str, what: str, result: Result) -> None:
        self._figures[figure] = _value(what, result)
        if result.estimate is not None and not math.isnan(self._figures[figure]):
            self._estimates[figure] = result.estimate

    def result(self) -> Information:
        """The figures so far."""
        optimum, foreseen, mean_value, cost = figures = self._figures.values()
        sign, status = -1 if self._problem.maximize else 1, self.progress.summary()["status"]
        if status is Status.OPTIMAL and any(map(math.isnan, figures)):
            status = Status.TIME_LIMIT
        distances = sign * (optimum - foreseen), sign * (cost - optimum)
        return Information(optimum, foreseen, mean_value, cost, *distances, self._estimates, status)


def _value(what: str, result: Result) -> float:
    """A run's optimum or its estimate; NaN if the run ended before its policy was known to be good."""
    if result.status in ("optimal", "sampled") and result.objective is not None:
        return result.objective
    if result.status in ("time_limit", "iteration_limit", "stopped", "interrupted"):
        is_close = (
            result.gap_estimate is not None and result.gap_estimate.high <= Sampling.tolerance
        )
        return result.objective if is_close and result.objective is not None else math.nan
    if result.estimate is not None:
        return math.nan
    raise NdaError(f"the run on {what} ended {result.status}, without its value. {result.message}")


@dataclass(frozen=True)
class OptimalityGap:
    """How far from optimal a first decision is. All of this is statistical.

    With the `confidence`, it loses at most `high`; `mean` estimates that loss, and is biased upward.
    `optimum` is a range for the true optimum, from that limit and the policy's own interval.
    A study that was cut short says so in its `status`, and rests on the replications that it has.
    """

    mean: float
    high: float
    confidence: float
    optimum: tuple[float, float]
    gaps: tuple[float, ...]
    status: Status = Status.OPTIMAL


def optimality_gap(
    result: Result,
    *,
    replications: int = 10,
    outcomes: int = 1000,
    confidence: float = 0.95,
    **options: Any,
) -> OptimalityGap:
    """A confidence interval on the gap of a result's first decision (Mak, Morton and Wood, 1999).

    Each replication draws so many `outcomes` afresh for each node that has more. It solves that
    problem, with the options of `solve`, and compares its bound with the decision's cost on it.
    A `time_limit` is for all replications together. One that it cuts short widens the interval.

        >>> from nda.models.textbook import newsvendor
        >>> round(optimality_gap(solve(newsvendor())).high, 6)
        0.0
    """
    check_number("replications", replications, 2, whole=True)
    check_number("outcomes", outcomes, 1, whole=True)
    check_number("confidence", confidence, 0.5)
    if not isinstance(result, Result) or result.objective is None or confidence >= 1:
        raise InputError("result must be a Result with an objective, and confidence below 1")
    if result._trained(cuts=False).risk is not None or options.get("risk") is not None:
        raise InputError(
            "a sample's risk is no bound on the true risk, so replications cannot bound the gap"
        )
    study = _Replications(result, replications, outcomes, confidence, options)
    return drive(study, study.result)


class _Replications(_Study):
    name = "replications"

    def __init__(
        self, known: Result, count: int, outcomes: int, confidence: float, options: dict[str, Any]
    ) -> None:
        super().__init__(options)
        self._known, self._outcomes, self._confidence = known, outcomes, confidence
        nodes = known.problem.nodes.items()
        self._large = {name: node for name, node in nodes if node.outcomes.count > outcomes}
        self._bounds: list[float] = []  # of the samples, as costs
        self._count, self._gaps = count if self._large else 1, list[float]()

    def _children(self) -> Iterator[None]:
        problem, rng = self._known.problem, np.random.default_rng([self._given.get("seed", 0), 6])
        for remaining in range(self._count, 0, -1):
            drawn = {
                name: Node(
                    node.stage, [node.outcomes.sample(drawn_outcomes(node, self._outcomes, rng))]
                )
                for name, node in self._large.items()
            }
            # The cost comes first: a solve that is cut short still has a bound, but it has no value.
            sample = problem.with_nodes(drawn)
            cost = evaluate(sample, self._known.first_stage, **self._options(1.0))
            best = solve(sample, **self._options(1 / remaining))
            if cost.objective is None and self.progress.is_out_of_time:
                raise TimeUp
            if self.progress.halt.is_set():
                raise TimeUp
            bound = best.upper_bound if problem.maximize else best.lower_bound
            sign = -1 if problem.maximize else 1
            loss = math.inf if cost.objective is None else sign * (cost.objective - bound)
            self._gaps.append(max(loss, 0.0))
            self._bounds.append(sign * bound)
            yield

    def _limit(self, values: Array) -> float:
        """An upper confidence limit on the mean of the replications' values."""
        from scipy.special import stdtrit  # slow to import

        if len(values) < 1 + bool(self._large) or not np.isfinite(values).all():
            return math.inf
        if len(values) == 1:
            return float(values[0])
        quantile = stdtrit(len(values) - 1, self._confidence)
        return float(values.mean() + quantile * values.std(ddof=1) / math.sqrt(len(values)))

    def result(self) -> OptimalityGap:
        """The interval from the replications so far. Fewer than two samples give no limit."""
        known, gaps = self._known, np.array(self._gaps)
        mean, most = float(gaps.mean()) if len(gaps) else math.inf, self._limit(gaps)
        sign, value = -1 if known.problem.maximize else 1, cast(float, known.objective)
        ends = (known.estimate.low, known.estimate.high) if known.estimate else (value, value)
        low, high = sorted(sign * end for end in ends)
        low -= most
        if known.status not in ("optimal", "sampled"):  # its later decisions may be poor too
            low = min(low, -self._limit(-np.array(self._bounds)))
        low = max(low, -known.upper_bound if known.problem.maximize else known.lower_bound)
        optimum = (-high, -low) if known.problem.maximize else (low, high)
        status = Status.OPTIMAL if len(gaps) == self._count else self.progress.summary()["status"]
        return OptimalityGap(mean, most, self._confidence, optimum, tuple(self._gaps), status)
