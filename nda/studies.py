"""The figures that a study of a stochastic program reports beside its optimum."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nda.api import evaluate, solve, solve_extensive
from nda.core.decisions import Estimate
from nda.core.nodes import Edge, Name, Node
from nda.core.outcomes import same_layout
from nda.core.passes import latin_hypercube, monte_carlo
from nda.core.problem import Problem
from nda.core.result import Result
from nda.core.stage import Stage
from nda.errors import InputError, NdaError, check_number


@dataclass(frozen=True)
class Information:
    """What knowing the future is worth, and what planning for uncertainty is worth.

    `wait_and_see` is the mean optimum of the scenarios, each known in advance. `mean_value` is the
    optimum with all data at their means, and `mean_value_cost` the real objective of that first
    decision, which is infinite if it can become infeasible. `evpi` and `vss` are the distances of
    these two from the `optimum`. `estimates` has an interval for each figure that is statistical.
    """

    optimum: float
    wait_and_see: float
    mean_value: float
    mean_value_cost: float
    evpi: float
    vss: float
    estimates: dict[str, Estimate]


def value_of_information(
    problem: Problem | Result, *, paths: int = 1000, **options: Any
) -> Information:
    """The wait-and-see value, the mean-value plan's cost, EVPI and VSS, under the options of `solve`.

    `problem` may be a result, which saves solving it. Of more than `paths` scenarios, so many are
    sampled for the wait-and-see value.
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
    result, sign = result or solve(problem, **options), -1 if problem.maximize else 1
    optimum, whole = (
        _value("the problem", result),
        {k: options[k] for k in ("solver", "gap") if k in options},
    )
    is_sampled, rng = _count(problem) > paths, np.random.default_rng([options.get("seed", 0), 5])
    scenarios = (
        [next(_scenarios(problem, rng)) for _ in range(paths)]
        if is_sampled
        else list(_scenarios(problem, None))
    )
    values = np.array([_value("a scenario", solve_extensive(own, **whole)) for _, own in scenarios])
    known = float(values.mean() if is_sampled else values @ [chance for chance, _ in scenarios])
    mean = solve_extensive(_mean_problem(problem), **whole)
    mean_value, plan = (
        _value("the mean-value problem", mean),
        evaluate(problem, mean.first_stage, **options),
    )
    cost = sign * math.inf if plan.status == "infeasible" else _value("the mean-value plan", plan)
    estimates = {"optimum": result.estimate, "mean_value_cost": plan.estimate}
    estimates["wait_and_see"] = Estimate.of(values) if is_sampled else None
    figures = optimum, known, mean_value, cost, sign * (optimum - known), sign * (cost - optimum)
    return Information(*figures, {name: own for name, own in estimates.items() if own})


def _value(what: str, result: Result) -> float:
    if (
        result.status not in ("optimal", "sampled") and result.estimate is None
    ) or result.objective is None:
        raise NdaError(
            f"the run on {what} ended {result.status}, without its value. {result.message}"
        )
    return result.objective


def _like(problem: Problem, nodes: Any, edges: Any) -> Problem:
    return Problem(nodes, edges, initial_state=problem.initial_state, maximize=problem.maximize)


def _lotteries(problem: Problem, name: Name | None) -> list[list[Edge]]:
    """The choices after a node: one among its alternatives, and one of each block alone."""
    alternatives = [edge for edge in problem.children[name] if not edge.block]
    return [alternatives] * bool(alternatives) + [[e] for e in problem.children[name] if e.block]


def _count(problem: Problem) -> int:
    counts: dict[Any, int] = {}
    for name in reversed(problem.children):
        choices = (
            sum(problem.nodes[e.child].outcomes.count * counts[e.child] for e in own)
            for own in _lotteries(problem, name)
        )
        counts[name] = math.prod(choices)
    return counts[None]


def _scenarios(
    problem: Problem, rng: np.random.Generator | None
) -> Iterator[tuple[float, Problem]]:
    """Every scenario with its probability or, with `rng`, one at random."""
    stack: list[Any] = [(1.0, [], [], [(None, own) for own in _lotteries(problem, None)])]
    while stack:
        chance, stages, edges, pending = stack.pop()
        if not pending:
            yield chance, _like(problem, dict(enumerate(stages)), edges)
            continue
        (parent, choices), key = pending[0], len(stages)
        if rng is not None:
            choices = [choices[monte_carlo(np.array([e.probability for e in choices]), 1, rng)[0]]]
        for edge in choices:
            node, step = (
                problem.nodes[edge.child],
                replace(edge, parent=parent, child=key, probability=1.0),
            )
            rest = [(key, own) for own in _lotteries(problem, edge.child)] + pending[1:]
            outcomes, shares = (_drawn(node, 1, rng), [1.0]) if rng else node.outcomes.support()
            for values, share in zip(node.outcomes.values(outcomes), shares):
                stage = node.outcomes.realised(node.stage, values)
                stack.append(
                    (chance * edge.probability * share, [*stages, stage], [*edges, step], rest)
                )


