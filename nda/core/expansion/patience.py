"""Ending a run that was given no gap and no limit, once more work stops paying."""

import math
import time

from nda.core.progress import Progress, Status

_LEAST_SECONDS = 120.0
_PAYS = 0.75  # a gap that has shrunk to this share was worth the work
_SMALL_GAP = 0.01
_WAIT_WHEN_SMALL, _WAIT_WHEN_LARGE = 1.6, 4.0  # times as long as the run took until it last paid


class Patience:
    """Keeps a run's deadline some way beyond the last round that paid."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._gap, self._started = progress, math.inf, time.time()

    def renew(self) -> None:
        """Call this after each round that has tried to prove a bound."""
        progress = self._progress
        if math.isfinite(progress.gap) and progress.gap <= _PAYS * self._gap:
            self._gap = progress.gap
            factor = _WAIT_WHEN_SMALL if progress.gap < _SMALL_GAP else _WAIT_WHEN_LARGE
            allowed = max(factor * (time.time() - self._started), _LEAST_SECONDS)
            progress.deadline = self._started + allowed

    def explain(self) -> None:
        """Say why the run has ended, if it was at this deadline."""
        if (progress := self._progress).status is Status.TIME_LIMIT:
            progress.status = Status.STALLED
            progress.message = (
                f"more work had stopped paying, at a proven gap of {progress.gap:.2%}; to go "
                "further, ask for a gap or give a time limit (--gap, --time-limit)"
            )
