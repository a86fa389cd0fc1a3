"""Trial states from the inside of the first stage's level set (Pecci and Jenkins, 2024).

The cuts' own optimum jumps from corner to corner when there are many states. Any state at which
they promise most of the gap is as worth a try, and one in the middle of those cuts off the most.
Going only part of the way there from the best trial so far keeps the blocks' bases warm.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nda._support import tolerances
from nda.core.nested.control import Hook, Step
from nda.core.nested.node.speedups.interior import inner_state
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.nested.tree import first_stage
from nda.core.passes import FullPass
from nda.solvers.protocol import Array

_LEVEL = 0.3  # share of the gap above the bound
_STEP = 0.5  # share of the way that is gone from the best trial
_LEVEL_OF_STEP = 0.1  # which aims lower, since it stops short
_LEAST_STATES = 20  # with fewer, the cuts' own optimum does as well


class _Trial(NamedTuple):
    """A state, and the first stage's integers that go with it."""

    state: Array
    integers: Array


class LevelSet(Hook):
    """Chooses the first stage's state in each full pass. Its integers are those of the cuts' optimum."""

    @staticmethod
    def suits(run: Training) -> bool:
        """Whether one first decision has many states, and blocks that are LPs follow it."""
        graph, [first, *others] = run.graph, run.graph.levels[0]
        single = not others and len(first.outcomes) == 1 and len(graph.levels) == 2
        many = len(first.pool.domain.lb) >= _LEAST_STATES and not graph.is_sampled
        blocks = any(edge.block for edge in first.edges)
        return single and many and blocks and hasattr(first.spec.backend, "interior_point")

    def __init__(self, run: Training) -> None:
        super().__init__(run)
        self._phase, self._value, self._is_inside, self._rests = "", math.inf, False, False
        self._trial: _Trial | None = None
        self._best: _Trial | None = None

    def before_iteration(self, step: Step) -> Step:
        run, graph, first = self.run, self.run.graph, self.run.graph.levels[0][0]
        if self._phase != step.phase:
            self._phase, self._value, self._best = step.phase, math.inf, None
        is_convex = step.request.relax != "none" or not graph.has_integer_recourse
        self._is_inside, rests, self._rests = False, self._rests, False
        if rests or step.forward != FullPass() or graph.binary is not None or not is_convex:
            return step
        [best] = first_stage(graph, run.evaluator, step.request)
        least, value = float(best.value[0]), min(self._value, run.bounds.value)
        if not (np.isfinite(best.bound[0]) and first.pool.size and least < value):
            return step
        kept = best.x[:, : 0 if step.request.mode(first).relax else None]
        integers = kept[0, first.spec.node.stage.integrality > 0].round() if kept.size else kept[0]
        # Only with the same integers is every state on the way feasible.
        start = self._best if self._best and (self._best.integers == integers).all() else None
        gap = value - least if value < math.inf else abs(least)
        level = least + (_LEVEL_OF_STEP if start else _LEVEL) * gap
        rows = graph.problem.initial_state[None, graph.start.edges[0].states], kept
        lps = replace(step.request, activity="level set", relax="all")
        [state] = run.evaluator.map(inner_state, first, lps, (level, lps.limits), rows)
        if not (abs(state) < tolerances.FAR).all():
            return step
        state = start.state + _STEP * (state - start.state) if start else state
        self._trial = _Trial(state, integers)
        # The point holds its rows only nearly, so the first stage may move a little from it.
        self._is_inside, room = True, tolerances.ROW_VIOLATION * (1 + abs(state))
        return replace(step, boxes={first.name: (state - room, state + room)})

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        before = self._value
        self._value = min(before, math.inf if record.tree is None else record.tree.value)
        if self._is_inside:
            record.confined = True
            self._best = self._trial if self._value < before else self._best
            self._rests = not record.cuts  # then only the cuts' own optimum can tell more
