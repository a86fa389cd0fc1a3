"""Plans from the relaxation, as a method.

The LP gives a bound. The border is rounded, each block is dived in, and one more LP sets all that is
continuous. Then the blocks' MIPs improve the plan, and at the LP's prices they raise the bound.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nda.core.extensive.whole import Whole
from nda.core.method import Method
from nda.core.nested.snapshot import decisions_from, decisions_state
from nda.core.plans import tasks
from nda.core.plans.blocks import Blocks
from nda.core.plans.relaxation import Relaxed, solve_lp
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.rules import Patience
from nda.core.scaling import Scaling
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.protocol import Array, Limits, Program

_LP_SHARE, _FINEST_LP = 0.05, 1e-6  # of the gap, that an LP may leave
_BLOCK_SHARE = 0.1  # of the gap that is left, which the blocks' MIPs may leave together
_FIRST_SECONDS, _GROWTH = 2.0, 2.0  # for a block's MIP, and from one round to the next
_WORTH, _LEAST_SECONDS = 0.05, 60.0  # for the rule of giving up
_LEANINGS = 2.0, 1e3  # towards rounding capacities up: at first, and if that gives no plan


class Rounding(Method):
    """For a one-stage MIP whose columns have `places`: 0 in the border, and otherwise a block."""

    name, heeds = "rounding", frozenset({"workers", "executor", "checkpoint"})

    def __init__(self, problem: Problem, places: Array, progress: Progress) -> None:
        self.progress, self._problem, options = progress, problem, progress.options
        self._whole = Whole(Scaling(problem))
        progress.factor, progress.unit = self._whole.factor, self._whole.unit
        self._program, self._backend = self._whole.program, get_backend(options.solver)
        self._blocks = Blocks(
            self._program, np.pad(places, (0, len(self._program.c) - len(places)))
        )
        self._dispatcher = Dispatcher(options.workers, options.executor, progress.deadline)
        self._rises = np.zeros(self._blocks.count + 1)  # of each block's bound over its LP's
        self._lp_seconds, self._work = 0.0, self._rounds()

    def step(self) -> bool:
        if (family := next(self._work, None)) is not None:
            self.progress.record(family)
        return family is not None

    def _rounds(self) -> Iterator[str]:
        """All the work, with a name for each line of the history."""
        progress, started = self.progress, time.perf_counter()
        if (relaxed := self._lp(self._program)) is None:
            return
        progress.prove(relaxed.bound, "relaxation")
        self._lp_seconds = time.perf_counter() - started
        yield "relaxation"
        plan = self._resumed_plan()
        for lean in _LEANINGS:
            plan = plan or self._costed(self._dived(relaxed, lean))
        if plan is None:
            return
        yield "dives"
        patience, seconds, is_near = Patience(_WORTH, _LEAST_SECONDS), _FIRST_SECONDS, True
        while self._blocks.with_integers() and patience.pays():
            before = progress.gap
            patience.note(time.perf_counter(), progress.lower, progress.upper)
            plan = self._improved(plan, seconds, is_near)
            yield "improvement"
            if not is_near:
                self._raise_bound(relaxed, seconds)
                yield "blocks"
                if progress.gap >= before:
                    return
                seconds *= _GROWTH
            is_near = False

    def _lp(self, program: Program) -> Relaxed | None:
        wanted = max(self.progress.options.gap, min(self.progress.gap, 1e-3))
        return solve_lp(program, self.progress, max(_LP_SHARE * min(wanted, 0.01), _FINEST_LP))

    def _run(self, what: str, function: Any, arguments: list[tuple[Any, ...]]) -> list[Any]:
        started = time.perf_counter()
        found = self._dispatcher.run(
            [Job(what, function, (self._backend, *each)) for each in arguments]
        )
        self.progress.counters.add(what, None, len(found), time.perf_counter() - started)
        return found

    def _dived(self, relaxed: Relaxed, lean: float) -> Array | None:
        """Whole values for the border, and then for one block after another."""
        blocks, x, limits = self._blocks, relaxed.x.copy(), Limits(deadline=self.progress.deadline)
        if self._program.integer[blocks.places == 0].any():
            program, columns = blocks.border(x, lean)
            if (nearest := self._run("border", tasks.nearest, [(program, limits)])[0]) is None:
                return None
            x[columns] = nearest[: len(columns)]
        waiting, done = [[k] for k in blocks.with_integers()], list[list[int]]()
        trust = 2  # in rounding, which is given up once it has failed that much more often than not
        while waiting:
            is_open = np.isin(blocks.places, np.concatenate(waiting))
            program, columns = blocks.part(waiting[0], x, relaxed.duals, is_open)
            [(found, is_rounded)] = self._run(
                "dives", tasks.first_plan, [(program, limits, trust > 0)]
            )
            trust += 1 if is_rounded else -1
            self.progress.heed()
            if found is not None:
                x[columns] = found[: len(columns)]
                done.append(waiting.pop(0))
            elif done and len(waiting[0]) == 1:  # the block before may have left it no way
                waiting[0] = done.pop() + waiting[0]
            else:
                return None
        return x

    def _costed(self, x: Array | None) -> Relaxed | None:
        """The best plan with the integers of a point, which is offered; None if it has none."""
        if x is None:
            return None
        program = self._program
        lb, ub = (np.where(program.integer, x.round(), ends) for ends in (program.lb, program.ub))
        if (plan := self._lp(replace(program, lb=lb, ub=ub))) is not None:
            self.progress.offer(float(program.c @ plan.x), self.name, self._whole.decisions(plan.x))
        return plan

    def _resumed_plan(self) -> Relaxed | None:
        return self._costed(self._whole.start_from(self.progress.plan))

    def _limits(self, seconds: float) -> tuple[Limits, float]:
        """For a round of the blocks' MIPs, and the seconds of each. They leave time for the LP."""
        progress, count = self.progress, len(self._blocks.with_integers())
        deadline = progress.deadline - 1.5 * self._lp_seconds
        affordable = (deadline - time.time()) / math.ceil(count / self._dispatcher.width() + 1)
        allowed = _BLOCK_SHARE * (progress.upper - progress.lower) / count
        return Limits(0.0, allowed, deadline), min(seconds, affordable)

    def _improved(self, plan: Relaxed, seconds: float, is_near: bool) -> Relaxed:
        """Solve each block anew between its neighbours, and then the LP again."""
        x, (limits, seconds) = plan.x.copy(), self._limits(seconds)
        for wave in self._blocks.waves():
            parts = [self._blocks.part([k], x, plan.duals, np.zeros(len(x), bool)) for k in wave]
            starts = [
                np.pad(x[columns], (0, len(part.c) - len(columns))) for part, columns in parts
            ]
            given = [
                (part, limits, start, seconds, is_near) for (part, _), start in zip(parts, starts)
            ]
            for (_, columns), found in zip(
                parts, self._run("improvement", tasks.better_plan, given)
            ):
                x[columns] = x[columns] if found is None else found[: len(columns)]
        is_same = np.array_equal(
            x[self._program.integer].round(), plan.x[self._program.integer].round()
        )
        better = None if is_same else self._costed(x)
        return better if better and self._program.c @ better.x < self._program.c @ plan.x else plan

    def _raise_bound(self, relaxed: Relaxed, seconds: float) -> None:
        """What each block's MIP costs more than its LP, at the LP's prices, adds to the LP's bound."""
        blocks, (limits, seconds) = self._blocks.with_integers(), self._limits(seconds)
        parts = [self._blocks.lagrangian(k, relaxed.x, relaxed.duals) for k in blocks]
        bounds = self._run("blocks", tasks.bound, [(part, limits, seconds) for part, _ in parts])
        rises = [
            bound - share if bound < math.inf else 0.0 for bound, (_, share) in zip(bounds, parts)
        ]
        self._rises[blocks] = np.maximum(self._rises[blocks], rises)
        self.progress.prove(min(relaxed.bound + self._rises.sum(), relaxed.ceiling), "blocks")

    def fingerprints(self) -> list[str]:
        return [f"rounding:{self._problem.fingerprint()}"]

    def state(self) -> dict[str, Any]:
        return {"decisions": decisions_state(self._problem, self.progress.plan)}

    def restore(self, state: dict[str, Any]) -> None:
        self.progress.plan = decisions_from(self._problem, state["decisions"])

    def close(self) -> None:
        self._work = iter(())
        self._dispatcher.close()