def _drawn(node: Node, count: int, rng: np.random.Generator) -> Any:
    drawn = [latin_hypercube(own, count, rng) for own in node.outcomes.probabilities]
    return np.column_stack([np.zeros((count, 0), int), *drawn])


def _mean_problem(problem: Problem) -> Problem:
    """Every outcome at its mean, and the alternative nodes of a stage merged into one."""
    stages = {
        name: node.outcomes.realised(node.stage, node.outcomes.mean())
        for name, node in problem.nodes.items()
    }
    if all(len(own) == 1 for name in problem.children for own in _lotteries(problem, name)):
        return _like(problem, stages, problem.edges)
    reach: dict[Any, float] = {None: 1.0}
    merged, edges = dict[int, Stage](), []
    while steps := [
        (p * e.probability, e) for name, p in reach.items() for e in problem.children[name]
    ]:
        chances, own, key = [p for p, _ in steps], [stages[e.child] for _, e in steps], len(merged)
        if not math.isclose(sum(chances), 1) or not all(
            same_layout(own[0], other) for other in own
        ):
            raise InputError(
                f"the nodes of stage {key} differ in their rows or columns, and have no mean"
            )
        names = "c", "A", "b", "lb", "ub", "offset"
        means: Any = {
            n: sum(p * getattr(stage, n) for p, stage in zip(chances, own)) for n in names
        }
        merged[key], reach = replace(own[0], **means), {}
        discount = sum(p * edge.discount for p, edge in steps)
        edges.append(
            Edge(key - 1 if key else None, key, discount=discount, states=steps[0][1].states)
        )
        for chance, edge in steps:
            reach[edge.child] = reach.get(edge.child, 0.0) + chance
    return _like(problem, merged, edges)


@dataclass(frozen=True)
class OptimalityGap:
    """How far from optimal a first decision is. All of this is statistical.

    With the `confidence`, it loses at most `high`; `mean` estimates that loss, and is biased upward.
    `optimum` is a range for the true optimum, from that limit and the policy's own interval.
    """

    mean: float
    high: float
    confidence: float
    optimum: tuple[float, float]
    gaps: tuple[float, ...]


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
    """
    from scipy.special import stdtrit  # slow to import

    check_number("replications", replications, 2, whole=True)
    check_number("outcomes", outcomes, 1, whole=True)
    check_number("confidence", confidence, 0.5)
    if not isinstance(result, Result) or result.objective is None or confidence >= 1:
        raise InputError("result must be a Result with an objective, and confidence below 1")
    problem, sign = result.problem, -1 if result.problem.maximize else 1
    if result._trained(cuts=False).risk is not None or options.get("risk") is not None:
        raise InputError(
            "a sample's risk is no bound on the true risk, so replications cannot bound the gap"
        )
    rng, gaps = np.random.default_rng([options.get("seed", 0), 6]), []
    large = {name: node for name, node in problem.nodes.items() if node.outcomes.count > outcomes}
    if (seconds := options.pop("time_limit", None)) is not None:
        check_number("time_limit", seconds, 0)
    started = time.perf_counter()

    def within(parts: int) -> dict[str, Any]:
        """The options, with one of so many parts of the time that is left."""
        left = None if seconds is None else max(seconds - (time.perf_counter() - started), 0)
        return options | {"time_limit": left and left / parts}

    for remaining in range(replications if large else 1, 0, -1):
        drawn = {
            n: Node(own.stage, [own.outcomes.sample(_drawn(own, outcomes, rng))])
            for n, own in large.items()
        }
        # The cost comes first: a solve that is cut short still has a bound, but it has no value.
        cost = evaluate(sample := problem.with_nodes(drawn), result.first_stage, **within(1))
        best = cost if cost.status == "interrupted" else solve(sample, **within(remaining))
        if "interrupted" in (best.status, cost.status):
            raise KeyboardInterrupt
        value = sign * math.inf if cost.objective is None else cost.objective
        gaps.append(sign * (value - (best.upper_bound if problem.maximize else best.lower_bound)))
    mean, is_spread = float(np.mean(gaps)), len(gaps) > 1 and np.isfinite(gaps).all()
    error = (
        stdtrit(len(gaps) - 1, confidence) * np.std(gaps, ddof=1) / len(gaps) ** 0.5
        if is_spread
        else 0.0
    )
    low, high = (
        (result.estimate.low, result.estimate.high) if result.estimate else (result.objective,) * 2
    )
    most = mean + float(error)
    optimum = (low, high + most) if problem.maximize else (low - most, high)
    return OptimalityGap(mean, most, confidence, optimum, tuple(gaps))
