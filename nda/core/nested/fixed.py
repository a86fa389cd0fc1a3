"""The controller that repeats the user's choices, and stops when they gain nothing more."""

import math
import time
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda._support.archive import saved_number
from nda.core.nested import estimation, loop, stopping
from nda.core.nested.backward import Cutting
from nda.core.nested.bounds import PREPARED
from nda.core.nested.control import Step
from nda.core.nested.evaluator import Request
from nda.core.nested.node.spec import LAST_RADIUS
from nda.core.nested.node.speedups.dual_pool import outcomes_to_solve
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.nested.tree import first_decisions, visit_all
from nda.core.passes import ForwardPass, FullPass, SampledPass
from nda.core.progress import WHOLE, Iteration, Status
from nda.cuts.protocol import CutFamily, CutSelection, Round, exact_at, is_tangent
from nda.cuts.selection import Dominance
from nda.solvers.protocol import Limits

_HURRIED_GAP = 0.05  # for the solves of a first plan, when time is running out
_MEMORY, _SAMPLE_MEMORY = 600, 30  # trial states at which a cut may earn its place
_PATHS_REMEMBERED = 8  # on a cycle, in mean lifetimes


@dataclass(frozen=True)
class Phase:
    """A schedule, and how its iterations are run. Checkpoints keep its name.

    A `preparatory` phase only prepares the next, and may end early. A `tight` one solves exactly.
    `relaxed` uses a relaxation of the problem, and `binary` the states' binary expansion.
    """

    name: str
    schedule: Any
    sampled: bool = False
    preparatory: bool = False
    tight: bool = False
    relaxed: bool = False
    binary: bool = False


