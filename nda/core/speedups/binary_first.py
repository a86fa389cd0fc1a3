"""Two stages with many binary states: bounds and plans that need no whole MIP of the first stage.

While that stage is an LP, each part of its cost-to-go gets the Lagrangian cut of its own Benders cuts,
which comes near the restricted Lagrangian cuts of Chen and Luedtke (2022). Small MIPs on the binaries
that are in doubt give plans, and most of the cuts that whole MIPs would have to find one by one.
"""

from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.nested import loop
from nda.core.nested.backward import backward
from nda.core.nested.control import Hook, Step
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.nested.tree import children_of, following
from nda.cuts.benders import Benders
from nda.cuts.corners import envelope_cut
from nda.cuts.pool import FEASIBILITY, CutPool
from nda.solvers.protocol import Array

ROOT = "root"  # the phase of the Lagrangian cuts
_INWARD = 0.05  # share of the way to the earlier states, which breaks the ties among equal cuts
_LEAST_GAIN = 1e-4  # share of a part's cost
_SETTLED = 2e-3  # share of the bound that two iterations of that phase must add
_HALVINGS = 3  # of the step from a feasible state towards an infeasible one
_NEARLY_SOLVED, _NEARLY_WHOLE = 0.02, 0.3  # the gap of an LP, and the values that rounding fixes
_ROUNDING_GAP, _TIME_SHARE = 0.005, 0.1  # of a small MIP
_MOST_SMALL, _REMEMBERED = 10, 3  # small MIPs after a whole one, and the states that span them


class BinaryFirst(Hook):
    """Adds to the passes of a graph that `is_binary_first`."""

    def __init__(self, run: Training) -> None:
        super().__init__(run)
        self._inside: Array | None = None  # a state that is thought to be feasible
        self._centre: Array | None = None  # a running mean of the LP's states
        self._made: list[int] = []  # where the pool has Lagrangian cuts, from which none are made
        self._bounds: list[float] = []  # before each iteration of the phase
        self._next = 0  # the iteration from which the LP may be rounded again
        self._trials: list[Array] = []  # of the last whole MIPs
        self._best: list[Array] = []  # the best plan's state, if there is one

    def replace_passes(self, step: Step, record: IterationRecord) -> bool:
        run, step = self.run, replace(step, boxes={}) if step.phase == ROOT else step
        if (state := self._passes(step, record)) is None or not loop.goes_on(run):
            return True
        if step.phase == ROOT:
            self._bounds.append(bound := run.bounds.bound)
            record.cuts += self._cut(run.graph.levels[0][0].pool, state)
            if len(self._bounds) > 2 and bound - self._bounds[-3] <= _SETTLED * abs(bound):
                record.cuts = 0
        is_lp = step.request.relax == "all"
        ends_root, follows_mip = step.phase == ROOT and not record.cuts, not is_lp and record.cuts
        is_nearly_solved = record.tree and run.bounds.is_within(_NEARLY_SOLVED, record.tree.value)
        if ends_root or follows_mip:
            self._trials = [*self._trials, state][-_REMEMBERED:]
            states = self._trials + self._best
            self._search(step, record, states, tolerances.INTEGRALITY, _MOST_SMALL)
        elif is_lp and is_nearly_solved and run.progress.iterations >= self._next:
            self._next = 2 * run.progress.iterations
            self._search(step, record, [state], _NEARLY_WHOLE, 2)
        return True

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        """The trust region holds no pass of the root, though it thinks so."""
        record.confined &= step.phase != ROOT

    def _passes(self, step: Step, record: IterationRecord) -> Array | None:
        """The plain passes, and more cuts if their state is infeasible; return that state."""
        before = self.run.bounds.value
        loop.passes(self.run, step, record)
        assert record.tree is not None
        for trial in record.tree.trials.get(self.run.graph.levels[0][0], {}).values():
            if record.tree.value == np.inf:
                self._approach(step, record, trial.state)
            self._best = [trial.state] if self.run.bounds.value < before else self._best
            return trial.state.clip(0, 1)
        return None

    def _approach(self, step: Step, record: IterationRecord, state: Array) -> None:
        """Cut on the way from a feasible state to an infeasible one (Ben-Ameur and Neto, 2007).

        A cut from near the edge of what is feasible has one cause, where one from far out blends many.
        """
        first, share = self.run.graph.levels[0][0], 1.0
        on = self.run.on(replace(step.request, relax="all"), record)
        if (pool := first.pool).causes and self._inside is None:
            harms = pool.pi[pool.target == FEASIBILITY].sum(axis=0) > 0
            self._inside = np.where(harms, pool.domain.lb, pool.domain.ub)
        for _ in range(_HALVINGS if self._inside is not None else 0):
            trial = self._inside + (share := share / 2) * (state - self._inside)
            solved = on.complete(children_of({first: [trial]}))
            backward(on, {first: trial[None]}, replace(step.cutting, family=Benders()))
            if all(own.decided.all() for own in following(solved, first, trial)):
                self._inside = trial
                return

    def _cut(self, pool: CutPool, state: Array) -> int:
        """Add the Lagrangian cuts that gain at a state; return how many there were."""
        self._centre = state if self._centre is None else (self._centre + state) / 2
        inner, target = state + _INWARD * (self._centre - state), pool.target.copy()
        table, target[self._made] = np.column_stack([pool.nu, pool.pi]), -1
        floors = np.pad(pool.floors[:, None], ((0, 0), (0, len(state))))
        reached = pool.heights(state[None])[:, 0]
        parts = np.flatnonzero(np.isfinite(reached))
        cuts = np.zeros((len(parts), 1 + len(state)))
        for cut, k in zip(cuts, parts):
            own = np.vstack([table[target == k], floors[k]])
            cut[:] = envelope_cut(own[np.isfinite(own[:, 0])], inner)
        heights, before = cuts[:, 0] + cuts[:, 1:] @ state, pool.size
        gains = heights > reached[parts] + _LEAST_GAIN * abs(heights) + tolerances.NOISE_SHARE
        added = pool.add_many(cuts[gains], parts[gains])
        self._made += range(before, pool.size)
        return added

    def _search(
        self, step: Step, record: IterationRecord, states: list[Array], near: float, most: int
    ) -> None:
        """Up to `most` passes, with the binaries fixed that are `near` one value in all of some states."""
        run, request = self.run, step.request
        box = np.floor(np.min(states, axis=0) + near), np.ceil(np.max(states, axis=0) - near)
        gap = request.limits.gap if request.relax == "none" else _ROUNDING_GAP
        limits = replace(request.limits, gap=gap)
        request = replace(request, relax="none", limits=limits, first_share=_TIME_SHARE)
        is_new = step.request.relax == "all" or (box[0] < box[1]).any()
        step = replace(step, request=request, boxes={run.graph.levels[0][0].name: box})
        for _ in range(most * is_new):
            self._passes(step, own := IterationRecord())
            record.plan_cost = min(record.plan_cost, own.plan_cost)
            assert own.tree is not None
            [visit] = next(iter(own.tree.visits.values())).values()
            may_gain = run.bounds.value - (promised := visit.answers.value[0]) > gap * abs(promised)
            if not (own.cuts and may_gain and loop.goes_on(run)):
                return
