"""What workers do with one block. Their plans are claims, which the whole model's LP then checks."""

import time
from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.errors import Unreliable
from nda.solvers import solve_with_retries
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus
from nda.solvers.search.diving import dive

_ROUNDING_GAP, _PATIENCE = 0.002, 10  # and the multiple of the LP's time that a rounding may take
_NEAR = 0.1  # a rounding that costs this share more than the LP is compared with a dive


def _within(limits: Limits, seconds: float) -> Limits:
    return replace(limits, deadline=min(limits.deadline, time.time() + seconds))


def nearest(backend: Backend, program: Program, limits: Limits) -> Array | None:
    """The solution of the border's MIP."""
    return solve_with_retries(backend(program), replace(limits, gap=0.01)).x


def first_plan(
    backend: Backend, program: Program, limits: Limits, rounds: bool
) -> tuple[Array | None, bool]:
    """A solution, and whether it is the LP's best rounding, which is tried first if it `rounds`.

    Otherwise it is a dive's or, where that fails, the first that a search finds.
    """
    rounded, relaxed = Solution(SolveStatus.LIMIT), 0.0
    if rounds:
        rounded, relaxed = _best_rounding(backend, program, limits)
    is_best = rounded.status is SolveStatus.OPTIMAL
    if is_best and rounded.objective - relaxed <= _NEAR * abs(relaxed):
        return rounded.x, True
    try:
        found = dive(backend, program, limits)
    except Unreliable:
        found = Solution(SolveStatus.LIMIT)
    if rounded.x is None and found.x is None and found.status is SolveStatus.LIMIT:
        found = solve_with_retries(backend(program), replace(limits, gap=1.0))
    return (rounded.x, is_best) if rounded.objective < found.objective else (found.x, False)


def _best_rounding(backend: Backend, program: Program, limits: Limits) -> tuple[Solution, float]:
    """The best solution that rounds each integer of the LP's up or down, and the LP's cost."""
    started = time.time()
    relaxed = solve_with_retries(backend(program), limits, relax=True)
    if (x := relaxed.x) is None:
        return Solution(SolveStatus.LIMIT), 0.0
    lb = np.where(program.integer, np.floor(x + tolerances.INTEGRALITY), program.lb)
    ub = np.where(program.integer, np.ceil(x - tolerances.INTEGRALITY), program.ub)
    soon = _within(replace(limits, gap=_ROUNDING_GAP), 1 + _PATIENCE * (time.time() - started))
    return solve_with_retries(backend(replace(program, lb=lb, ub=ub)), soon), relaxed.objective


def better_plan(
    backend: Backend, program: Program, limits: Limits, start: Array, seconds: float, is_near: bool
) -> Array | None:
    """A cheaper solution than `start`, if one is found in time: `is_near` the LP's, or anywhere."""
    limits = _within(limits, seconds)
    try:
        if is_near:
            found = dive(backend, program, limits, start)
        else:
            model = backend(program)
            if hasattr(model, "expect_one_solve"):
                model.expect_one_solve(None)
            found = solve_with_retries(model, limits, start=start)
    except Unreliable:
        return None
    return found.x if found.x is not None and program.c @ found.x < program.c @ start else None


def bound(backend: Backend, program: Program, limits: Limits, seconds: float) -> float:
    """A proven bound on a MIP."""
    try:
        return CheckedModel(backend, program).solve(_within(limits, seconds)).bound
    except Unreliable:
        return float("-inf")
