"""One LP over tight relaxations, for when the small ones miss much of what operation costs.

A period may offer `tight_relaxation`, which takes the arguments of `relaxation`. It is too large to
search or branch on, so it is solved once, with the states as fractions.
"""

import time
from collections.abc import Sequence
from typing import Any

from nda.core.expansion import prices as lp
from nda.core.expansion import tasks
from nda.core.expansion.costing import Ledger
from nda.core.expansion.relaxations import Relaxations
from nda.core.progress import Progress
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, SolveStatus

_WORTH = 0.25  # share of the gap that the LP must promise to close
_FINER = 0.1  # times the round's tolerances, since no later round refines it
_LEAST_SECONDS, _MOST_SHARE = 30.0, 0.4  # it may take as long as the run so far, within these


def is_promising(relaxations: Relaxations, ledger: Ledger, progress: Progress) -> bool:
    """Whether the first LP's bound, plus what the best plan's own LPs add, is well above the bound."""
    expansion = relaxations.expansion
    is_offered = all(hasattr(period, "tight_relaxation") for period in expansion.periods)
    if not (is_offered and progress.history) or ledger.best is None:
        return False
    places = list(zip(expansion.period.tolist(), ledger.best))
    relaxations.probe(places)
    probed = [relaxations.periods[k].probed[units.tobytes()][0] for k, units in places]
    missed = ledger.value - ledger.slack(ledger.best) - expansion.probability @ probed
    hoped = progress.history[0].lower_bound + missed
    return bool(hoped - progress.lower > _WORTH * (progress.upper - progress.lower))


def proofs(
    relaxations: Relaxations, prices: Array, tolerances: Array, progress: Progress
) -> list[lp.Proof]:
    """What the LP proves of each period; nothing if it does not end in its time."""
    periods: Sequence[Any] = relaxations.periods
    stages = [
        own.period.tight_relaxation(*own.watched(*given)[1:])
        for own, *given in zip(periods, prices, _FINER * tolerances)
    ]
    joint, left = lp.JointLP(relaxations.expansion, stages), relaxations.deadline - time.time()
    until = time.time() + min(max(progress.seconds, _LEAST_SECONDS), _MOST_SHARE * left)
    given = relaxations.backend, joint.program, until
    [done] = relaxations.dispatcher.run([Job("the tight bound", tasks.solve_lp, given)])
    relaxations.counters.add("proof", None, done.solves, done.seconds)
    return joint.read(done.answer)[2] if done.answer.status is SolveStatus.OPTIMAL else []
