"""The pricing method's last resort: the extensive form, started from the best plan."""

import math

import numpy as np

from nda.core.evaluator import Counters
from nda.core.extensive import MOST_ENTRIES, extensive_size, solve_whole
from nda.core.irreversible import splits
from nda.core.irreversible.costing import Ledger
from nda.core.irreversible.protocol import Expansion
from nda.core.options import Options
from nda.core.progress import Progress, Status
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus


def solve_rest(
    expansion: Expansion, ledger: Ledger, progress: Progress, counters: Counters
) -> None:
    """Close whatever gap prices leave, and end the run."""
    problem, given = splits.by_period(expansion), progress.options
    if extensive_size(problem) > MOST_ENTRIES:
        return progress.end(Status.STALLED, "prices leave a gap, and the whole tree is too large")
    left = None if given.time_limit is None else Limits(deadline=progress.deadline).seconds_left
    options = Options(solver=given.solver, gap=given.gap, time_limit=left)
    parts = [splits.blocks_of(expansion, k) for k in range(len(expansion.periods))]
    plan, start = ledger.plan(), None
    if plan is not None:
        states = expansion.state(plan[0])
        before = np.where(expansion.parent[:, None] >= 0, states[expansion.parent], 0)
        pieces: list[Array] = []
        for t, period in enumerate(expansion.period):
            pieces += [splits.gathered(states[t], parts[period], plan[1][t]), before[t]]
        start = np.concatenate(pieces)
    result = solve_whole(problem, options, start)
    counters.add("whole", None, 1, result.seconds)
    if result.objective is not None:
        units, operation = splits.plan_by_period(expansion, result, merged=False)
        for period, standing, solutions in zip(expansion.period.tolist(), units, operation):
            for block, part, x in zip(ledger.blocks(period, standing), parts[period], solutions):
                value = float(part.c @ x + part.offset)
                ledger.enter(block, Solution(SolveStatus.OPTIMAL, value, -math.inf, x))
        for each in (units, ledger.best):
            if each is not None:
                ledger.offer(each)
    progress.lower = max(progress.lower, result.lower_bound)
    progress.upper = min(ledger.value, result.upper_bound if result.objective is None else math.inf)
    progress.check_gap()
    progress.end(Status.STALLED if result.status is Status.OPTIMAL else result.status)
