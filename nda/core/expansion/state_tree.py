"""Branch and bound over a period's state, on checked warm LPs, in pieces that workers share.

A MIP solver cannot hand over part of its tree, and starts afresh in each box that it is given. Here
open nodes and pseudo-costs move freely between workers, and the target may change on the way.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.cancellation import is_cancelled
from nda.core.expansion.tasks import Done
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.errors import SolverError
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Solution, SolveStatus

_RELIABLE = 4  # observations of a binary's two branches, until which both are tried out
_LEAST_STEP = 0.05  # so that a nearly whole value does not inflate a pseudo-cost


@dataclass(frozen=True, eq=False)
class Box:
    """An open node. `origin` is the binary that made it, its new value, and how far that moved it."""

    bound: float
    lb: Array
    ub: Array
    origin: tuple[int, int, float] | None = None

    def branch(self, bound: float, k: int, value: int, step: float) -> "Box":
        """The part in which binary `k` has a value."""
        lb, ub = self.lb.copy(), self.ub.copy()
        lb[k] = ub[k] = value
        return Box(bound, lb, ub, (k, value, step))


@dataclass(eq=False)
class StateTree:
    """A search as it stands: the open boxes, and the least bound of all that are closed.

    `gains` sums what each binary's two branches have added to the bound per step, and counts them.
    `cost` is that of the best state known; `states` are those that the search has found.
    """

    open: list[Box]
    gains: Array
    cost: float
    closed: float = math.inf
    states: list[Array] = field(default_factory=list)
    solves: int = 0

    @classmethod
    def root(cls, stage: Stage, cost: float) -> "StateTree":
        """The search of a stage's outgoing states, before it begins."""
        lb, ub = stage.lb[stage.state_out], stage.ub[stage.state_out]
        return cls([Box(-math.inf, lb, ub)], np.zeros((2, 2, len(lb))), cost)

    @property
    def bound(self) -> float:
        """What is proven of all states."""
        return min([self.closed, *(box.bound for box in self.open)])

    def pieces(self, count: int) -> list["StateTree"]:
        """The open boxes dealt into so many searches, which each take their lowest first."""
        boxes = sorted(self.open, key=lambda box: box.bound)
        return [
            StateTree(boxes[k::count][::-1], self.gains, self.cost)
            for k in range(min(count, len(boxes)))
        ]

    def joined(self, pieces: Sequence["StateTree"]) -> "StateTree":
        """This search with its pieces put back, whether or not they have been worked on."""
        return StateTree(
            [box for piece in pieces for box in piece.open],
            self.gains + sum(piece.gains - self.gains for piece in pieces),
            min(each.cost for each in (self, *pieces)),
            min(each.closed for each in (self, *pieces)),
            [x for each in (self, *sorted(pieces, key=lambda p: -p.cost)) for x in each.states],
            sum(each.solves for each in (self, *pieces)),
        )


def search(stage: Stage, tree: StateTree, backend: Backend, limits: Limits, solves: int) -> Done:
    """Go on depth first for about so many LPs, closing boxes at the cutoff or within the gap."""
    started, lp = time.perf_counter(), _BoxLP(stage, backend, limits)
    tree, bases = replace(tree, gains=tree.gains.copy(), states=[]), dict[Box, Any]()
    tree.open = list(tree.open)
    while tree.open and lp.solves < solves:
        box, target = tree.open.pop(), min(tree.cost - limits.absolute_gap, limits.cutoff)
        if box.bound >= target:
            tree.closed = min(tree.closed, box.bound)
            continue
        found = lp.solve(box, bases.pop(box, None), target)
        if found.status is SolveStatus.LIMIT:
            tree.open.append(box)
            break
        _observe(tree, box, min(found.bound, target))
        if found.x is None:
            tree.closed = min(tree.closed, found.bound)
        elif (abs(found.x - found.x.round()) <= tolerances.INTEGRALITY).all():
            tree.closed = min(tree.closed, found.bound)
            if found.objective < tree.cost:
                tree.cost, tree.states = found.objective, [*tree.states, found.x.round()]
        else:
            basis, box = lp.basis(), _narrowed(tree, box, found, target)
            tree.open += _branches(tree, lp, box, found, target)
            bases[tree.open[-2]] = basis  # the other half is solved next
    tree.solves += lp.solves
    return Done(tree, lp.solves, time.perf_counter() - started)


