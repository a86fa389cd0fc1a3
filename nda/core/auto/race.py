"""The extensive form as a rival: each of the two gets time by how its bound advances.

The solver works on the extensive form in a process of its own, which is paused and never restarted.
So with a share of the time it gets as far as it would alone in that time.
"""

import bisect
import contextlib
import logging
import math
import queue
import time

from nda._support import interrupts
from nda.core.auto import tuning
from nda.core.extensive.form import Whole, extensive_size
from nda.core.nested.control import Hook, Step
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.options import leaves_sampling_open
from nda.core.progress import WHOLE
from nda.errors import TimeUp, Unreliable
from nda.executors.background import Background
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job, Unshippable
from nda.solvers import get_backend
from nda.solvers.checks.whole import solve_for_certain, solve_reporting
from nda.solvers.protocol import Limits, Solution, SolveStatus

logger = logging.getLogger("nda")
_MOST_ENTRIES = 10_000_000  # some 2 GB in the solver
_MOST_UNWATCHED = 200_000  # entries of one that may be solved without reports on its progress
_TURN, _NAP, _LINE_EVERY = 0.5, 0.05, 1.0  # seconds


class Race(Hook):
    """Takes turns with the decomposition, also in the middle of an iteration."""

    @staticmethod
    def suits(run: Training) -> bool:
        """Whether an integer problem has an extensive form, and nothing asks for more than a plan."""
        graph, options = run.graph, run.options
        plain = (options.risk, options.precision, options.schedule(), run.surrogate) == (None,) * 4
        exact = leaves_sampling_open(options) and not (graph.is_sampled or graph.is_sample_average)
        return plain and exact and graph.is_integer and extensive_size(run.problem) <= _MOST_ENTRIES

    def __init__(self, run: Training) -> None:
        super().__init__(run)
        self._job: Background | None = None
        self._size, self._is_over, self._said = extensive_size(run.problem), False, -math.inf
        self._bound, self._seconds, self._credit = -math.inf, 0.0, _TURN  # of the extensive form
        self._left = 0.0
        self._own = [(0.0, -math.inf)]  # the decomposition's seconds and bound
        self._clock, self._has_news, self._is_infeasible = time.monotonic(), False, False
        # A run that is limited by iterations alone is meant to repeat exactly.
        if run.options.max_iterations is None or run.options.time_limit is not None:
            run.evaluator.dispatcher.referee = self._referee

    def before_iteration(self, step: Step) -> Step:
        # The caller's own time between two steps is nobody's.
        if self._clock < self._left:
            self._clock += time.monotonic() - self._left
        return step

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        self._left = time.monotonic()

    @property
    def _workers(self) -> int:
        return self.run.evaluator.dispatcher.width()

    def _head_start(self) -> float:
        limit = (self.run.options.time_limit or math.inf) * min(self._workers, 2)
        wanted = tuning.HEAD_START + tuning.HEAD_START_PER_ENTRY * self._size
        return min(wanted, tuning.HEAD_START_SHARE * limit)

    def _share(self) -> float:
        """The share of the time that the extensive form should have now."""
        (now, bound), value = self._own[-1], self.run.bounds.value

        def gap_at(share: float) -> float:
            return value - self._own[bisect.bisect(self._own, (share * now, math.inf)) - 1][1]

        if bound <= self._bound:
            is_far_behind = value - bound > tuning.FAR_BEHIND * (value - self._bound)
            rests = value - bound > tuning.RESTING * gap_at(0.5)
            return 1 - tuning.LOSERS_SHARE if is_far_behind or rests else tuning.USUAL_SHARE
        if value == math.inf and self._seconds > tuning.FIRST_PLAN:
            return tuning.LOSERS_SHARE
        is_far_ahead = tuning.FAR_AHEAD * (value - bound) < value - self._bound < math.inf
        earlier = gap_at(tuning.LONG_MEMORY if is_far_ahead else 0.5)
        converges = value - bound < tuning.CONVERGING * earlier < math.inf
        has_had_its_chance = self._seconds > max(tuning.CHANCE, self._head_start())
        return tuning.LOSERS_SHARE if converges or has_had_its_chance else tuning.USUAL_SHARE

    def _referee(self) -> None:
        """Called while the decomposition works. Returns when that may go on."""
        if self._is_over or (passed := time.monotonic() - self._clock) < _NAP:
            return
        self._own.append((self._own[-1][0] + passed, self.run.bounds.bound))
        try:
            if self._own[-1][0] >= self._head_start() and (self._job or self._start()):
                self._take_turn(passed)
        finally:
            self._clock = time.monotonic()
        if self.run.progress.status is not None:
            raise TimeUp  # which only ends the iteration, as the run has its status

    def _take_turn(self, passed: float) -> None:
        assert self._job is not None
        share, workers = self._share(), self._workers
        if beside := workers > 1 and share > 0.5:  # it takes the place of one worker
            share, self._seconds = 1 / workers, self._seconds + passed
        self._credit += passed * share / (1 - share)
        self._collect(0.0)
        if self._credit >= _TURN:
            self._job.pause(False)
            with self.run.evaluator.dispatcher.paused():
                while self._credit > 0 and self._goes_on():
                    self._credit -= self._work()
        self._job.pause(not beside)
        self._write_history()

    def _goes_on(self) -> bool:
        progress = self.run.progress
        return not (self._is_over or progress.status or time.time() >= progress.deadline)

    def _work(self) -> float:
        started = time.monotonic()
        with interrupts.allowed():
            self._collect(_NAP)
        self._write_history()
        self._seconds += (spent := time.monotonic() - started)
        self.run.evaluator.counters.add(WHOLE, None, 0, spent)
        return spent

    def _given(self) -> tuple:
        options, self._whole = self.run.options, Whole(self.run.scaling, warn=False)
        limits = Limits(options.gap, 0.0, self.run.progress.deadline)
        return get_backend(options.solver), self._whole.program, limits

    def _start(self) -> bool:
        # A start changes the solver's path, for better or worse. So it begins as it would alone.
        try:
            self._job = Background(solve_reporting, *self._given())
        except Unshippable:
            self.run.evaluator.dispatcher.referee = None
        return self._job is not None

    def _collect(self, patience: float) -> None:
        with contextlib.suppress(queue.Empty):
            while self._job is not None and not self._is_over:
                news, patience = self._job.news.get(timeout=patience), 0.0
                if isinstance(news, Solution):
                    self._take(news)
                else:
                    logger.warning("The extensive form is given up (%s).", news)
                    self._is_over = True

    def _take(self, found: Solution) -> None:
        """Give the run a bound and a checked plan of the extensive form."""
        progress, bounds = self.run.progress, self.run.bounds
        before, change = (progress.lower, progress.upper), progress.factor / self._whole.factor
        # The decomposition can say where a problem is infeasible, and so is left to find that.
        self._is_over = found.status is not SolveStatus.LIMIT
        self._bound = max(self._bound, found.bound * change)
        with interrupts.held():
            if found.x is not None and found.objective * change < bounds.value:
                bounds.offer(found.objective * change, self._whole.decisions(found.x))
            progress.lower = max(progress.lower, self._bound)
        self._has_news |= before != (progress.lower, progress.upper)
        self._is_infeasible = found.status is SolveStatus.INFEASIBLE

    def _write_history(self, *, last: bool = False) -> None:
        progress = self.run.progress
        is_due = time.monotonic() > self._said + _LINE_EVERY or progress.gap <= progress.options.gap
        if self._has_news and (last or is_due or self._is_over):
            self._has_news, self._said = False, time.monotonic()
            progress.record(WHOLE, 0, self.run.evaluator.counters)

    def take_over(self, uncut: str) -> bool:
        """The decomposition has no more to give: go on with the extensive form while that pays."""
        run, marks = self.run, [(self._seconds, math.inf)]
        if self._job is None and not self._is_over and self._size <= _MOST_UNWATCHED:
            given = *self._given(), self._whole.start_from(run.bounds.decisions)
            dispatcher = Dispatcher(deadline=run.progress.deadline)
            with contextlib.closing(dispatcher), contextlib.suppress(Unreliable):
                self._take(dispatcher.run([Job(WHOLE, solve_for_certain, given)])[0])
        elif self._job is not None:
            self._job.pause(False)
            worth, patience = tuning.LAST_PATIENCE
            while self._goes_on():
                self._work()
                if run.progress.gap < (1 - worth) * marks[-1][1]:
                    marks.append((self._seconds, run.progress.gap))
                if not run.options.time_limit and self._seconds > 2 * marks[-1][0] + patience:
                    break
        if self._is_infeasible:
            run.bounds.raise_to(math.inf, uncut or "all rows at once")
        self._write_history(last=True)
        if time.time() >= run.progress.deadline:
            raise TimeUp
        return False

    def finish(self) -> None:
        self._collect(0.0)
        self._write_history(last=True)
        self.close()

    def close(self) -> None:
        self._is_over = True
        if self._job is not None:
            self._job.close()
