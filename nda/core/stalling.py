"""When a phase of a nested run has given what it can, and what happens then."""

import math
from typing import TYPE_CHECKING

from nda.core.closing import simulate
from nda.core.diagnosis import judge_ray, stall_message
from nda.core.passes import Pass
from nda.core.phases import Phase
from nda.core.progress import Status

if TYPE_CHECKING:
    from nda.core.run import Nested

_ROUGH_GAP = 1e-3  # at which a preparing phase has done its part
_RESTING = 20  # sampled iterations, at least, over which a bound must rest


def has_stalled(run: "Nested", phase: Phase, found: Pass, moved: bool) -> bool:
    """Whether more iterations like the last one would gain nothing."""
    bounds = run.phase_bounds
    if phase.sampled:
        window = _RESTING // 2 if phase.rough else max(_RESTING, len(bounds) // 4)
        gap = _ROUGH_GAP if phase.rough else run.options.gap
        stalled = len(bounds) > window and _at_rest(bounds[-1 - window :], gap)
    else:
        stalled = not moved or (phase.rough and run.is_within(_ROUGH_GAP, found.value))
    if stalled and run.evaluator.boxed and run.progress.status is None:
        return not judge_ray(run.problem, run.evaluator, run.progress)
    return stalled


def leave_phase(run: "Nested") -> bool:
    """Move on from a phase whose schedule is done, or end the run; return whether it goes on."""
    phase, is_last = run.phases[0], len(run.phases) == 1
    if phase.sampled and not phase.rough and run.graph.risk is None:
        simulate(run)
        if _is_within_interval(run):
            run.progress.end(Status.SAMPLED)
            return False
        if is_last and _is_learning(run):
            return True  # the phase runs again
    if is_last:
        run.progress.end(Status.STALLED, stall_message(run.graph, run.evaluator, run.options))
        return False
    run.phases.pop(0)
    return True


def _is_within_interval(run: "Nested") -> bool:
    if (estimate := run.estimate) is None or not math.isfinite(estimate.mean):
        return False
    low = min(estimate.low * run.graph.factor, estimate.high * run.graph.factor)
    return run.is_within(run.options.gap + 1e-9, low)


def _is_learning(run: "Nested") -> bool:
    if run.graph.has_integer_recourse:  # where cuts can go on for ever, to no avail
        return not _at_rest(run.phase_bounds, run.options.gap)
    return any(line.cuts_added for line in run.progress.history[-_RESTING:])


def _at_rest(bounds: list[float], gap: float) -> bool:
    first, last = (bounds[0], bounds[-1]) if bounds else (0.0, 0.0)
    return first == last or last - first <= max(gap, 1e-9) * abs(last)