def _narrowed(tree: StateTree, box: Box, found: Solution, target: float) -> Box:
    """Fix the binaries whose reduced cost takes their other value to the target."""
    assert found.column_duals is not None and found.x is not None
    reduced, beyond = found.column_duals, found.bound + abs(found.column_duals)
    rests = abs(found.x - (reduced < 0)) <= tolerances.INTEGRALITY
    fixed = (box.lb < box.ub) & rests & (beyond >= target)
    tree.closed = min(tree.closed, beyond[fixed].min(initial=math.inf))
    lb, ub = (np.where(fixed, reduced < 0, ends) for ends in (box.lb, box.ub))
    return Box(box.bound, lb, ub)


def _branches(tree: StateTree, lp: "_BoxLP", box: Box, found: Solution, target: float) -> list[Box]:
    """The halves of a box by reliability branching (Achterberg, Koch and Martin, 2005)."""
    assert found.x is not None
    steps = np.array([found.x, 1 - found.x])
    fractional = np.flatnonzero(steps.min(axis=0) > tolerances.INTEGRALITY).tolist()
    steps = np.maximum(steps, _LEAST_STEP)

    def half(k: int, value: int) -> Box:
        return box.branch(found.bound, k, value, steps[value, k])

    if unreliable := [k for k in fractional if tree.gains[1, :, k].min() < _RELIABLE]:
        basis = lp.basis()
        for trial in (half(k, value) for k in unreliable for value in (0, 1)):
            _observe(tree, trial, min(lp.solve(trial, basis, target).bound, target))
        lp.start_from(basis)
    expected = (tree.gains[0] / np.maximum(tree.gains[1], 1) * steps)[:, fractional]
    k = fractional[np.maximum(expected, 1e-4 * expected.max()).prod(axis=0).argmax()]
    nearer = int(found.x[k] > 0.5)
    return [half(k, 1 - nearer), half(k, nearer)]


def _observe(tree: StateTree, box: Box, bound: float) -> None:
    """Note what a branch has added to the bound."""
    if box.origin is not None and math.isfinite(gain := bound - box.bound):
        k, value, step = box.origin
        tree.gains[:, value, k] += max(gain, 0.0) / step, 1


class _BoxLP:
    """A stage's LP within boxes. Answers are in its own units, and cover the state's columns only."""

    def __init__(self, stage: Stage, backend: Backend, limits: Limits) -> None:
        program, self._scale = stage.program(), scale_of(stage.c)
        relaxed = replace(program, c=program.c / self._scale, integer=program.integer & False)
        self._stage, self._model = stage, CheckedModel(backend, relaxed)
        self._columns, self._limits = stage.state_out.astype(np.int32), limits
        self._has_bases, self.solves = hasattr(self._model.solver, "set_basis"), 0
        if hasattr(self._model.solver, "expect_jumps"):
            self._model.solver.expect_jumps()

    def basis(self) -> Any:
        return self._model.solver.basis() if self._has_bases else None

    def start_from(self, basis: Any) -> None:
        if basis is not None:
            self._model.solver.set_basis(basis)

    def solve(self, box: Box, basis: Any, target: float) -> Solution:
        """There is no `x` if the bound reaches the target."""
        if not self._limits.seconds_left or is_cancelled():
            return Solution(SolveStatus.LIMIT)
        self.start_from(basis)
        self._model.set_bounds(self._columns, box.lb, box.ub)
        scale, offset, self.solves = self._scale, self._stage.offset, self.solves + 1
        limits = Limits(deadline=self._limits.deadline, cutoff=(target - offset) / scale)
        found = self._model.solve(limits)
        if found.status is SolveStatus.INFEASIBLE:
            return Solution(found.status, bound=max(found.bound * scale + offset, target))
        if found.status is SolveStatus.LIMIT:
            return Solution(found.status)
        if found.x is None or found.column_duals is None:
            raise SolverError("the solver failed on a period's LP, also when retried", self._stage)
        value, bound = found.objective * scale + offset, found.bound * scale + offset
        x, reduced = found.x[self._columns], found.column_duals[self._columns] * scale
        return Solution(found.status, value, bound, x, column_duals=reduced)
