"""Costing plans on the full model, one block at a time, and remembering every block solved."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.expansion import tasks
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.relaxations import Place, Relaxations
from nda.core.expansion.search import best_combination
from nda.core.expansion.splits import Plan
from nda.core.method import Method
from nda.core.progress import Progress
from nda.errors import InputError, TimeUp
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.protocol import Array, Backend, Limits, Solution, SolveStatus

_COSTING_SHARE = 0.4  # of the time that is left

Block = tuple[int, bytes, int]  # a period, the bytes of its units, and the block's index


class Ledger:
    """The best solution of each block at each state, and the best whole plan among them."""

    def __init__(self, expansion: Expansion, backend: Backend) -> None:
        self.expansion, self._backend = expansion, backend
        self.solutions: dict[Block, Solution] = {}
        self.unpolished: set[Block] = set()  # not yet polished
        self.best: Array | None = None
        self.value = math.inf

    def blocks(self, period: int, units: Array) -> list[Block]:
        """The keys of a period's blocks at a state."""
        count = self.expansion.periods[period].block_count
        return [(period, units.tobytes(), k) for k in range(count)]

    def _units(self, key: bytes) -> Array:
        return np.frombuffer(key, self.expansion.unit_type)

    def cost(self, period: int, units: Array) -> float | None:
        """A period's cost at a state, holding included; inf if infeasible, None if not known."""
        found = [self.solutions.get(block) for block in self.blocks(period, units)]
        if any(each is not None and each.status is SolveStatus.INFEASIBLE for each in found):
            return math.inf
        if None in found:
            return None
        holding = float(self.expansion.holding[period] @ self.expansion.state(units))
        return holding + sum(each.objective for each in found if each is not None)

    def jobs(
        self, places: Iterable[Place], limits: Limits, share: float, *, unpolished: bool = False
    ) -> dict[Block, Job]:
        """The solves that states still need to be costed to `limits.gap`, in `share` of the time.

        `unpolished` leaves out the polishing, which takes most of the time, until a later call.
        """
        wanted: dict[Block, tuple[Array, Array | None, tuple[str, ...]]] = {}
        for period, units in places:
            state = self.expansion.state(units)
            for block in self.blocks(period, units):
                if (known := self.solutions.get(block)) is None:
                    wanted[block] = state, None, ("round",) if unpolished else ("round", "polish")
                elif block in self.unpolished:
                    if not unpolished:
                        wanted[block] = state, known.x, ("polish",)
                # A second solve starts from nothing but its solution, so it must be worth it.
                elif known.objective - known.bound > 3 * limits.gap * abs(known.objective):
                    wanted[block] = state, known.x, ()
        jobs, costed = {}, dict[tuple[int, int], list[Block]]()
        for block, found in self.solutions.items():
            if found.x is not None and found.bound > -math.inf:
                costed.setdefault(block[::2], []).append(block)
        for (period, key, k), (state, start, steps) in wanted.items():
            label = f"block {k} of period {period}"
            args = self.expansion.periods[period], k, state, start, self._backend, limits
            others = costed.get((period, k), [])
            near = self._nearest(others, key, unpolished) if start is None else None
            more = share / len(wanted), label, steps, near
            jobs[period, key, k] = Job(label, tasks.operate, (*args, *more), effort=0.05)
        return jobs

    def solve(
        self,
        relaxations: Relaxations,
        places: Iterable[Place],
        gap: float,
        *,
        unpolished: bool = False,
    ) -> None:
        """Cost states on the workers, and keep the best plan that all costed states make."""
        dispatcher, limits = relaxations.dispatcher, Limits(gap, 0.0, relaxations.deadline)
        share = _COSTING_SHARE * dispatcher.width()
        if not (jobs := self.jobs(places, limits, share, unpolished=unpolished)):
            return
        try:
            dispatcher.run(list(jobs.values()))
        finally:
            blocks = list(jobs)
            for index, done in sorted(dispatcher.finished.items()):
                relaxations.counters.add("costing", blocks[index][0], done.solves, done.seconds)
                self.enter(blocks[index], done.answer, unpolished=unpolished)
            self.recombine()

    def _nearest(self, blocks: list[Block], key: bytes, unpolished: bool) -> Solution | None:
        """The solution at the most similar state, by what the units that differ are worth."""
        usable = [block for block in blocks if unpolished or block not in self.unpolished]
        expansion, units = self.expansion, self._units(key)
        if not usable:
            return None
        states = expansion.state(np.array([self._units(own) for _, own, _ in usable]))
        distances = abs(states - expansion.state(units)) @ abs(expansion.price).max(axis=0)
        return self.solutions[usable[distances.argmin()]]

    def bound(self, period: int, units: Array) -> float:
        """The least that a period can cost at a state that is costed, holding included."""
        holding = float(self.expansion.holding[period] @ self.expansion.state(units))
        return holding + sum(self.solutions[block].bound for block in self.blocks(period, units))

    def slack(self, plan: Array) -> float:
        """By how much a costed plan's blocks may cost more than they need."""
        places = self.expansion.places(plan)
        found = [[self.solutions[block] for block in self.blocks(*place)] for place in places]
        slack = [sum(own.objective - own.bound for own in blocks) for blocks in found]
        return float(self.expansion.probability @ slack)

    def enter(self, block: Block, found: Solution, *, unpolished: bool = False) -> None:
        """Keep a solve's answer, unless the clock left it without one or a better one is known."""
        known = self.solutions.get(block)
        if found.x is not None:
            (self.unpolished.add if unpolished else self.unpolished.discard)(block)
        if known is not None and known.objective < found.objective:
            known.bound = max(known.bound, found.bound)
        elif found.x is not None or found.status is SolveStatus.INFEASIBLE:
            self.solutions[block] = found

    def plan_cost(self, plan: Array) -> float:
        """A plan's cost; inf unless all its blocks are costed."""
        costs = [self.cost(*place) for place in self.expansion.places(plan)]
        return math.inf if None in costs else float(self.expansion.probability @ costs)

    def offer(self, plan: Array) -> None:
        """Keep a plan if all its blocks are costed and it is the best so far."""
        if (value := self.plan_cost(plan)) < self.value:
            self.best, self.value = plan, value

    def adopt(self, plan: Plan) -> None:
        """Enter the solutions of a plan that was found elsewhere, and offer it."""
        for period, units, solutions in zip(self.expansion.period.tolist(), *plan):
            for block, x in zip(self.blocks(period, units), solutions):
                stage = self.expansion.periods[period].block(block[2])
                value = float(stage.c @ x + stage.offset)
                self.enter(block, Solution(SolveStatus.OPTIMAL, value, -math.inf, x))
        for each in (plan[0], self.best):
            if each is not None:
                self.offer(each)

    def recombine(self) -> None:
        """Keep the best plan that the costed states make, whichever plans they were costed for."""
        costed: list[dict[bytes, float]] = [{} for _ in self.expansion.periods]
        for period, key, k in self.solutions:
            if k == 0 and (cost := self.cost(period, self._units(key))) is not None:
                costed[period][key] = cost
        if all(costed):
            known = [
                (np.array([self._units(key) for key in own]), np.array([*own.values()]))
                for own in costed
            ]
            self.offer(best_combination(self.expansion, known))

    def plan(self) -> Plan | None:
        """The best plan with its blocks' solutions."""
        if self.best is None:
            return None
        places = self.expansion.places(self.best)
        found = [[self.solutions[block] for block in self.blocks(*place)] for place in places]
        return self.best, [[np.asarray(own.x) for own in blocks] for blocks in found]

    def snapshot(self) -> dict[str, Any]:
        """The blocks of the best plan, and those found infeasible."""
        places = zip(self.expansion.period.tolist(), () if self.best is None else self.best)
        used = {block for place in places for block in self.blocks(*place)}
        entries = [
            {
                "period": period,
                "units": self._units(key),
                "block": k,
                "value": found.objective,
                "bound": found.bound,
                "x": found.x,
                "rough": (period, key, k) in self.unpolished,
            }
            for (period, key, k), found in self.solutions.items()
            if (period, key, k) in used or found.x is None
        ]
        return {"best": self.best, "blocks": entries}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take over a snapshot."""
        for entry in saved["blocks"]:
            status = SolveStatus.INFEASIBLE if entry["x"] is None else SolveStatus.OPTIMAL
            period = range(len(self.expansion.periods))[entry["period"]]
            block = self.blocks(period, entry["units"].reshape(self.expansion.max_units.shape))[
                entry["block"]
            ]
            x = None if entry["x"] is None else entry["x"].ravel()
            value, bound = (saved_number(entry, name) for name in ("value", "bound"))
            self.solutions[block] = Solution(status, value, bound, x)
            if entry["rough"]:
                self.unpolished.add(block)
        if saved["best"] is not None:
            self.offer(saved["best"])


class Evaluation(Method):
    """Bounds the cost of one plan, and finds its operation.

    Dives give a cost soon, and one that is often close enough. Only then is any block branched on.
    """

    name, heeds = "evaluation", frozenset({"workers", "executor"})

    def __init__(self, expansion: Expansion, plan: Array, progress: Progress) -> None:
        if plan.shape != (shape := (len(expansion.period), len(expansion.max_units))):
            raise InputError(f"units must have shape {shape}, not {plan.shape}")
        before = np.where(expansion.parent[:, None] >= 0, plan[expansion.parent], 0)
        most = np.array([expansion.units(allowed) for allowed in expansion.allowed])
        if len(bad := np.argwhere((plan < before) | (plan > most[expansion.period]))):
            raise InputError(f"units{bad[0].tolist()} falls, or is more than may stand")
        self.progress, self._plan, options = progress, plan, progress.options
        self._ledger, self._has_dived = Ledger(expansion, get_backend(options.solver)), False
        self._dispatcher = Dispatcher(options.workers, options.executor, progress.deadline)

    def step(self) -> bool:
        progress, is_dive, self._has_dived = self.progress, not self._has_dived, True
        limits = Limits(progress.options.gap * 0.99, 0.0, progress.deadline)
        share = 0.0 if is_dive else self._dispatcher.width()
        jobs = self._ledger.jobs(
            self._ledger.expansion.places(self._plan), limits, share, unpolished=is_dive
        )
        try:
            self._dispatcher.run(list(jobs.values()))
        finally:
            self._take(list(jobs), is_dive)
        progress.record("dives" if is_dive else "branching")
        if not is_dive and progress.options.time_limit is not None:
            raise TimeUp  # each block has had its share of the time
        return is_dive

    def _take(self, blocks: list[Block], is_dive: bool) -> None:
        progress, ledger = self.progress, self._ledger
        for index, done in sorted(self._dispatcher.finished.items()):
            progress.counters.add("costing", blocks[index][0], done.solves, done.seconds)
            ledger.enter(blocks[index], done.answer, unpolished=is_dive)
        ledger.offer(self._plan)
        for (period, _, k), found in ledger.solutions.items():
            if found.x is None:
                progress.prove_infeasible(f"block {k} of period {period} has no solution")
        if ledger.best is not None:
            progress.prove(ledger.value - ledger.slack(self._plan), self.name)
            progress.offer(ledger.value, self.name)

    def close(self) -> None:
        self._dispatcher.close()

    def result(self) -> ExpansionResult:
        """The result so far."""
        units, operation = self._ledger.plan() or (None, None)
        return ExpansionResult(**self.progress.summary(), units=units, operation=operation)
