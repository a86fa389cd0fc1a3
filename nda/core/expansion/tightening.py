"""Benders cuts from a period's tight relaxation, for when its small one misses much of the cost.

A period may offer `tight_relaxation`, which adds rows and columns to `relaxation`. It is too large
to search or branch on. So the added part is replaced by one column for its cost, and a few cuts in
the small LP's own columns. Cuts in the state alone would have to describe the small LP too, and
would hold for hardly any state but their own.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.relaxations import PeriodRelaxation, Relaxations, begins_with
from nda.core.expansion.tasks import Done, WarmRelaxation
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.errors import InputError, Unreliable
from nda.executors.protocol import Job
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits

_WORTH = 2.0  # times the periods' tolerances that must be missed in all
_CLOSE = 0.2  # share of a period's tolerance by which its cheapest state may stay too cheap
_MOST_STATES, _MOST_CUTS = 100, 12  # for one job
_NOISE = 1e-9  # share of a cut's largest entry


class Tightening:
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

        for k in sorted(self._wanted(tolerances).intersection(periods)):
            if situation(k) not in self._settled:
                own = relaxations.periods[k]
                units, costs = (each[:_MOST_STATES] for each in own.listed(own.solved, prices[k]))
                states, holding = own.expansion.state(units), own.expansion.holding[k]
                limits = Limits(0.0, _CLOSE * tolerances[k], relaxations.deadline)
                given = own.stage, _tight_stage(own), len(own.uncut.b), relaxations.backend
                args = *given, states, costs, holding + prices[k], limits
                jobs[k] = Job(f"period {k}", with_cuts, args)
        stages = relaxations.run("cuts", list(jobs.values()), list(jobs))
        changed = {k: stage for k, stage in zip(jobs, stages) if stage is not None}
        relaxations.tighten(changed, prices)
        self._settled.update(map(situation, jobs))
        return bool(changed)

    def _wanted(self, tolerances: Array) -> set[int]:
        """The periods whose blocks' own LPs cost clearly more than their probes, in the best plan."""
        ledger, periods = self._ledger, self._relaxations.periods
        expansion, missed = ledger.expansion, np.zeros(len(periods))
        if ledger.best is None or not all(hasattr(t.period, "tight_relaxation") for t in periods):
            return set()
        self._relaxations.probe(places := list(zip(expansion.period.tolist(), ledger.best)))
        for chance, (k, units) in zip(expansion.probability, places):
            own, key = periods[k], units.tobytes()
            uncut = own.probed[key][0] - own.added.get(key, 0.0)
            missed[k] += chance * max(ledger.bound(k, units) - uncut, 0.0)
        allowed = expansion.reach * tolerances
        is_much = missed.sum() > _WORTH * allowed.sum()
        return set(np.flatnonzero((missed > allowed) & is_much).tolist())


def _tight_stage(own: PeriodRelaxation) -> Stage:
    """The tight relaxation that goes with a period's present one. Its cuts hold for no other."""
    tight: Stage = own.period.tight_relaxation(*own.fit)  # type: ignore[attr-defined]
    if not begins_with(tight, own.uncut):
        raise InputError(
            f"the tight relaxation of period {own.index} must begin with the rows and columns of "
            "its relaxation, and have the same offset and state"
        )
    return tight


def with_cuts(
    stage: Stage,
    tight: Stage,
    rows: int,
    backend: Backend,
    states: Array,
    costs: Array,
    prices: Array,
    limits: Limits,
) -> Done:
    """Cut until the cheapest of some states costs about what it does on the tight relaxation.

    The stage's first `rows` are the small relaxation's, and `costs` are its own, with the prices.
    The answer is the stage with the new cuts, or None if there are none.
    """
    started, scale, cut, solves = time.perf_counter(), scale_of(tight.c), stage, 0
    program, size = tight.program(), len(stage.c) - (len(stage.b) > rows)
    model = CheckedModel(backend, replace(program, c=program.c / scale))
    small, costs, is_fresh = WarmRelaxation(backend, None), costs.copy(), np.ones(len(costs), bool)
    while len(cut.b) - len(stage.b) < _MOST_CUTS and limits.seconds_left > 0:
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
        corner = np.where(reduced > 0, tight.lb[size:], tight.ub[size:])
        corner = np.where(abs(corner) < tolerances.FAR, corner, found.x[size:])
        slopes, height = (duals @ tight.A[rows:])[:size], duals @ tight.b[rows:] + reduced @ corner
        small.update(cut := _appended(cut, tight, scale * slopes, scale * height))
        is_fresh[:] = False
    return Done(None if cut is stage else cut, solves, time.perf_counter() - started)


def _appended(stage: Stage, tight: Stage, slopes: Array, height: float) -> Stage:
    """The stage with the cut `added cost + slopes @ x >= height`. That cost is its last column.

    The row is scaled to entries of at most 1, and cleared of noise. Else each LP takes many times as long.
    """
    size, A = len(slopes), stage.A.copy()
    A.resize((len(stage.b), size + 1))
    largest = 2.0 ** np.ceil(np.log2(abs(slopes).max() or 1.0))
    unit = stage.c[size] if len(stage.c) > size else largest
    largest = max(largest, unit)
    worst = np.where(slopes > 0, stage.ub[:size], stage.lb[:size])
    noise = (abs(slopes) < _NOISE * largest) & (abs(worst) < tolerances.FAR)
    row, height = np.append(slopes * ~noise, unit), height - slopes[noise] @ worst[noise]
    c, lb, ub = (getattr(tight, name)[size:] for name in ("c", "lb", "ub"))
    return Stage(
        np.append(stage.c[:size], unit),
        sp.vstack([A, sp.csr_array(row[None] / largest)]),
        np.append(stage.b, height / largest),
        np.append(stage.sense, ">="),
        lb=np.append(stage.lb[:size], c[c != 0] @ np.where(c > 0, lb, ub)[c != 0] / unit),
        ub=np.append(stage.ub[:size], np.inf),
        state_in=stage.state_in,
        offset=stage.offset,
    )
