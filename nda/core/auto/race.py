"""The extensive form as a rival of the cuts: each of the two gets time by how its bound advances.

The rival is paused and never restarted, so with a share of the time it gets as far as it would alone
in that time. It works in a process, which can be ended at any moment, unless it is tiny.
"""

import bisect
import logging
import math
import time
from typing import Any

from nda.core.auto import tuning
from nda.core.extensive.form import extensive_size
from nda.core.extensive.method import NAP, Extensive
from nda.core.method import Method
from nda.core.options import leaves_sampling_open
from nda.core.progress import WHOLE
from nda.core.rules import Patience
from nda.core.run import Nested
from nda.errors import NdaError, TimeUp, Unreliable
from nda.executors.background import Background, Threaded
from nda.executors.protocol import Unshippable

logger = logging.getLogger("nda")
_MOST_ENTRIES = 10_000_000  # some 2 GB in the solver
_MOST_IN_A_THREAD = 200_000  # entries of a last resort that no process has taken
_TINY_ENTRIES, _TINY_INTEGERS = 20_000, 200
_TURN = 0.5  # seconds


class Race(Method):
    """Runs the nested method, and gives turns to the extensive form, also within an iteration.

    On a linear problem the extensive form is only the last resort of cuts that have stalled.
    """

    name, heeds = Nested.name, Nested.heeds

    @staticmethod
    def suits(nested: Nested) -> bool:
        """Whether the problem has an extensive form, and nothing asks for more than a plan."""
        graph, options = nested.graph, nested.progress.options
        plain = (options.risk, options.precision, options.schedule(), nested.surrogate) == (
            None,
        ) * 4
        exact = leaves_sampling_open(options) and not (graph.is_sampled or graph.is_sample_average)
        wanted = plain and exact and options.strategy.extensive
        return wanted and extensive_size(nested.problem) <= _MOST_ENTRIES

    def __init__(self, nested: Nested) -> None:
        self.nested, self.progress, problem = nested, nested.progress, nested.problem
        self._size = extensive_size(problem)
        integers = sum(
            n * problem.nodes[k].stage.integrality.sum() for k, n in problem.copies().items()
        )
        self._is_tiny = self._size <= _TINY_ENTRIES and integers <= _TINY_INTEGERS
        self._rival: Extensive | None = None
        self._is_over = False
        self._rival_seconds, self._credit = 0.0, _TURN
        self._cuts_log = [(0.0, -math.inf)]  # the decomposition's seconds and bound
        self._clock, self._left = time.monotonic(), 0.0
        # A run that is limited by iterations alone is meant to repeat exactly.
        options = self.progress.options
        if nested.graph.is_integer and (
            options.max_iterations is None or options.time_limit is not None
        ):
            nested.evaluator.dispatcher.referee = self._referee

    @property
    def duals(self) -> Any:
        """Those of the extensive form, if it has solved an LP."""
        return self._rival and self._rival.duals

    def step(self) -> bool:
        if self._clock < self._left:  # the caller's own time between two steps is nobody's
            self._clock += time.monotonic() - self._left
        try:
            goes_on = self.nested.step()
        except Unreliable as error:
            goes_on = False
            self.progress.note(str(error))
        self._left = time.monotonic()
        self.progress.check_gap()
        if not goes_on and self.progress.status is None:
            self._take_over()
        return goes_on

    @property
    def _workers(self) -> int:
        return self.nested.evaluator.dispatcher.width()

    def _head_start(self) -> float:
        limit = (self.progress.options.time_limit or math.inf) * min(self._workers, 2)
        wanted = tuning.HEAD_START + tuning.HEAD_START_PER_ENTRY * self._size
        return min(
            wanted * (tuning.TINY_SHARE if self._is_tiny else 1), tuning.HEAD_START_SHARE * limit
        )

    def _share(self) -> float:
        """The share of the time that the extensive form should have now."""
        (now, bound), value = self._cuts_log[-1], self.progress.upper
        rival_bound = -math.inf if self._rival is None else self._rival.bound

        def gap_at(share: float) -> float:
            return (
                value
                - self._cuts_log[bisect.bisect(self._cuts_log, (share * now, math.inf)) - 1][1]
            )

        if bound <= rival_bound:
            is_far_behind = value - bound > tuning.FAR_BEHIND * (value - rival_bound)
            rests = value - bound > tuning.RESTING * gap_at(0.5)
            return 1 - tuning.LOSERS_SHARE if is_far_behind or rests else tuning.USUAL_SHARE
        if value == math.inf and self._rival_seconds > tuning.FIRST_PLAN:
            return tuning.LOSERS_SHARE
        is_far_ahead = tuning.FAR_AHEAD * (value - bound) < value - rival_bound < math.inf
        earlier = gap_at(tuning.LONG_MEMORY if is_far_ahead else 0.5)
        converges = value - bound < tuning.CONVERGING * earlier < math.inf
        has_had_its_chance = self._rival_seconds > max(tuning.CHANCE, self._head_start())
        return tuning.LOSERS_SHARE if converges or has_had_its_chance else tuning.USUAL_SHARE

    def _referee(self) -> None:
        """Called while the decomposition works. Returns when that may go on."""
        if self._is_over or (passed := time.monotonic() - self._clock) < NAP:
            return
        self._cuts_log.append((self._cuts_log[-1][0] + passed, self.nested.bounds.bound))
        try:
            if self._rival is None and self._cuts_log[-1][0] >= self._head_start():
                # A start changes the solver's path, for better or worse. So it begins as it would alone.
                self._launch(Threaded if self._is_tiny else Background)
            if self._rival is not None:
                self._take_turn(self._rival, passed)
        finally:
            self._clock = time.monotonic()
        if self.progress.status is not None:
            raise TimeUp  # which only ends the iteration, as the run has its status

    def _launch(self, home: type[Background | Threaded], *, warm: bool = False) -> None:
        rival = Extensive(self.nested.scaling, self.progress, warns=False)
        if warm:
            rival.start_from(self.progress.plan)
        try:
            rival.launch(home)
            self._rival = rival
        except Unshippable as error:
            logger.info("The cuts go on without a race, as %s.", error)
            self.nested.evaluator.dispatcher.referee = None

    def _take_turn(self, rival: Extensive, passed: float) -> None:
        share, workers = self._share(), self._workers
        if beside := workers > 1 and share > 0.5:  # it takes the place of one worker
            share, self._rival_seconds = 1 / workers, self._rival_seconds + passed
        self._credit += passed * share / (1 - share)
        self._listen(rival, 0.0)
        if self._credit >= _TURN:
            rival.pause(False)
            with self.nested.evaluator.dispatcher.paused():
                while self._credit > 0 and self._goes_on():
                    self._credit -= self._listen(rival, NAP)
        rival.pause(not beside)

    def _goes_on(self) -> bool:
        return not (self._is_over or self.progress.status or self.progress.is_out_of_time)

    def _listen(self, rival: Extensive, patience: float) -> float:
        """Wait for the rival's news, and return the seconds that this took. Its failure is its own."""
        started = time.monotonic()
        try:
            rival.listen(patience)
        except (NdaError, MemoryError) as error:
            logger.info("The extensive form is given up (%s).", error)
        self._is_over = rival.is_over
        self._rival_seconds += (spent := time.monotonic() - started)
        self.progress.counters.add(WHOLE, None, 0, spent)
        rival.write_history()
        return spent

    def _take_over(self) -> None:
        """The cuts have no more to give: go on with the extensive form while that pays."""
        progress = self.progress
        if self._rival is None:
            self._launch(Threaded if self._size <= _MOST_IN_A_THREAD else Background, warm=True)
        if (rival := self._rival) is None:
            return
        rival.pause(False)
        patience = Patience(*tuning.LAST_PATIENCE)
        while self._goes_on() and (progress.options.time_limit or self._is_tiny or patience.pays()):
            self._listen(rival, NAP)
            patience.note(self._rival_seconds, progress.lower, progress.upper)
        rival.write_history(last=True)

    def finish(self) -> None:
        if self._rival is not None:
            self._listen(self._rival, 0.0)
            self._rival.write_history(last=True)
            self._rival.close()
        self._is_over = True
        self.nested.finish()

    def fingerprints(self) -> list[str]:
        return self.nested.fingerprints()

    def state(self) -> dict[str, Any]:
        return self.nested.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.nested.restore(state)

    def close(self) -> None:
        self._is_over, self.nested.evaluator.dispatcher.referee = True, None
        if self._rival is not None:
            self._rival.close()
        self.nested.close()
