"""Ending a run that was given no gap and no limit, once more work stops paying."""

import math
import time

from nda.core.progress import Progress

_LEAST_SECONDS = 120.0
_PAYS = 0.75  # a gap that has shrunk to this share was worth the work
_SMALL_GAP = 0.01
_WAIT_WHEN_SMALL, _WAIT_WHEN_LARGE = 1.6, 4.0  # times as long as the run took until it last paid


class MovingDeadline:
    """Keeps a run's deadline some way beyond the last round that paid.

    One proof can take longer than all before it, so it must be given up in its course.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress, self._gap, self._started = progress, math.inf, time.time()

    def renew(self) -> None:
        """Call this after each round that has tried to prove a bound."""
        progress = self._progress
        if math.isfinite(progress.gap) and progress.gap <= _PAYS * self._gap:
            self._gap = progress.gap
            factor = _WAIT_WHEN_SMALL if progress.gap < _SMALL_GAP else _WAIT_WHEN_LARGE
            allowed = max(factor * (time.time() - self._started), _LEAST_SECONDS)
            progress.give_up_at(
                self._started + allowed,
                "more work had stopped paying, at a proven gap of {gap:.2%}; to go further, ask "
                "for a gap or give a time limit (--gap, --time-limit)",
            )
