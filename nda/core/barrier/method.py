"""The barrier as a method, for a linear problem whose extensive form can be held."""

import contextlib
import math
from typing import Any

from nda._support.memory import require_memory
from nda.core.barrier import certificates
from nda.core.barrier.solve import InteriorPoint
from nda.core.barrier.vectors import Team
from nda.core.extensive.form import barrier_memory
from nda.core.extensive.whole import Whole
from nda.core.method import Method
from nda.core.nested.snapshot import decisions_from, decisions_state
from nda.core.nodes import Name
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.scaling import Scaling
from nda.errors import InputError, TimeUp
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array

_CHECK_EVERY = 6  # iterations, while the end is far; a check costs a third of one
_NEARLY_FEASIBLE = 1e-4  # of a typical value, from which a plan is sought
_CLEANING = 4  # further iterations, at most, for a clean plan
_CLOSING_SHARE, _MOST_CLOSING = (
    0.1,
    20,
)  # of a time limit, and iterations, for a first plan at the end


class Barrier(Method):
    """Each step is an iteration. Only checked bounds and plans reach the history."""

    name, heeds = "barrier", frozenset({"workers", "executor", "checkpoint", "risk", "prove"})

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.progress, self._problem, options = progress, problem, progress.options
        if whole := [name for name, node in problem.nodes.items() if node.stage.integrality.any()]:
            raise InputError(
                f"the barrier solves linear problems, and stage {whole[0]!r} has integers"
            )
        if options.solver != "highs":
            raise InputError("solver does not apply to the method 'barrier', which calls none")
        require_memory(barrier_memory(problem), "The barrier")
        self._whole = Whole(Scaling(problem), options.risk)
        progress.factor, progress.unit = self._whole.factor, self._whole.unit
        progress.keep_back(_CLOSING_SHARE)
        self._team = Team(options.workers, progress.heed)
        self._cluster = options.executor and Dispatcher(
            1, options.executor, progress.final_deadline
        )
        self._solve: InteriorPoint | None = None
        self._saved: dict[str, Any] | None = None
        self._unclean: Array | None = (
            None  # a plan that closes the gap, while a clean one is sought
        )
        self._count, self._cleanings, self._tried_at = 0, 0, math.inf

    @property
    def duals(self) -> dict[Name, Array] | None:
        """The multipliers that prove the bound."""
        if self._solve is None or self.progress.options.risk is not None:
            return None
        return self._whole.duals(self._solve.duals)

    def step(self) -> bool:
        progress, solve = self.progress, self._solve or self._begin()
        solve.iterate()
        self._count += 1
        is_stuck, allowed = solve.is_stuck, progress.allowed_distance(solve.value)
        is_near = is_stuck or solve.distance <= 2 * allowed
        if is_near or self._count % _CHECK_EVERY == 0:
            progress.prove(solve.prove(), self.name)
        # A point that is far from feasible can have any value, also one below the bound.
        above = solve.value - progress.lower
        is_plausible = above >= -allowed or solve.infeasibility < _NEARLY_FEASIBLE
        if (above <= allowed and is_plausible) or is_stuck:
            self._close_gap(solve, is_last=is_stuck or self._cleanings >= _CLEANING)
        elif solve.infeasibility < _NEARLY_FEASIBLE and solve.distance < self._tried_at / 30:
            self._tried_at = solve.distance
            self._offer(solve.plan())
        progress.record(self.name)
        if is_stuck and progress.status is None:
            self._explain()
        return not is_stuck

    def _begin(self) -> InteriorPoint:
        self._solve = solve = InteriorPoint(self._whole.program, self._team, self._cluster)
        self.progress.prove(solve.bound, self.name)
        if self._saved is not None:
            solve.restore(self._saved)
            self.progress.prove(solve.prove(), self.name)
        return solve

    def _close_gap(self, solve: InteriorPoint, *, is_last: bool) -> None:
        """Offer a clean plan. One that is not waits, unless no more iterations are to be spent."""
        if self._closes(clean := solve.plan(clean=True)):
            return self._offer(clean)
        if self._unclean is None or is_last:
            found = solve.plan()
            self._unclean = found if self._closes(found) else self._unclean
            self._offer(None if self._closes(found) else found)
        self._cleanings += self._unclean is not None
        if is_last:
            self._offer(self._unclean)

    def _closes(self, x: Array | None) -> bool:
        if x is None:
            return False
        value = float(self._whole.program.c @ x)
        return value - self.progress.lower <= self.progress.allowed_distance(value)

    def _offer(self, x: Array | None) -> None:
        if x is not None and (value := float(self._whole.program.c @ x)) < self.progress.upper:
            # A plan that uses a row's tolerance is charged for it.
            self.progress.offer(
                max(value, self.progress.lower), self.name, self._whole.decisions(x)
            )

    def _explain(self) -> None:
        progress, whole = self.progress, self._whole
        progress.note("the barrier ran into numerical trouble; try method='extensive'")
        is_open = progress.upper == math.inf
        if is_open and (y := certificates.contradiction(whole.program, self._team)) is not None:
            return progress.prove_infeasible(
                f"no solution meets {whole.names('row', y) or 'the states'}"
            )
        if (
            progress.lower == -math.inf
            and (x := certificates.ray(whole.program, self._team)) is not None
        ):
            progress.prove_unbounded(
                f"the objective improves without limit along {whole.names('column', x)}"
            )

    def finish(self) -> None:
        """A run that a limit has ended gets its last bound, and a plan if one is near."""
        progress, solve = self.progress, self._solve
        self._offer(self._unclean)
        if solve is None or progress.status not in (
            Status.TIME_LIMIT,
            Status.ITERATION_LIMIT,
            Status.STOPPED,
        ):
            return
        self._saved = solve.snapshot()  # what follows leads away from the optimum
        progress.heed()
        progress.prove(solve.prove(), self.name)
        for _ in range(_MOST_CLOSING):
            if solve.infeasibility < _NEARLY_FEASIBLE and (x := solve.plan()) is not None:
                return self._offer(x)
            if progress.upper < math.inf or solve.is_stuck:
                return
            solve.iterate(for_a_plan=True)

    def fingerprints(self) -> list[str]:
        return [f"barrier:{self._problem.fingerprint()}{self.progress.options.risk or ''}"]

    def state(self) -> dict[str, Any]:
        is_live = self._solve is not None and self.progress.status in (
            None,
            Status.OPTIMAL,
            Status.FAILED,
        )
        point = (
            self._solve.snapshot()
            if self._solve and (is_live or self._saved is None)
            else self._saved
        )
        return {"point": point, "decisions": decisions_state(self._problem, self.progress.plan)}

    def restore(self, state: dict[str, Any]) -> None:
        self.progress.plan = decisions_from(self._problem, state["decisions"])
        if state["point"] is not None:
            self._saved = {name: state["point"][name].astype(float).ravel() for name in "xysz"}
            with contextlib.suppress(TimeUp):
                self._begin()  # a run that had ended needs its duals again

    def close(self) -> None:
        self._team.close()
        if self._cluster:
            self._cluster.close()
