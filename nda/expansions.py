"""The functions that users call on problems of irreversible investments."""

from typing import Any

import numpy as np

from nda._support import tolerances
from nda.api import checked_options, solve
from nda.core.auto.choice import FOR_EXPANSIONS, choose_for_expansion
from nda.core.expansion import splits
from nda.core.expansion.evaluation import Evaluation
from nda.core.expansion.priced import Priced
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.surrogate import nested_result, nested_run
from nda.core.method import drive
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.result import Summary
from nda.core.stage import numbers
from nda.errors import InputError, check_choice, check_type

_LIMITS = "gap", "time_limit", "max_iterations", "stop"


def solve_expansion(
    expansion: Expansion, *, method: str = "auto", **options: Any
) -> ExpansionResult:
    """Solve a problem of irreversible investments, with the options of `solve`.

    `method` is "priced", "nested" (a stage per period), "master" (a master with blocks) or
    "extensive". "auto" prices, unless an option belongs to nested decomposition alone. Given no
    gap, limit or stopping rule, a priced run ends `stalled` once more work stops paying.
    """
    _check_expansion(expansion)
    check_choice("method", method, FOR_EXPANSIONS)
    progress = Progress(checked_options(options))
    if progress.options.prove:
        raise InputError(
            "prove does not apply to an expansion, as both its bounds are always proven"
        )
    method = choose_for_expansion(progress.options) if method == "auto" else method
    if method == "priced":
        unasked = all(options.get(name) is None for name in _LIMITS)
        priced = Priced(expansion, progress, ends_itself=unasked)
        return drive(priced, priced.result)
    if method == "nested":
        nested = nested_run(expansion, progress)
        return drive(nested, lambda: nested_result(expansion, nested))
    problem = split_expansion(expansion, "master" if method == "master" else "nested")
    limited: Any = options | {"time_limit": progress.time_share()}
    result = solve(problem, method="auto" if method == "master" else method, **limited)
    units = operation = None
    if result.objective is not None and result.estimate is None:
        units, operation = (
            splits.plan_with_master(expansion, result)
            if method == "master"
            else splits.plan_by_period(expansion, result.decisions, merged=False)
        )
    fields = {name: getattr(result, name) for name in Summary.__annotations__}
    return ExpansionResult(**fields, units=units, operation=operation)


def split_expansion(expansion: Expansion, split: str = "nested") -> Problem:
    """An expansion as a problem: a stage per period ("nested"), or a "master" with blocks."""
    _check_expansion(expansion)
    check_choice("split", split, ("nested", "master"))
    return splits.with_master(expansion) if split == "master" else splits.by_period(expansion)


def cost_expansion(expansion: Expansion, units: Any, **options: Any) -> ExpansionResult:
    """Cost a given plan: new units standing, by tree node and asset. The bounds are the plan's."""
    _check_expansion(expansion)
    progress, plan = Progress(checked_options(options)), numbers("units", units)
    fits = plan.shape[-1:] == expansion.max_units.shape
    whole = np.where(expansion.continuous if fits else False, plan, plan.round())
    if len(bad := np.argwhere(abs(plan - whole) > tolerances.INTEGRALITY)):
        raise InputError(f"units{bad[0].tolist()} = {plan[tuple(bad[0])]} is not a whole number")
    evaluation = Evaluation(expansion, whole.astype(expansion.unit_type), progress)
    return drive(evaluation, evaluation.result)


def _check_expansion(expansion: Any) -> None:
    check_type("expansion", expansion, Expansion, "an nda.Expansion")
