"""What workers do for the planning methods. Costs go in and come out in the model's own units."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nda.core.expansion.protocol import Period
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.errors import SolverError
from nda.solvers import solve_with_retries
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus
from nda.solvers.search.diving import dive

_AS_CLOSE, _UNNOTICED = 1.2, 1e-4  # times a block's gap at another state, and a share of its cost


@dataclass(frozen=True, eq=False)
class Done:
    """A task's answer, and the solves and seconds that the back end spent on it."""

    answer: Any
    solves: int
    seconds: float


class WarmRelaxation:
    """A period's relaxation, kept on a worker to cost states one after another."""

    def __init__(self, backend: Backend, _: object) -> None:
        self._backend = backend

    def update(self, stage: Stage) -> None:
        """Switch to another relaxation."""
        self._stage, self._scale = stage, scale_of(stage.c)
        self._model = self._backend(replace(stage.program(), c=stage.c / self._scale))

    def cost(self, states: Array, limits: Limits) -> Done:
        """The cost at each state (inf if infeasible), and its slope there."""
        values, slopes = np.full(len(states), np.inf), np.zeros(states.shape)
        copies, started = self._stage.state_in, time.perf_counter()
        for k, state in enumerate(states):
            self._model.set_bounds(copies, state, state)
            found = solve_with_retries(self._model, limits, relax=True)
            if found.column_duals is not None:
                values[k], slopes[k] = found.objective, found.column_duals[copies]
        answer = values * self._scale + self._stage.offset, slopes * self._scale
        return Done(answer, len(states), time.perf_counter() - started)


def solve_at(
    stage: Stage, state: Array, backend: Backend, limits: Limits, seconds: float = np.inf
) -> Done:
    """A checked solve of a stage at one state, for at most so many seconds."""
    started, scale = time.perf_counter(), scale_of(stage.c)
    program = replace(_confined(stage, stage.state_in, state).program(), c=stage.c / scale)
    deadline = min(limits.deadline, time.time() + seconds)
    found = CheckedModel(backend, program).solve(Limits(0.0, limits.absolute_gap / scale, deadline))
    value, bound = (number * scale + stage.offset for number in (found.objective, found.bound))
    y, d = (
        None if duals is None else duals * scale for duals in (found.row_duals, found.column_duals)
    )
    return Done(Solution(found.status, value, bound, None, y, d), 1, time.perf_counter() - started)


def probe(period: Period, state: Array, backend: Backend) -> Done:
    """`Period.probe`, timed."""
    timed = _Timed(backend)
    return Done(period.probe(state, timed), timed.solves, timed.seconds)


class _Timed:
    """A back end that keeps count of the time that its models' solves take."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.solves, self.seconds = backend, 0, 0.0

    def __call__(self, program: Program) -> Any:
        self._model = self._backend(program)
        return self

    def __getattr__(self, name: str) -> object:
        return getattr(self._model, name)

    def solve(self, *args: Any, **options: Any) -> Solution:
        started = time.perf_counter()
        solution = self._model.solve(*args, **options)
        self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        return solution


def solve_deciding(
    stage: Stage, backend: Backend, limits: Limits, share: float, label: str
) -> Solution:
    """Solve a period with its state free, by the MIP solver."""
    return _solve(stage, backend, limits, share, label, None, ())


def operate(
    period: Period,
    block: int,
    state: Array,
    start: Array | None,
    backend: Backend,
    limits: Limits,
    share: float,
    label: str,
    steps: Collection[str],
    near: Solution | None = None,
) -> Done:
    """Solve one block at a state, by the `steps` of `_solve`. `near` solves it at another state."""
    stage = period.block(block)
    started, stage = time.perf_counter(), _confined(stage, stage.state_in, state)
    found = _solve(stage, backend, limits, share, label, start, steps, near)
    if found.status is SolveStatus.LIMIT and found.x is None:  # without it the plan has no cost
        found = _solve(stage, backend, replace(limits, gap=0.5), 1.0, label, None, ())
    return Done(replace(found, others=()), 1, time.perf_counter() - started)


def _confined(stage: Stage, columns: Array, state: Array) -> Stage:
    lb, ub = stage.lb.copy(), stage.ub.copy()
    lb[columns] = ub[columns] = state
    return replace(stage, lb=lb, ub=ub, state_in=())


def _solve(
    stage: Stage,
    backend: Backend,
    limits: Limits,
    share: float,
    label: str,
    start: Array | None = None,
    steps: Collection[str] = ("round", "polish"),
    near: Solution | None = None,
) -> Solution:
    """Dive by `steps`; then, unless that met the gap, branch for `share` of the time left.

    If the integers of `near` are about as close to the LP's bound here as they were at home, the
    change of state has not reached this block, and they are kept without a dive.
    """
    found, scale = Solution(SolveStatus.LIMIT), scale_of(stage.c)
    program = replace(stage.program(), c=stage.c / scale)
    cutoff = (limits.cutoff - stage.offset) / scale
    limits = replace(limits, absolute_gap=limits.absolute_gap / scale, cutoff=cutoff)
    model = CheckedModel(backend, program)
    if "round" in steps and limits.seconds_left > 0:
        enough = np.inf
        if near is not None and (found := _checked(model, near)).x is not None:
            enough = found.objective - _AS_CLOSE * (near.objective - near.bound) / scale
            enough -= _UNNOTICED * abs(found.objective)
        dived = dive(backend, program, limits, enough=enough)
        steps = () if dived.bound >= enough else steps
        best = min(found, _checked(model, dived), key=lambda each: each.objective)
        found, start = replace(best, bound=dived.bound), best.x
    if "polish" in steps and start is not None and limits.seconds_left > 0:
        polished = _checked(model, dive(backend, program, limits, start))
        found = found if polished.x is None else polished
    met = found.x is not None and found.objective - found.bound <= limits.gap * abs(found.objective)
    if not met and share > 0 and limits.seconds_left > 0:
        sooner = replace(limits, deadline=time.time() + min(share, 1.0) * limits.seconds_left)
        start = start if found.x is None else found.x
        branched = model.solve(sooner, start=start)
        bound = max(found.bound, branched.bound)
        found = replace(found if found.objective < branched.objective else branched, bound=bound)
    if found.status is SolveStatus.FAILED:
        raise SolverError(f"the solver failed on {label}, also when retried", stage)
    value, bound = (number * scale + stage.offset for number in (found.objective, found.bound))
    return replace(found, objective=value, bound=min(bound, value))


def _checked(model: CheckedModel, dived: Solution) -> Solution:
    """A dive's answer with its integers rounded, and its rows and cost checked."""
    if dived.x is None:
        return Solution(SolveStatus.LIMIT)  # only the checked solve that follows may say infeasible
    plan = model.plan(dived)
    return Solution(SolveStatus.LIMIT, plan.objective, dived.bound, plan.x)


def solve_lp(backend: Backend, program: Program, deadline: float) -> Done:
    """Solve one of the coordinating LPs."""
    started = time.perf_counter()
    found = CheckedModel(backend, program).solve(Limits(deadline=deadline))
    return Done(found, 1, time.perf_counter() - started)
