"""What workers do with one block. Their plans are claims, which the whole model's LP then checks."""

import time
from dataclasses import replace

from nda.errors import Unreliable
from nda.solvers import solve_with_retries
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, SolveStatus
from nda.solvers.search.diving import dive


def _within(limits: Limits, seconds: float) -> Limits:
    return replace(limits, deadline=min(limits.deadline, time.time() + seconds))


def nearest(backend: Backend, program: Program, limits: Limits) -> Array | None:
    """The solution of the border's MIP."""
    return solve_with_retries(backend(program), replace(limits, gap=0.01)).x


def first_plan(backend: Backend, program: Program, limits: Limits) -> Array | None:
    """A dive's solution or, where it fails, the first that a search finds."""
    try:
        found = dive(backend, program, limits)
    except Unreliable:
        found = solve_with_retries(backend(program), replace(limits, gap=1.0))
    if found.x is None and found.status is SolveStatus.LIMIT:
        found = solve_with_retries(backend(program), replace(limits, gap=1.0))
    return found.x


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
            getattr(model, "expect_one_solve", id)(None)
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
