"""The extensive form as a method: one solver's search, followed as it goes."""

import contextlib
import math
import queue
import time
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.extensive.blame import why_infeasible, why_unbounded
from nda.core.extensive.whole import Whole
from nda.core.method import Method, drive
from nda.core.nodes import Name
from nda.core.options import Options
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.core.progress import WHOLE, Progress
from nda.core.scaling import Scaling
from nda.errors import SolverError, TimeUp, Unreliable
from nda.executors.background import Background, Threaded
from nda.executors.dispatch import GRACE, Dispatcher, with_grace
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.checks.whole import solve_reporting
from nda.solvers.protocol import Array, Backend, Limits, Solution, SolveStatus

NAP, _LINE_EVERY = 0.05, 1.0  # seconds


class Extensive(Method):
    """Solves a whole tree as one program. `start` is a plan of it, in the user's units.

    It `explains` where a problem without an optimum is at fault, which takes another solve.
    """

    name = "extensive"
    heeds = frozenset({"workers", "checkpoint", "risk", "prove"})

    def __init__(
        self,
        scaling: Scaling,
        progress: Progress,
        start: Array | None = None,
        *,
        explains: bool = True,
        warns: bool = True,
    ) -> None:
        self.progress, self._problem, self._explains = progress, scaling.given, explains
        self.whole = Whole(scaling, progress.options.risk, warn=warns)
        self.bound = -math.inf  # the solver's own, in the run's units
        self.duals: dict[Name, Array] | None = None  # of an LP that has been solved
        self.is_over = False
        self._job: Background | Threaded | None = None
        self._x = None if start is None else np.append(start, 1.0)[: len(self.whole.units)]
        self._has_news, self._said, self._give_up = False, -math.inf, math.inf

    @classmethod
    def alone(cls, problem: Problem, progress: Progress, *given: Any, **more: Any) -> "Extensive":
        """One that has the run to itself, and so chooses its units of cost."""
        method = cls(Scaling(problem), progress, *given, **more)
        progress.factor, progress.unit = method.whole.factor, method.whole.unit
        return method

    def start_from(self, plan: Any) -> None:
        """Hand the solver a plan by node, if that covers the whole tree."""
        if (x := self.whole.start_from(plan)) is not None:
            self._x = x * self.whole.units

    def launch(self, home: type[Background | Threaded], threads: int = 1) -> None:
        """Set the solver going, in a process or a thread."""
        options, deadline = self.progress.options, self.progress.deadline
        start = None if self._x is None else self._x / self.whole.units
        limits, self._give_up = Limits(options.gap, 0.0, deadline, threads), with_grace(deadline)
        backend, self._said = get_backend(options.solver), time.monotonic()
        self._job = home(solve_reporting, backend, self.whole.program, limits, start)

    def pause(self, paused: bool) -> None:
        """Take the processor from the solver, or give it back."""
        if self._job is not None:
            self._job.pause(paused)

    def step(self) -> bool:
        """Follow the solver until it has a line for the history."""
        progress, started = self.progress, time.perf_counter()
        if self._job is None:
            self.launch(Threaded, progress.options.workers)
        while not (self.is_over or self._is_line_due()):
            if progress.halt.is_set() or time.time() > self._give_up:
                return False
            self.listen(NAP)
        progress.counters.add(WHOLE, None, int(self.is_over), time.perf_counter() - started)
        self.write_history(last=True)
        return not self.is_over

    def listen(self, patience: float) -> None:
        """Take in what the solver has found, waiting so many seconds for the first of it."""
        with contextlib.suppress(queue.Empty):
            while self._job is not None and not self.is_over:
                news, patience = self._job.news.get(timeout=patience), 0.0
                if isinstance(news, BaseException):
                    self.is_over = True
                    if isinstance(news, Unreliable):
                        raise Unreliable(f"the extensive form cannot be solved reliably: {news}")
                    raise news
                self._take(*news)

    def _take(self, found: Solution, is_last: bool) -> None:
        progress, whole, self.is_over = self.progress, self.whole, is_last
        before, change = (progress.lower, progress.upper), progress.factor / whole.factor
        if found.status is SolveStatus.FAILED:
            raise SolverError(
                "the solver failed on the extensive form, also when retried", whole.stage
            )
        if found.status is SolveStatus.INFEASIBLE:
            progress.prove_infeasible(self._cause(why_infeasible))
        elif found.status is SolveStatus.UNBOUNDED:
            progress.prove_unbounded(self._cause(why_unbounded))
        self.bound = max(self.bound, found.bound * change)
        progress.prove(self.bound, WHOLE)
        if found.x is not None and found.objective * change < progress.upper:
            self._x = found.x * whole.units
            progress.offer(found.objective * change, WHOLE, whole.decisions(found.x))
        if found.row_duals is not None and progress.options.risk is None:
            self.duals = whole.duals(found.row_duals)
        if found.status is SolveStatus.OPTIMAL:
            progress.note("the solver's answer does not prove a gap this small")
        self._has_news |= before != (progress.lower, progress.upper)

    def _cause(self, explain: Any) -> str:
        if not self._explains:
            return ""
        deadline = self.progress.deadline
        given = self.whole, get_backend(self.progress.options.solver), Limits(deadline=deadline)
        dispatcher = Dispatcher(deadline=deadline)
        with contextlib.closing(dispatcher), contextlib.suppress(TimeUp):
            return dispatcher.run([Job("the search for the fault", explain, given)])[0]
        return "no time was left to say where"

    def _is_line_due(self) -> bool:
        progress = self.progress
        is_late = time.monotonic() > self._said + _LINE_EVERY
        return self._has_news and (is_late or self.is_over or progress.gap <= progress.options.gap)

    def write_history(self, *, last: bool = False) -> None:
        """Record what has changed, unless a line has only just been written."""
        if self._is_line_due() or (last and self._has_news):
            self._has_news, self._said = False, time.monotonic()
            self.progress.record(WHOLE)

    def finish(self) -> None:
        """A solver in a thread that has been cut short may still hand in what it has."""
        self.listen(0.0)
        self.close()
        if isinstance(self._job, Threaded) and self.progress.is_out_of_time:
            self.listen(GRACE if self.progress.halt.is_set() else 0.0)
        self.write_history(last=True)

    def close(self) -> None:
        if self._job is not None:
            self._job.close()

    def fingerprints(self) -> list[str]:
        return [f"extensive:{self._problem.fingerprint()}{self.progress.options.risk or ''}"]

    def state(self) -> dict[str, Any]:
        """A search tree cannot be saved, but its plan and its bound can."""
        progress = self.progress
        return {
            "value": progress.upper,
            "bound": progress.lower,
            "factor": progress.factor,
            "x": self._x,
        }

    def restore(self, state: dict[str, Any]) -> None:
        progress, units = self.progress, self.whole.units
        factor = state.get("factor") or _unrecorded_factor(self._problem, self.whole.lift)
        value, bound = (
            saved_number(state, n) * progress.factor / factor for n in ("value", "bound")
        )
        progress.prove(bound if bound < math.inf else -math.inf, WHOLE)
        if state["x"] is not None:
            self._x = state["x"][: len(units)].reshape(len(units))
            progress.plan = self.whole.decisions(self._x / units)
            progress.offer(value, WHOLE)


def solve_aside(
    problem: Problem,
    solver: str | Backend,
    deadline: float,
    gap: float = 1e-4,
    start: Array | None = None,
    *,
    explains: bool = False,
) -> Progress:
    """Solve an extensive form as a child of the present run."""
    left = None if deadline == math.inf else Limits(deadline=deadline).seconds_left
    progress = Progress(Options(solver=solver, gap=gap, time_limit=left))
    drive(Extensive.alone(problem, progress, start, explains=explains, warns=False), lambda: None)
    return progress


def _unrecorded_factor(problem: Problem, lift: float) -> float:
    """What release 0.1 multiplied costs by. Its checkpoints hold values in those units."""
    nodes = problem.nodes.values()
    sizes = abs(np.concatenate([c for n in nodes for c in n.outcomes.extremes(n.stage, Kind.c)]))
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    typical = max(min(math.exp(np.log(sizes).mean()), 100 * sizes.min()), 1e-7 * sizes.max())
    return (-lift if problem.maximize else lift) / 2.0 ** round(math.log2(typical))
