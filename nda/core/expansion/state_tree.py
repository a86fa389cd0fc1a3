"""Branch and bound over a period's state, on checked warm LPs, in pieces that workers share.

A MIP solver cannot hand over part of its tree, and starts afresh in each box that it is given. Here
open nodes and pseudo-costs move freely between workers, and the cutoff, the prices and the
relaxation may change on the way.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.cancellation import is_cancelled
from nda.core.expansion.tasks import Done, solve_deciding
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.errors import SolverError
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Solution, SolveStatus

_RELIABLE = 4  # observations of a binary's two branches, until which both are tried out
_LOWEST_SHARE = 0.7  # of the open boxes, which are searched before the others
_MOST_DEALT = 100  # boxes, to one piece
_AGREEING = 0.25  # how close an LP's value must be to a state's for it to be kept
_LEAST_STEP = 0.05  # so that a nearly whole value does not inflate a pseudo-cost


@dataclass(frozen=True, eq=False, slots=True)
class Box:
    """The states between `lb` and `ub`, none of which costs less than `bound`.

    `origin` is the binary that made it, its new value, and how far that moved it. `basis` is its
    parent's, once it has left the search that made it.
    """

    bound: float
    lb: Array
    ub: Array
    origin: tuple[int, int, float] | None = None
    basis: Any = None

    def branch(self, bound: float, k: int, value: int, step: float) -> "Box":
        """The part in which binary `k` has a value."""
        lb, ub = self.lb.copy(), self.ub.copy()
        lb[k] = ub[k] = value
        return Box(bound, lb, ub, (k, value, step))


@dataclass(eq=False)
class StateTree:
    """Boxes that hold all states of a period: the `open` ones, and those `closed` at some cutoff.

    `gains` sums what each binary's two branches have added to the bound per step, and counts them.
    `found` has the states below the cutoff that the last search has met, each with its cost.
    """

    open: list[Box]
    gains: Array
    closed: list[Box] = field(default_factory=list)
    found: list[tuple[float, Array]] = field(default_factory=list)
    _closed_bound: float = math.inf
    _last_cutoff: float = -math.inf

    @classmethod
    def root(cls, allowed: Array) -> "StateTree":
        """The tree of the states with any of the units allowed, before its search begins."""
        box = Box(-math.inf, np.zeros(len(allowed), bool), allowed > 0)
        return cls([box], np.zeros((2, 2, len(allowed))))

    @property
    def bound(self) -> float:
        """What is proven of all states."""
        return min([self._closed_bound, *(box.bound for box in self.open)])

    def moved(self, change: Array, lb: Array, ub: Array) -> "StateTree":
        """The tree of the states between `lb` and `ub`, after a change in the prices of units."""
        boxes = self.open + self.closed
        shape = len(boxes), len(change)
        lows = np.array([box.lb for box in boxes], bool).reshape(shape) | (lb > 0)
        highs = np.array([box.ub for box in boxes], bool).reshape(shape) & (ub > 0)
        shifts, fits = np.where(change > 0, lows, highs) @ change, (lows <= highs).all(axis=1)
        moved = [
            Box(boxes[k].bound + shifts[k], lows[k], highs[k], None, boxes[k].basis)
            for k in np.flatnonzero(fits).tolist()
        ]
        return StateTree(moved, self.gains)

    def aim_at(self, cutoff: float) -> None:
        """Close the boxes that reach a cutoff, and open the others if it is higher than before."""
        if cutoff > max(self._last_cutoff, self._closed_bound):
            self.open, self.closed, self._closed_bound = self.open + self.closed, [], math.inf
        self._last_cutoff = cutoff
        self.close([box for box in self.open if box.bound >= cutoff])
        self.open = [box for box in self.open if box.bound < cutoff]

    def close(self, boxes: list[Box]) -> None:
        """Put boxes among the closed ones."""
        self.closed += boxes
        self._closed_bound = min([self._closed_bound, *(box.bound for box in boxes)])

    def deal(self, count: int) -> tuple[list["StateTree"], float]:
        """Take out the lowest boxes, as up to so many pieces; also return a level for their search."""
        boxes, level = sorted(self.open, key=lambda box: box.bound), _level(self.open)
        dealt = [box for box in boxes[: count * _MOST_DEALT] if box.bound <= level]
        self.open, self.found = boxes[len(dealt) :], []
        return [
            StateTree(dealt[k::count][::-1], self.gains) for k in range(min(count, len(dealt)))
        ], level

    def join(self, pieces: Sequence["StateTree"]) -> None:
        """Put pieces back, whether or not they have been worked on."""
        self.gains = self.gains + sum(piece.gains - self.gains for piece in pieces)
        for piece in pieces:
            self.open += piece.open
            self.close(piece.closed)
            self.found += piece.found


def _level(boxes: list[Box]) -> float:
    return sorted(box.bound for box in boxes)[int(_LOWEST_SHARE * len(boxes))]


def search(
    stage: Stage, tree: StateTree, level: float, backend: Backend, limits: Limits, solves: int
) -> Done:
    """Go on for about so many LPs, or until a state below the cutoff is found.

    The search is depth first among the boxes whose bounds are at most `level`. When there are
    none, the level rises. Each LP goes on to `limits.absolute_gap` beyond the cutoff, so that its
    box can stay closed if that moves a little.
    """
    started, lp = time.perf_counter(), _BoxLP(stage, backend, limits)
    tree = _search(lp, tree, level, limits.cutoff, solves)
    return Done(tree, lp.solves, time.perf_counter() - started)


def search_between(
    stage: Stage, tree: StateTree, state: Array, backend: Backend, limits: Limits, solves: int
) -> Done:
    """Look for cheaper states where a state and the LP of the tree's one box differ. It proves nothing.

    This is the RINS of Danna, Rothberg and Le Pape (2005). It finds what takes several moves at once.
    """
    started, lp = time.perf_counter(), _BoxLP(stage, backend, replace(limits, absolute_gap=0.0))
    cutoff, found, [box] = limits.cutoff, [], tree.open
    if (x := lp.solve(box, lp.unpacked(box.basis), cutoff).x) is not None:
        agrees = abs(x - state) < _AGREEING
        lb, ub = (
            np.where(agrees, state, ends[stage.state_out]) > 0 for ends in (stage.lb, stage.ub)
        )
        near = StateTree([Box(-math.inf, lb, ub)], tree.gains)
        while (near := _search(lp, near, math.inf, cutoff, solves)).found:
            found, cutoff = near.found, near.found[0][0] - limits.absolute_gap
    return Done(StateTree([], tree.gains, found=found), lp.solves, time.perf_counter() - started)


def solve_by_mip(
    stage: Stage, tree: StateTree, backend: Backend, limits: Limits, share: float
) -> Done:
    """Give a whole period to the MIP solver, for a share of the time that is left."""
    started, size = time.perf_counter(), len(stage.state_out)
    found = solve_deciding(stage, backend, limits, share, "a period's relaxation")
    bound = min(math.inf if found.status is SolveStatus.INFEASIBLE else found.bound, limits.cutoff)
    tree = StateTree([replace(box, bound=max(bound, box.bound)) for box in tree.open], tree.gains)
    if found.x is not None and found.objective < limits.cutoff:
        tree.found.append((found.objective, found.x[:size].round()))
    elif found.status is not SolveStatus.LIMIT:
        tree.open, tree.closed = [], tree.open
    return Done(tree, 1, time.perf_counter() - started)


def _search(lp: "_BoxLP", tree: StateTree, level: float, cutoff: float, solves: int) -> StateTree:
    tree = StateTree(list(tree.open), tree.gains.copy())
    bases, waiting = dict[Box, Any](), list[Box]()
    while (tree.open or waiting) and lp.solves < solves and not tree.found:
        if not tree.open:
            level = _level(waiting)
            tree.open, waiting = sorted(waiting, key=lambda box: -box.bound), []
        if (box := tree.open.pop()).bound >= cutoff or box.bound > level:
            (tree.closed if box.bound >= cutoff else waiting).append(box)
            continue
        found = lp.solve(box, bases.pop(box, None) or lp.unpacked(box.basis), cutoff)
        if found.status is SolveStatus.LIMIT:
            tree.open.append(box)
            break
        _observe(tree, box, min(found.bound, cutoff))
        box = Box(max(found.bound, box.bound), box.lb, box.ub)
        if found.x is None or found.objective >= cutoff:
            tree.closed.append(box)
        elif (abs(found.x - found.x.round()) > tolerances.INTEGRALITY).any():
            basis, halves = lp.basis(), _branches(tree, lp, box, found, cutoff)
            tree.open += halves
            # The last half is solved next, from where the solver stands, unless it has to wait.
            bases |= dict.fromkeys(halves if box.bound > level else halves[:1], basis)
        else:  # the state may only look cheap, so its box stays open until the caller has had a look
            tree.found.append((found.objective, found.x.round()))
            tree.open.append(box)
    shared = {id(basis): basis for basis in bases.values()}
    packed = {key: lp.packed(basis) for key, basis in shared.items()}
    tree.open = [
        replace(box, basis=packed[id(bases[box])]) if box in bases else box
        for box in tree.open + waiting
    ]
    return tree


def _branches(tree: StateTree, lp: "_BoxLP", box: Box, found: Solution, cutoff: float) -> list[Box]:
    """The halves of a box by reliability branching (Achterberg, Koch and Martin, 2005)."""
    assert found.x is not None
    steps = np.array([found.x, 1 - found.x])
    fractional = np.flatnonzero(steps.min(axis=0) > tolerances.INTEGRALITY).tolist()
    steps = np.maximum(steps, _LEAST_STEP)

    def half(k: int, value: int) -> Box:
        return box.branch(box.bound, k, value, steps[value, k])

    if unreliable := [k for k in fractional if tree.gains[1, :, k].min() < _RELIABLE]:
        basis = lp.basis()
        for trial in (half(k, value) for k in unreliable for value in (0, 1)):
            _observe(tree, trial, min(lp.solve(trial, basis, cutoff).bound, cutoff))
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

    def packed(self, basis: Any) -> Any:
        """With the size of the LP, since cuts and refits change that."""
        pack = getattr(self._model.solver, "packed_basis", None)
        return None if pack is None else (self._stage.A.shape, pack(basis))

    def unpacked(self, packed: Any) -> Any:
        fits = packed is not None and packed[0] == self._stage.A.shape
        return self._model.solver.unpacked_basis(packed[1]) if fits else None

    def start_from(self, basis: Any) -> None:
        if basis is not None:
            self._model.solver.set_basis(basis)

    def solve(self, box: Box, basis: Any, cutoff: float) -> Solution:
        """There is no `x` if the bound reaches the cutoff."""
        if not self._limits.seconds_left or is_cancelled():
            return Solution(SolveStatus.LIMIT)
        self.start_from(basis)
        self._model.set_bounds(self._columns, 1.0 * box.lb, 1.0 * box.ub)
        cutoff += self._limits.absolute_gap
        scale, offset, self.solves = self._scale, self._stage.offset, self.solves + 1
        limits = Limits(deadline=self._limits.deadline, cutoff=(cutoff - offset) / scale)
        found = self._model.solve(limits)
        if found.status is SolveStatus.INFEASIBLE:
            return Solution(found.status, bound=max(found.bound * scale + offset, cutoff))
        if found.status is SolveStatus.LIMIT:
            return Solution(found.status)
        if found.x is None:
            raise SolverError("the solver failed on a period's LP, also when retried", self._stage)
        value, bound = found.objective * scale + offset, found.bound * scale + offset
        return Solution(found.status, value, bound, found.x[self._columns])
