"""Explaining a run that cannot reach its gap."""

import math

from nda.core.evaluator import Evaluator
from nda.core.extensive import extensive_size, solve_whole
from nda.core.graph import Graph
from nda.core.options import Options
from nda.core.passes import Pass
from nda.core.phases import has_exact_family
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.result import Estimate
from nda.errors import InputError

_FAR, _FARTHEST = 1e5, 1e11  # radii of the box on unbounded states
_MOST_CHECKED = 5_000_000  # entries of an extensive form that is built to decide unboundedness


def judge_ray(problem: Problem, evaluator: Evaluator, progress: Progress) -> bool:
    """The cuts are complete within the box on unbounded states: widen it, or prove a ray.

    Returns whether there is a wider box to explore.
    """
    if evaluator.radius >= _FARTHEST:
        return False
    evaluator.radius *= 10
    if (
        evaluator.radius == _FAR
        and progress.options.risk is None
        and extensive_size(problem) <= _MOST_CHECKED
    ):
        left = None if progress.deadline == math.inf else evaluator.limits.seconds_left
        options = Options(solver=progress.options.solver, gap=1.0, time_limit=left)
        status = solve_whole(problem, options).status
        if status is Status.UNBOUNDED:
            progress.upper = -math.inf
            progress.end(status, "the objective improves without limit as the states grow")
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
    return True


def stall_message(graph: Graph, evaluator: Evaluator, options: Options) -> str:
    """Why cuts do not close the gap, and what would help."""
    if evaluator.boxed:
        return (
            f"the objective still improves with states of size {evaluator.radius:g}, so the problem "
            "is probably unbounded; bound its states"
        )
    if graph.sampled and graph.risk is not None:
        return "the bound has stopped moving; under risk a simulation cannot estimate the gap"
    dead_end = (
        evaluator.dead_end and f"no linear cut removes the infeasibility of {evaluator.dead_end}; "
    )
    loose = [
        site.name
        for site in graph.sites.values()
        if site.name is not None and not site.spec.incoming.is_binary
    ]
    if graph.has_integer_recourse and not has_exact_family(options):
        advice = "use cuts='auto' or a pattern with I or L"
        advice += ", and precision=... for continuous states" * bool(loose)
        return f"{dead_end}these cuts cannot close the gap of integer recourse; {advice}"
    if graph.has_integer_recourse and loose:
        return (
            f"{dead_end}linear cuts cannot close the gap at the continuous or unbounded states of "
            f"stage {loose[0]!r}; bound them and pass precision=... to spell them in binary digits, "
            "or solve the extensive form"
        )
    if graph.sampled:
        return "the bound has stopped moving outside the simulation's interval; sample more paths"
    return "no cut separates within the solver's tolerances; ask for a wider gap, or rescale"


def check_future_bound(
    graph: Graph, evidence: Pass | Estimate, given: float, bound: float = -math.inf
) -> None:
    """Refuse the user's bound on future cost if a policy has done better than it."""
    least = given * graph.factor
    if isinstance(evidence, Estimate):
        # Three times the half-width is about six standard errors.
        reach = evidence.mean * graph.factor + 1.5 * abs(
            (evidence.high - evidence.low) * graph.factor
        )
        if reach < bound - 1e-6 * max(abs(bound), 1.0) and not graph.thinned:
            raise InputError(
                f"future_bound={given:g} is not valid: it gives a bound of "
                f"{bound / graph.factor:.9g}, but the policy simulates at {evidence.mean:.9g}"
            )
        return
    for site, trials in evidence.trials.items():
        best = min(trial.future for trial in trials.values())
        if site.name is not None and best < least - 1e-6 * max(abs(least), 1.0):
            raise InputError(
                f"future_bound={given:g} is not valid: what follows stage {site.name!r} can be "
                f"done for {best / graph.factor:.9g}"
            )
