"""The pricing method's last resort: the extensive form, started from the best plan."""

import numpy as np

from nda.core.expansion import splits
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.protocol import Expansion
from nda.core.extensive.form import MOST_ENTRIES, extensive_size
from nda.core.extensive.method import solve_aside
from nda.core.progress import WHOLE, Progress, Status


def solve_rest(expansion: Expansion, ledger: Ledger, progress: Progress) -> None:
    """Close whatever gap prices leave, in a child run."""
    problem, given = splits.by_period(expansion), progress.options
    if extensive_size(problem) > MOST_ENTRIES:
        return progress.note("prices leave a gap, and the whole tree is too large")
    parts = [splits.blocks_of(expansion, k) for k in range(len(expansion.periods))]
    plan, start = ledger.plan(), None
    if plan is not None:
        decisions = splits.decisions_by_period(expansion, plan, parts)
        start = np.concatenate([decisions[name].x.ravel() for name in problem.nodes])
    whole = solve_aside(problem, given.solver, progress.deadline, given.gap, start)
    progress.counters.add("whole", None, 1, whole.seconds)
    progress.note(whole.summary()["message"])
    if whole.status is Status.INFEASIBLE:
        return progress.prove_infeasible("no plan is feasible")
    if whole.status is Status.UNBOUNDED:
        return progress.prove_unbounded("a period's operating cost falls without limit")
    if whole.plan:
        ledger.adopt(splits.plan_by_period(expansion, whole.plan, merged=False))
    progress.prove(whole.bounds[0], WHOLE)
    progress.offer(ledger.value, WHOLE)
