"""The LPs of a large model: its relaxation, and what is left once its integers are fixed."""

import contextlib
import importlib.util
import math
from dataclasses import dataclass, replace

import numpy as np

from nda.core.options import Options
from nda.core.progress import Progress
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution

SMALL = 20_000  # rows and columns, up to which one solver's call is as fast as anything
_NEARLY_FEASIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Relaxed:
    """An LP's checked plan and multipliers. No bound that builds on `bound` may pass `ceiling`."""

    x: Array
    duals: Array
    bound: float
    ceiling: float = math.inf


def has_barrier(options: Options) -> bool:
    """Whether the barrier is installed, and the user has asked for no particular solver."""
    return options.solver == "highs" and importlib.util.find_spec("numba") is not None


def solve_lp(program: Program, progress: Progress, gap: float) -> Relaxed | None:
    """Solve a program without its integrality, to a relative gap; None if no optimum is found."""
    program = replace(program, integer=np.zeros(len(program.c), bool))
    if sum(program.A.shape) > SMALL and has_barrier(progress.options):
        return _by_barrier(program, progress, gap)
    given = get_backend(progress.options.solver), program, Limits(deadline=progress.deadline)
    with contextlib.closing(Dispatcher(deadline=progress.deadline)) as dispatcher:
        [found] = dispatcher.run([Job("the relaxation", _by_solver, given)])
    progress.heed()
    if found.x is None or found.row_duals is None:
        return None
    return Relaxed(found.x, found.row_duals, found.bound)


def _by_solver(backend: Backend, program: Program, limits: Limits) -> Solution:
    return CheckedModel(backend, program).solve(limits)


def _by_barrier(program: Program, progress: Progress, gap: float) -> Relaxed | None:
    from nda.core.barrier.solve import InteriorPoint  # slow to import
    from nda.core.barrier.vectors import Team

    with contextlib.closing(Team(progress.options.workers, progress.heed)) as team:
        solve = InteriorPoint(program, team)
        while True:
            solve.iterate()
            allowed = gap * min(
                abs(solve.value), abs(solve.value - progress.sunk * progress.factor)
            )
            is_close = solve.distance <= allowed and solve.infeasibility < _NEARLY_FEASIBLE
            if is_close or solve.is_stuck:
                x = solve.plan(clean=True)
                x = solve.plan() if x is None else x
                if x is not None and (solve.value - solve.prove() <= 2 * allowed or solve.is_stuck):
                    return Relaxed(x, solve.duals, solve.bound, solve.ceiling)
                if solve.is_stuck:
                    return None
