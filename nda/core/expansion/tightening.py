"""Benders cuts from a period's tight relaxation, which hold at every state, fractional ones too.

A period may offer `tight_relaxation`, which adds rows and columns to `relaxation`. It is too large
to search or branch on. So the added part becomes a few cuts on the omitted cost, in the small LP's
own columns. Cuts in the state alone would hold for hardly any state but their own.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.operating_cuts import losses_of
from nda.core.expansion.relaxations import (
    OperatingCut,
    PeriodRelaxation,
    Relaxations,
    begins_with,
    with_cuts,
)
from nda.core.expansion.tasks import Done, WarmRelaxation
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.errors import InputError, Unreliable
from nda.executors.protocol import Job
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits

_CLOSE = 0.2  # share of a period's tolerance by which its cheapest state may stay too cheap
_MOST_STATES, _MOST_CUTS = 100, 12  # for one job


class TightCuts:
    """The cuts of one run. It remembers where it has cut, since each tight LP starts cold."""

    def __init__(self, relaxations: Relaxations, ledger: Ledger) -> None:
        self._relaxations, self._ledger = relaxations, ledger
        self._settled: set[tuple[int, int, bytes, float]] = set()

    def cut(self, prices: Array, tolerances: Array, periods: Sequence[int]) -> bool:
        """Raise relaxations to their tight ones at the cheapest known states; True if any rose."""
        relaxations, jobs = self._relaxations, {}

        def situation(k: int) -> tuple[int, int, bytes, float]:
            own = relaxations.periods[k]
            return k, own.version, own.listed(own.solved, prices[k])[0][0].tobytes(), tolerances[k]

        losses = losses_of(
            relaxations, self._ledger, self._ledger.bound, tolerances, "tight_relaxation"
        )
        for k in periods:
            if losses[k] > tolerances[k] and situation(k) not in self._settled:
                own = relaxations.periods[k]
                units, costs = (each[:_MOST_STATES] for each in own.listed(own.solved, prices[k]))
                known = own.expansion.state(units), costs, own.expansion.holding[k] + prices[k]
                limits = Limits(0.0, _CLOSE * tolerances[k], relaxations.deadline)
                given = own.uncut, own.cuts, _tight_stage(own), relaxations.backend
                jobs[k] = Job(f"period {k}", tight_cuts, (*given, *known, limits))
        found = relaxations.run("cuts", list(jobs.values()), list(jobs))
        changed = relaxations.tighten([(k, cut) for k, cuts in zip(jobs, found) for cut in cuts])
        self._settled.update(map(situation, jobs))
        return changed


def _tight_stage(own: PeriodRelaxation) -> Stage:
    """The tight relaxation that goes with a period's present one. Its cuts hold for no other."""
    tight: Stage = own.period.tight_relaxation(*own.fit)  # type: ignore[attr-defined]
    if not begins_with(tight, own.uncut):
        raise InputError(
            f"the tight relaxation of period {own.index} must begin with the rows and columns of "
            "its relaxation, and have the same offset and state"
        )
    return tight


def tight_cuts(
    uncut: Stage,
    earlier: list[OperatingCut],
    tight: Stage,
    backend: Backend,
    states: Array,
    costs: Array,
    prices: Array,
    limits: Limits,
) -> Done:
    """Cuts until the cheapest of some states costs about what it does on the tight relaxation.

    `costs` are those under the `earlier` cuts, with the prices.
    """
    started, scale, solves = time.perf_counter(), scale_of(tight.c), 0
    cuts, (rows, size) = list[OperatingCut](), uncut.A.shape
    model = CheckedModel(backend, replace(tight.program(), c=tight.c / scale))
    small, costs, is_fresh = WarmRelaxation(backend, None), costs.copy(), np.ones(len(costs), bool)
    c, lb, ub = tight.c[size:], tight.lb[size:], tight.ub[size:]
    least = min(float(c[c != 0] @ np.where(c > 0, lb, ub)[c != 0]), 0.0)
    while len(cuts) < _MOST_CUTS and limits.seconds_left > 0:
        state, solves = states[k := costs.argmin()], solves + 1
        if not is_fresh[k]:  # cuts only raise costs, so most states need no second look
            costs[k] = small.cost(state[None], limits).answer[0][0] + prices @ state
            is_fresh[k] = True
            continue
        model.set_bounds(tight.state_in, state, state)
        try:
            found = model.solve(limits, relax=True)
        except Unreliable:
            break
        gain = found.bound * scale + tight.offset + prices @ state - costs[k]
        if found.x is None or found.row_duals is None or not gain > limits.absolute_gap:
            break
        # The added columns are at the corner that the checked bound has for them.
        duals, reduced = found.row_duals[rows:], np.asarray(found.column_duals)[size:]
        corner = np.where(reduced > 0, lb, ub)
        corner = np.where(abs(corner) < tolerances.FAR, corner, found.x[size:])
        slopes, height = (duals @ tight.A[rows:])[:size], duals @ tight.b[rows:] + reduced @ corner
        cuts.append(OperatingCut(scale * slopes, scale * height, state, gain, 0 * state, least))
        small.update(with_cuts(uncut, earlier + cuts))
        is_fresh[:] = False
    return Done(cuts, solves, time.perf_counter() - started)
