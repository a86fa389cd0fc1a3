"""Solving one large program, once."""

import contextlib
import functools
import math
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nda._support import tolerances
from nda.errors import Unreliable
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus

_REPORT_EVERY = 0.1  # seconds


def solve_for_certain(
    backend: Backend, program: Program, limits: Limits, start: Array | None, watch: Any = None
) -> Solution:
    """Solve a program, and tell infeasible from unbounded for certain."""
    model, gap = CheckedModel(backend, program), limits.gap
    if hasattr(model.solver, "expect_one_solve"):
        model.solver.expect_one_solve(watch and watch(model))
        gap *= 1 - tolerances.AGREEMENT_SHARE  # any more would send it down another path than alone
    else:  # some measure the gap against the larger of bound and value, and nda against the value
        gap *= 0.999 / (1 + gap)
    limits = replace(limits, gap=gap)
    found = model.solve(limits, start=start)
    if found.status not in (SolveStatus.INFEASIBLE, SolveStatus.UNBOUNDED):
        return replace(found, others=())
    point = CheckedModel(backend, replace(program, c=0 * program.c)).solve(limits)
    if point.x is None:
        undecided = point.status is SolveStatus.UNBOUNDED  # which, without costs, it cannot be
        return Solution(SolveStatus.INFEASIBLE if undecided else point.status)
    # A feasible MIP is unbounded exactly if its LP is, and there the ray is checked.
    relaxed = CheckedModel(backend, program).solve(limits, relax=True)
    if relaxed.status in (SolveStatus.UNBOUNDED, SolveStatus.LIMIT):
        return relaxed
    second = backend(program).solve(limits, attempt=2)  # presolve has misjudged it
    plan = CheckedModel(backend, program).plan(point if second.x is None else second)
    bound = relaxed.bound if second.x is None else second.bound
    return Solution(SolveStatus.OPTIMAL, plan.objective, min(bound, plan.objective), plan.x)


def solve_reporting(
    report: Callable[[tuple[Solution, bool]], None],
    backend: Backend,
    program: Program,
    limits: Limits,
    start: Array | None = None,
) -> tuple[Solution, bool]:
    """As `solve_for_certain`, reporting bounds and checked plans. Each says whether it is the last."""
    checker = functools.cache(lambda: CheckedModel(backend, program))
    due, said = 0.0, -math.inf

    def watch(model: CheckedModel, bound: float, x: Array | None) -> None:
        nonlocal due, said
        if x is not None:
            with contextlib.suppress(Unreliable):
                plan = checker().plan(Solution(SolveStatus.LIMIT, float(program.c @ x), x=x))
                report((Solution(SolveStatus.LIMIT, plan.objective, x=plan.x), False))
        elif said < bound < math.inf and due < time.time() and not model.is_wide:
            # A search that has branched on an inexact answer has bounds on one branch only.
            if (model.lb == program.lb).all() and (model.ub == program.ub).all():
                report((Solution(SolveStatus.LIMIT, bound=bound), False))
            due, said = time.time() + _REPORT_EVERY, bound

    def watcher(model: CheckedModel) -> Callable[..., None]:
        return functools.partial(watch, weakref.proxy(model))  # the model holds its watcher

    return solve_for_certain(backend, program, limits, start, watcher), True
