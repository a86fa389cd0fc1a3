"""Cuts for what a period's relaxation leaves out of its operating cost, such as commitment.

The relaxation gets one more column, for that omitted cost. Each cut says that this column plus
`weights @ x` is at least what some MIPs have proven at one state, and fades with the distance from
that state. The MIPs are the period's `lagrangian` blocks, which ignore much of the state, so that
one cut serves many states. Or they are the blocks themselves, which is exact but serves one state.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.expansion import tasks
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.relaxations import OperatingCut, Place, Relaxations
from nda.core.stage import Stage
from nda.errors import InputError
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Backend, Limits

_WORTH = 2.0  # times the periods' tolerances that the best plan must lose in all
_MIP_GAP = 0.2  # share of a period's tolerance
_TIME_SHARE = 0.4  # of the run's time so far, for all cuts by MIPs
# The root of a MIP has most of its bound, so a block gets little time: this share, or these seconds.
_BLOCK_SHARE, _LEAST_SECONDS = 0.004, 0.25


def cut_from(
    priced: Stage, state: Array, bound: float, blocks: Sequence[Stage], backend: Backend
) -> OperatingCut | None:
    """The cut that `bound` gives, on the total cost of `blocks` at a state; None if it adds nothing.

    `priced` is their relaxation, whose costs are the cut's weights. Its tangent holds at every
    state, and the bound wherever the blocks have no more freedom than here.
    """
    found = tasks.solve_at(priced, state, backend, Limits()).answer
    if found.column_duals is None or not 0 < (rise := bound - found.bound) < math.inf:
        return None
    flips, slopes = 1 - 2 * state, found.column_duals[priced.state_in]
    frees = np.any([_frees(block, flips) for block in blocks], axis=0) | (not blocks)
    fading = np.where(frees, rise, (slopes * flips).clip(0, rise))
    weights, tilt = priced.c.copy(), fading * flips - slopes
    weights[priced.state_in] += tilt
    return OperatingCut(weights, bound - priced.offset + tilt @ state, state, rise, fading)


def _frees(block: Stage, flips: Array) -> Array:
    """For each entry of a state, whether flipping it can loosen a row or lower the cost."""
    entries = sp.coo_array(block.A[:, block.state_in])
    pushes = entries.data * flips[entries.col]
    loosens = (pushes != 0) & (pushes * block.program().sense[entries.row] >= 0)
    saves = block.c[block.state_in] * flips < 0
    return saves | (np.bincount(entries.col, loosens, len(flips)) > 0)


def lagrangian_cut(
    period: Any,
    fit: tuple,
    uncut: Stage,
    state: Array,
    rough: bool,
    backend: Backend,
    limits: Limits,
    seconds: float,
) -> tasks.Done:
    """The cut from a period's `lagrangian` at a state, or None; and the entries that its blocks read.

    Each block may take so many `seconds`. A last flag says whether those were too few for any bound.
    """
    started = time.perf_counter()
    if (duals := tasks.solve_at(uncut, state, backend, Limits()).answer.row_duals) is None:
        nothing = None, np.ones(len(state), bool), False
        return tasks.Done(nothing, 1, time.perf_counter() - started)
    priced, blocks = period.lagrangian(*fit, duals, state, rough)
    if len(priced.c) != len(uncut.c) or not np.array_equal(priced.state_in, uncut.state_in):
        raise InputError(
            "the first stage from a period's `lagrangian` must have the columns of its relaxation, "
            "and the same state"
        )
    limits = replace(limits, absolute_gap=limits.absolute_gap / len(blocks))
    solved = [tasks.solve_at(block, state, backend, limits, seconds) for block in blocks]
    bound = sum(done.answer.bound for done in solved)
    read = sum(abs(block.A[:, block.state_in]).T @ np.ones(len(block.b)) for block in blocks) > 0
    answer = cut_from(priced, state, bound, blocks, backend), read, bound == -math.inf
    return tasks.Done(answer, 2 + len(blocks), time.perf_counter() - started)


def cut_exactly(
    relaxations: Relaxations, ledger: Ledger, places: Sequence[Place], tolerances: Array
) -> bool:
    """Cut at those of some states whose blocks are proven to cost more; return whether any were."""
    cuts, expansion, backend = [], relaxations.expansion, relaxations.backend
    for k, units in (place for place in places if ledger.cost(*place) is not None):
        if (proven := ledger.bound(k, units)) > relaxations.cost(k, units) + tolerances[k]:
            state, uncut = expansion.state(units), relaxations.periods[k].uncut
            bound = proven - expansion.holding[k] @ state
            cuts.append((k, cut_from(uncut, state, bound, (), backend)))
    return relaxations.tighten([(k, cut) for k, cut in cuts if cut is not None])


def losses_of(
    relaxations: Relaxations,
    ledger: Ledger,
    cost: Callable[..., Any],
    tolerances: Array,
    needed: str,
) -> Array:
    """By how much each period's `cost` exceeds its probe in the best plan.

    All are 0 if that is little in all, or if a period lacks the `needed` method.
    """
    expansion, periods, losses = ledger.expansion, relaxations.periods, 0 * tolerances
    if ledger.best is None or not all(hasattr(each.period, needed) for each in periods):
        return losses
    relaxations.probe(places := expansion.places(ledger.best))
    for chance, (k, units) in zip(expansion.probability, places):
        uncut = periods[k].probed[key := units.tobytes()][0] - periods[k].added.get(key, 0.0)
        losses[k] += chance * max(cost(k, units) - uncut, 0.0)
    return losses / expansion.reach * (losses.sum() > _WORTH * expansion.reach @ tolerances)


class LagrangianCuts:
    """Chooses where to make the `rough` cuts, or the others, and remembers what they gave."""

    def __init__(self, relaxations: Relaxations, ledger: Ledger, *, rough: bool) -> None:
        self._relaxations, self._ledger, self._rough = relaxations, ledger, rough
        count, size = relaxations.expansion.price.shape
        self._read = np.ones((count, size), bool)  # the entries of a state that cuts depend on
        self._rises: dict[tuple[int, bytes], float] = {}  # the most seen, by those entries
        self._trust = np.ones(count)  # halved by each cut that does not pay
        self._started, self._spent, self._least_seconds = time.time(), 0.0, _LEAST_SECONDS
        self.breadth = 30 if rough else 2  # how many of a period's cheapest states to consider

    def cut(self, places: Sequence[Place], tolerances: Array) -> bool:
        """Cut at those of some states at which it promises to pay; return whether any cut did."""
        relaxations, chosen, ledger = self._relaxations, {}, self._ledger
        losses = losses_of(relaxations, ledger, ledger.cost, tolerances, "lagrangian")
        if self._rough:  # which are cheap enough to try where the best plan happens to lose little
            losses = losses.clip(np.average(losses, weights=ledger.expansion.reach))
        elapsed = (started := time.time()) - self._started
        if not self._rough and self._spent > _TIME_SHARE * elapsed + 10 * self._least_seconds:
            return False
        seconds = max(_BLOCK_SHARE * elapsed, self._least_seconds)
        for key, (k, units) in {self._key(*place): place for place in places[::-1]}.items():
            own, attempt = relaxations.periods[k], (units.tobytes(), self._rough)
            promised = self._rises.get(key, self._trust[k] * losses[k])
            if min(promised, losses[k]) <= tolerances[k] or attempt in own.cut_at:
                continue
            own.cut_at.add(attempt)
            if promised > (added := relaxations.added_by_cuts(k, units)) + tolerances[k]:
                limits = Limits(0.0, _MIP_GAP * tolerances[k], relaxations.deadline)
                given = own.period, own.fit, own.uncut, own.expansion.state(units), self._rough
                args = *given, relaxations.backend, limits, seconds
                chosen[Job(f"period {k}", lagrangian_cut, args, effort=0.1)] = k, units, added
        answers = relaxations.run("cuts", list(chosen), [k for k, _, _ in chosen.values()])
        cuts = []
        self._spent += time.time() - started
        for (k, units, added), (cut, self._read[k], is_late) in zip(chosen.values(), answers):
            if is_late:
                self._least_seconds = 1.5 * seconds
                relaxations.periods[k].cut_at.discard((units.tobytes(), self._rough))
                continue
            rise, key = 0.0 if cut is None else cut.rise, self._key(k, units)
            self._rises[key] = max(rise, self._rises.get(key, 0.0))
            self._trust[k] = 1.0 if rise > added + tolerances[k] else self._trust[k] / 2
            if rise > added + _MIP_GAP * tolerances[k]:
                cuts.append((k, cut))
        return relaxations.tighten(cuts)

    def _key(self, period: int, units: Array) -> tuple[int, bytes]:
        return period, self._relaxations.expansion.state(units)[self._read[period]].tobytes()
