"""The pricing method's last resort: the extensive form, started from the best plan."""

import math

import numpy as np

from nda.core.expansion import splits
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.protocol import Expansion
from nda.core.extensive.form import MOST_ENTRIES, extensive_size, solve_aside
from nda.core.progress import Counters, Progress, Status


def solve_rest(
    expansion: Expansion, ledger: Ledger, progress: Progress, counters: Counters
) -> None:
    """Close whatever gap prices leave, and end the run."""
    problem, given = splits.by_period(expansion), progress.options
    if extensive_size(problem) > MOST_ENTRIES:
        return progress.end(Status.STALLED, "prices leave a gap, and the whole tree is too large")
    parts = [splits.blocks_of(expansion, k) for k in range(len(expansion.periods))]
    plan, start = ledger.plan(), None
    if plan is not None:
        decisions = splits.decisions_by_period(expansion, plan, parts)
        start = np.concatenate([decisions[name].x.ravel() for name in problem.nodes])
    whole, decisions = solve_aside(problem, given.solver, progress.deadline, given.gap, start)
    counters.add("whole", None, 1, whole.seconds)
    if decisions:
        ledger.adopt(splits.plan_by_period(expansion, decisions, merged=False))
    lower, upper = whole.bounds
    progress.lower = max(progress.lower, lower)
    progress.upper = min(ledger.value, math.inf if decisions else upper)
    progress.check_gap()
    ended = whole.status if whole.status is not Status.OPTIMAL else None
    progress.end(ended or Status.STALLED, whole.message)
