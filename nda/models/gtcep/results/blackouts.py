"""Solving again those blocks of a plan whose blackouts may be only the fault of a loose gap."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

import nda
from nda.core.expansion import tasks
from nda.core.method import Method, drive
from nda.core.options import options_of
from nda.core.progress import Progress, Status
from nda.errors import TimeUp
from nda.models.gtcep.case import Array

_SHARE, _LEAST_SECONDS = 0.05, 1.0  # of the run's time that may go into this
_NOISE_MW = 1e-5


def without_needless_blackouts(
    expansion: nda.Expansion, found: nda.ExpansionResult, options: dict[str, Any]
) -> nda.ExpansionResult:
    """The result with the best dispatch that is found soon, wherever it leaves energy unserved."""
    left = (
        math.inf if options.get("time_limit") is None else options["time_limit"]
    ) - found.seconds
    is_open = found.operation is not None and found.gap > 0 and options.get("risk") is None
    if not is_open or left <= 0 or found.status in ("stopped", "interrupted"):
        return found
    given = {name: options[name] for name in ("solver", "cancel") if name in options}
    seconds = min(left, _LEAST_SECONDS + _SHARE * found.seconds)
    method = _Redispatch(
        expansion, found, Progress(options_of(given | {"time_limit": seconds, "gap": 0}))
    )
    return drive(method, method.result)


class _Redispatch(Method):
    name, heeds = "dispatch", frozenset[str]()

    def __init__(self, expansion: nda.Expansion, found: Any, progress: Progress) -> None:
        self.progress, self._expansion, self._found = progress, expansion, found
        self._operation, self._saved = [list(own) for own in found.operation], 0.0

    def step(self) -> bool:
        expansion, progress = self._expansion, self.progress
        known = dict[Any, tuple[Array, float]]()
        for t, period in enumerate(expansion.period):
            for k, x in enumerate(self._operation[t]):
                if progress.is_out_of_time:
                    raise TimeUp
                if (key := (period, k, x.tobytes())) not in known:
                    known[key] = self._better(expansion.periods[period], k, x)
                self._operation[t][k], saved = known[key]
                self._saved += expansion.probability[t] * saved
        return False

    def _better(self, year: Any, block: int, x: Array) -> tuple[Array, float]:
        """A block's best solution at the same state, and what it saves."""
        stage, layout = year.formulate(year.days(block), committed=True, share=1 / year.block_count)
        if all(x[day.unserved].max(initial=0) <= _NOISE_MW for day in layout.days):
            return x, 0.0
        backend = nda.get_backend(self.progress.options.solver)
        limits = nda.Limits(deadline=self.progress.deadline)
        given = year, block, x[stage.state_in], x, backend, limits, 0.5, f"block {block}", ()
        best = tasks.operate(*given).answer
        saved = float(stage.c @ x + stage.offset) - best.objective
        return (np.asarray(best.x), saved) if saved > 0 else (x, 0.0)

    def result(self) -> nda.ExpansionResult:
        """The result so far."""
        found, progress = self._found, self.progress
        status = Status.INTERRUPTED if progress.halt.is_interrupted else found.status
        found = replace(found, seconds=found.seconds + progress.seconds, status=status)
        if self._saved <= 0:
            return found
        progress.prove(found.lower_bound, self.name)
        progress.offer(found.objective - self._saved, self.name)
        figures = {
            name: progress.summary()[name]
            for name in ("objective", "lower_bound", "upper_bound", "gap")
        }
        return replace(found, **figures, operation=self._operation)
