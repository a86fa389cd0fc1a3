"""Finishing a run on the extensive form."""

from nda.core.extensive import solve_aside
from nda.core.nested.training import Training
from nda.core.progress import Status


def finish_on_extensive_form(training: Training, uncut: str) -> None:
    """Give a nested run the extensive form's bound and plan, as one more iteration."""
    problem, run, bounds = training.problem, training.progress, training.bounds
    whole, decisions = solve_aside(problem, run.options.solver, run.deadline, run.options.gap)
    change, infeasible = run.factor / whole.factor, whole.status is Status.INFEASIBLE
    bounds.raise_to(whole.lower * change, (uncut or "all rows at once") * infeasible)
    bounds.offer(whole.upper * change, decisions)
    run.record("extensive", 0, training.evaluator.counters)
