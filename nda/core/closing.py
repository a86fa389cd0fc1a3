"""The end of a nested run: its closing simulation, and its result."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from nda.core import estimation, resume
from nda.core.diagnosis import check_future_bound
from nda.core.policy import Policy, first_decisions, pinned_first
from nda.core.progress import Status, TimeUp
from nda.core.result import Result, summary_of

if TYPE_CHECKING:
    from nda.core.run import Nested


def simulate(run: "Nested") -> None:
    """Estimate the policy's value, and note its first decisions."""
    run.use_graph(coarse=False, spelled=run.options.precision is not None)
    run.evaluator.limits = replace(run.evaluator.limits, deadline=run.deadline)
    if run.value == math.inf:
        run.decisions = first_decisions(run.graph, run.evaluator)
    if run.graph.risk is None:
        first = pinned_first(run.graph, run.decisions)
        run.estimate = estimation.simulate(run.graph, run.evaluator, run.options, run.rng, first)


def estimate_if_due(run: "Nested") -> None:
    """Simulate, if the run has proven no value for its policy and has not just done so."""
    wanted = run.progress.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED)
    try:
        if run.estimates and wanted and run.estimate is None:
            simulate(run)
    except TimeUp:
        pass
    except KeyboardInterrupt:
        run.progress.status = Status.INTERRUPTED
    if run.options.future_bound is not None and run.estimate is not None:
        check_future_bound(run.graph, run.estimate, run.options.future_bound, run.bound)


def result_of(run: "Nested") -> Result:
    """The result so far, with whatever is not proven labelled in its message."""
    fields: dict[str, Any] = summary_of(run.progress)
    graph, precision, notes = run.graph, run.options.precision, [fields["message"]]
    if run.estimate is not None and math.isfinite(run.estimate.mean):
        fields["objective"] = run.estimate.mean
        notes.append("the objective is a statistical estimate")
    elif run.estimate is not None:
        fields["objective"] = None
        notes.append("the policy has no finite cost on some sampled paths")
    elif run.estimates and graph.risk is None and run.progress.status is Status.TIME_LIMIT:
        notes.append("no time was left to simulate the policy, so there is no estimate")
    if precision is not None:
        notes.append(
            f"all figures are those of an approximation, with states in steps of {precision:g}"
        )
    fields["message"] = "; ".join(filter(None, notes))
    gap, first = run.evaluator.limits.gap, pinned_first(graph, run.decisions)
    return Result(
        **fields,
        counters=run.evaluator.counters,
        decisions=run.decisions,
        estimate=run.estimate,
        sample_bound=run.bound / graph.factor if graph.thinned else None,
        precision=precision,
        _policy=Policy(graph, gap, resume.fingerprint(run), resume.snapshot(run), first),
    )