class Fixed:
    """A `Controller`. It owns the phases that are left, and what has happened in the present one."""

    def __init__(self, run: Training, phases: list[Phase]) -> None:
        self.run: Training = weakref.proxy(run)  # which holds its controller
        self.test = stopping.PolicyTest(self.run)
        self.phases, self.start = phases, 0  # where the present one begins in the history
        self.bounds: list[float] = []  # after each of the phase's iterations
        self.last, self.is_spent = IterationRecord(), False
        self.last_resort: Callable[[], bool] | None = None  # if it is true, the last phase goes on
        self._is_resumed = False
        self._exact = 0  # backward passes in a row that solved every outcome

    @property
    def phase(self) -> Phase:
        """The present phase."""
        return self.phases[0]

    def next_step(self) -> Step | None:
        """Ask the phase's schedule, and move on to the next phase when it is done."""
        while (chosen := self._next_round()) is None:
            if not self._leave_phase():
                return None
        self.run.use(relaxed=self.phase.relaxed, binary=self.phase.binary)
        request, cutting = self.request(chosen.relax), self._cutting(chosen.family)
        forward = self.run.options.forward or self._forward(request, cutting)
        opens, self._is_resumed = self._is_resumed or not self.bounds, False
        return Step(self.phase.name, opens, forward, request, cutting)

    def _next_round(self) -> Round | None:
        return self.phase.schedule.next_round(self._history())

    def _history(self) -> list[Iteration]:
        """The phase's own iterations, without the lines that a hook has written in between."""
        return [line for line in self.run.progress.history[self.start :] if line.family != WHOLE]

    def request(self, relax: str = "none") -> Request:
        """How to solve nodes now. Gaps are powers of ten, so that cached answers last."""
        run, steps = self.run, 2 if self.phase.relaxed else 1
        gap = 0.0 if self.phase.tight else min(self._inner_gap() / len(run.graph.levels), 0.1)
        gap = 10 ** (math.floor(steps * math.log10(gap)) / steps) if gap > tolerances.NOISE else 0.0
        return Request("forward", Limits(gap, 0.0, run.progress.deadline), relax, run.radius)

    def _inner_gap(self) -> float:
        return self.run.options.gap / 4

    def _forward(self, request: Request, cutting: Cutting) -> ForwardPass:
        sampling = self.run.options.sampling_settings()
        paths = SampledPass(sampling.paths or 1, sampling.sampler)
        return paths if self.phase.sampled else FullPass()

    def _cutting(self, family: CutFamily) -> Cutting:
        run, solved = self.run, None
        if self.phase.sampled and is_tangent(family) and run.graph.has_dual_pools:
            solved = outcomes_to_solve(self._rise / self._settling_rise)
            if solved and run.graph.is_broad and self.phase.preparatory:
                solved = math.isqrt(int(run.graph.breadth)) // 2
        on_cells = "cells" in exact_at(family)
        shared = run.options.strategy.share_cuts and not on_cells
        return Cutting(family, shared, solved, self._selection(_MEMORY), aimed=on_cells)

    def _selection(self, memory: int) -> CutSelection | None:
        """The user's selection or, where passes go on for long, one by dominance."""
        graph, asked = self.run.graph, self.run.options.strategy.selection
        if graph.given.is_cyclic:  # one path comes to a node many times, and all of them count
            memory += int(_PATHS_REMEMBERED * graph.total_weight / len(graph.levels))
        if asked is True or (asked is None and (graph.is_sampled or graph.is_sample_average)):
            return Dominance(memory if graph.is_sampled else _SAMPLE_MEMORY)
        return asked or None

    @property
    def _rise(self) -> float:
        return math.inf if self.phase.preparatory else stopping.recent_rise(self.bounds)

    @property
    def _settling_rise(self) -> float:
        return stopping.settling_rise(self.run.options.gap, self.run.evaluator.work)

    def review(self, step: Step, record: IterationRecord) -> bool:
        """As a `Controller`."""
        run, self.last = self.run, record
        self.bounds.append(run.bounds.bound)
        self._exact = 0 if step.cutting.solved else self._exact + 1
        if not run.graph.is_sampled and run.progress.status is None:
            self._seek_plan(step.request)
        stalled = self._has_stalled(record)
        if not (stalled and record.boxed and run.radius < LAST_RADIUS):
            return stalled
        stopping.widen_box(run)  # the cuts are complete within it
        return False

    def _has_stalled(self, record: IterationRecord) -> bool:
        run, phase = self.run, self.phase
        if record.tree is None and phase.preparatory:
            return stopping.recent_rise(self.bounds, stopping.WINDOW // 2) <= PREPARED
        if record.tree is None:  # the bound has stopped moving, even with all outcomes solved
            return self._exact >= stopping.WINDOW // 2 and self._rise <= self._settling_rise
        if phase.relaxed and run.surrogate and run.surrogate.relaxation() is not run.graph.given:
            return False
        if not record.cuts:
            return not record.confined
        early = phase.preparatory or phase.relaxed
        return early and run.bounds.is_within(PREPARED, record.tree.value)

    def _seek_plan(self, request: Request) -> None:
        """Cost the policy if the run might end without a plan."""
        progress, options = self.run.progress, self.run.options
        last = progress.iterations + 1 == options.max_iterations
        late = options.time_limit and progress.deadline - time.time() < 0.7 * options.time_limit
        if self.run.bounds.value == math.inf and (last or late):
            gap = max(request.limits.gap, _HURRIED_GAP if late else 0.0)
            self._cost_policy(replace(request, limits=replace(request.limits, gap=gap)))

    def _cost_policy(self, request: Request) -> None:
        run, request = self.run, replace(request, relax="none")
        if run.surrogate is None:
            run.use(relaxed=False, binary=self.phase.binary or run.options.precision is not None)
        loop.upper_bound(run, visit_all(run.on(request, self.last)), request)

    def _leave_phase(self, *, given_up: bool = False) -> bool:
        """Move on from a phase whose schedule is done; return whether there is another to go to."""
        run, again = self.run, False
        is_last = len(self.phases) == 1 or (given_up and self.phases[1].tight)
        if is_last and run.graph.is_sampled and run.options.risk is None and not run.options.prove:
            if self.test.passes(self.policy_request(run.progress.deadline)):
                run.progress.end(Status.SAMPLED, self.test.message())
            again = self.test.has_cut or (not given_up and stopping.is_learning(run, self.bounds))
        if run.progress.status is None and is_last and not again and self.last_resort:
            again = self.last_resort()
            run.progress.check_gap()
        if run.progress.status is not None:
            return False
        if is_last and not again:
            self.is_spent = True
            run.progress.note(stopping.stall_message(run, self.last, given_up))
            return False
        if not again:
            self.phases.pop(0)
        self.start = len(run.progress.history)
        self.bounds = []
        return True

    def policy_request(self, deadline: float) -> Request:
        """Turn to the problem itself, and say how to follow the policy on it."""
        run = self.run
        run.use(relaxed=False, binary=run.options.precision is not None)
        run.graph.select(self._selection(_MEMORY))
        limits = replace(self.request().limits, deadline=deadline)
        request = Request("simulation", limits, radius=run.radius, exhaustive=True)
        if run.bounds.value == math.inf:
            run.progress.plan = first_decisions(run.graph, run.evaluator, request)
        return replace(request, boxes=estimation.pinned_first(run.graph, run.bounds.decisions))

    def snapshot(self) -> dict[str, Any]:
        """The controller's entries in a checkpoint."""
        # A run that had nothing left to try starts its phases anew, since the options may differ.
        is_over = self.is_spent or self.run.progress.status is Status.SAMPLED
        return {
            "phase": None if is_over else self.phase.name,
            "phase_start": self.start,
            "phase_bounds": np.array(self.bounds),
            "exact_passes": self._exact,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue a checkpoint's phase, if this run has it too."""
        self.start = len(self.run.progress.history)
        if saved["phase"] in (names := [phase.name for phase in self.phases]):
            self.phases = self.phases[names.index(saved["phase"]) :]
            self.start = int(saved_number(saved, "phase_start"))
            self.bounds = np.asarray(saved.get("phase_bounds", []), float).ravel().tolist()
            self._exact = int(saved.get("exact_passes", 0))
            self._is_resumed = True
