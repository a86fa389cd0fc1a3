"""The solves that workers do: one node, at many states and outcomes."""

import functools
import time
import weakref
from collections import Counter
from collections.abc import Iterable

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.feasibility import Elastic, solve_in_box
from nda.core.nested.node.model import NodeModel
from nda.core.nested.node.spec import LAST_RADIUS, Answers, Duals, Ended, Mode, Spec
from nda.core.nested.node.speedups import bulk
from nda.core.nested.node.speedups.bunching import Bunching
from nda.core.nested.node.speedups.dual_pool import DualPool
from nda.core.nested.node.speedups.enumeration import Enumeration
from nda.core.nested.node.speedups.known_points import KnownPoints
from nda.core.nested.node.speedups.mip_start import lifted_start
from nda.core.nested.node.speedups.moving_bounds import MovingBounds, bounding_rows
from nda.core.nested.node.speedups.pieces import Pieces
from nda.core.nested.node.speedups.rhs_outcomes import RhsOutcomes
from nda.core.nested.node.speedups.shared_models import SharedModel
from nda.core.outcomes import Kind
from nda.cuts.pool import CutChanges
from nda.errors import TimeUp
from nda.executors.protocol import Memory
from nda.solvers.checks.audit import Audit
from nda.solvers.checks.checked import Claim, FeasibleModel
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus

_MANY = 16  # outcomes, from which sharing bases can pay
_CHECKED_AT_ONCE = 20_000  # numbers in the solutions of one audit; more would leave the cache
_MOST_EXPLAINED = 5  # feasibility cuts at one state, or in one job; more would mostly repeat them


class NodeSolver(NodeModel):
    """A node's model, with the batch solve that passes use."""

    def __init__(self, spec: Spec, memory: Memory) -> None:
        shares = spec.speedups.share_models and SharedModel.suits(spec.node.stage, spec.backend)
        home = memory.setdefault("model", SharedModel(spec.backend)) if shares else None
        if len(rows := bounding_rows(spec)):
            model = weakref.proxy(self)  # which holds the solver that is made here
            given = spec.backend, rows, spec.node.stage.state_in, lambda: model.solver.program()
            home = functools.partial(MovingBounds, *given)
        super().__init__(spec, home)
        self.elastic, wanted = Elastic(weakref.proxy(self), rows), spec.speedups
        backend = self.solver.solver
        self._rhs = RhsOutcomes(spec.node)
        self._rhs_loaded = False  # whether the solver has one that `load` does not know
        self._last_x: Array | None = None
        last_stage = not len(spec.weights)
        self._sweeps = wanted.basis_sweep and last_stage and Bunching.suits(self._rhs, backend)
        self._duals = None
        if DualPool.suits(spec):
            self._duals = DualPool(len(self._rhs.rows), len(self.stage.state_in))
        self._enumeration = None
        if wanted.enumeration and Enumeration.suits(spec):
            self._enumeration = Enumeration(spec)
        self.known_points = KnownPoints(spec) if wanted.warm_starts else None
        self._pieces = Pieces(weakref.proxy(self)) if wanted.pieces and Pieces.suits(spec) else None
        out = self.stage.state_out
        reach = np.maximum(abs(self.stage.lb[out]), abs(self.stage.ub[out]))
        is_far = (reach >= tolerances.FAR) & (reach < np.inf)
        self._can_go_far = not last_stage and bool(is_far.any())

    @property
    def usable_pieces(self) -> Pieces | None:
        """The pieces, if the model is a MIP whose bounds count, in numbers that rounding leaves alone."""
        if self._pieces is None or not self.is_bounding or self.solver.is_wide:
            return None
        if self.cells is not None and self.cells.kinks:
            return None
        return self._pieces if self.cells is not None or self.stage.integrality.any() else None

    def update(self, changes: CutChanges) -> None:
        """Drop and add cuts."""
        super().update(changes)
        if self._enumeration is not None:
            self._enumeration.update(changes)
        if self.known_points is not None:
            self.known_points.update(changes)

    def solve(self, limits: Limits, relax: bool, start: Array | None = None) -> Solution:
        """Solve the model as it stands, by enumeration or by its pieces where that is possible."""
        if self._enumeration is not None and not relax and self.cells is None:
            started = time.perf_counter()
            if (found := self._enumeration.solve(self.solver)) is not None:
                self.solves += 1
                self.seconds += time.perf_counter() - started
                return found
        by_pieces = self.cells is not None and not relax and self.usable_pieces
        if by_pieces and (found := by_pieces.solve_as_it_stands(limits)) is not None:
            return found
        return super().solve(limits, relax, start)

    def load_outcome(self, values: Array) -> None:
        """Switch to an outcome in full, as a solve with a free state needs."""
        if self._rhs_loaded and len(self._rhs.rows):
            self.solver.set_rhs(self._rhs.rows, self.stage.b[self._rhs.rows])
        self._rhs_loaded = False
        self.load(values)

    def solve_all(
        self, states: Array, state_of: Array, outcomes: Array, mode: Mode
    ) -> tuple[Answers, int, float, float]:
        """Solve `outcomes[k]` at `states[state_of[k]]`, for each `k`; also return the work done."""
        values, pool, self._gives_duals = self.random.values(outcomes), self._duals, mode.duals
        if pool is None or mode.solved is None or not self.is_bounding:
            return self._solve(states, state_of, outcomes, values, mode), *self.take_work()
        rhs = self._rhs.right_hand_sides(values, states, state_of)
        some = pool.worth_solving(rhs, states, state_of, mode.solved)
        solved = self._solve(states, state_of[some], outcomes[some], values[some], mode)
        answers = self._blank(len(values), mode)
        answers[some], answers.infeasibilities = solved, solved.infeasibilities
        bound, slope, duals = pool.best(rhs, states, state_of)
        self._rhs.correct(slope, duals, values)
        rest = answers.ended == Ended.NOT_TRIED.value
        answers.bound[rest], answers.slope[rest] = (bound + self.offsets(values))[rest], slope[rest]
        return answers, *self.take_work()

    def _blank(self, count: int, mode: Mode) -> Answers:
        stage = self.stage
        slopes, columns = len(stage.state_in) * mode.relax, len(stage.c) * mode.keep
        return Answers.untried(count, len(stage.state_out), slopes, columns)

    def _solve(
        self, states: Array, state_of: Array, outcomes: Array, values: Array, mode: Mode
    ) -> Answers:
        answers, left, claimed = self._blank(len(values), mode), range(len(values)), set[int]()
        if mode.box is None and not self._can_go_far:
            if mode.relax:
                claimed = self._solve_lps(states, state_of, outcomes, values, mode, answers)
            elif pieces := self.usable_pieces:
                b, at = pieces.right_hand_sides(values), states[state_of]
                best = pieces.solve(mode.limits, b, at, at, 0 * at)
                rows = np.flatnonzero(best.value < np.inf)
                self._enter_optima(answers, rows, best.x[rows], best.value[rows], best.bound[rows])
            left = (answers.ended == Ended.NOT_TRIED.value).nonzero()[0].tolist()
        infeasible: Counter[int] = Counter()
        for k in left:
            if mode.exhaustive or infeasible[state_of[k]] < _MOST_EXPLAINED:
                self.set_state(states[state_of[k]], states[state_of[k]])
                self.load_outcome(values[k])
                ended, found = self._solve_one(outcomes[k], mode, answers, k in claimed)
                self._enter(answers, k, ended, found)
                infeasible[state_of[k]] += ended is Ended.INFEASIBLE
        if self.stage.offset or Kind.offset in self.entries:
            for array in (answers.bound, answers.value, answers.cost):
                array += self.offsets(values)
        return answers

    def _solve_lps(
        self,
        states: Array,
        state_of: Array,
        outcomes: Array,
        values: Array,
        mode: Mode,
        answers: Answers,
    ) -> set[int]:
        """The quick way through LPs, which are checked many at a time. It answers those that pass.

        It returns those that the solver calls infeasible, where a second solve would say the same.
        """
        solver, random_rows, many = self.solver, self._rhs, len(values) >= _MANY
        rhs = random_rows.right_hand_sides(values, states, state_of)
        duals, waiting, current = np.zeros(rhs.shape), dict[int, Claim](), -1
        left: Iterable[tuple[int, int]] = enumerate(state_of.tolist())
        if len(values) >= bulk.LEAST_LPS and bulk.suits(self.spec, random_rows):
            self.load(random_rows.rest(values[0]))
            given = mode.limits, random_rows.rows, rhs, states[state_of]
            for rows, seen in bulk.solve_in_bulk(self, *given):
                self._enter_lps(answers, duals, rows, seen)
            if len(rows := np.flatnonzero(answers.ended == Ended.NOT_TRIED.value)) < len(rhs) / 2:
                left, many = zip(rows.tolist(), state_of[rows].tolist()), False
        shares = self._sweeps and many and not mode.keep and not solver.is_wide
        sweep = Bunching(solver.solver, random_rows.rows, rhs, state_of) if shares else None
        failed, claimed = Counter[int](), set[int]()
        at_once, matrices = _CHECKED_AT_ONCE // len(solver.c), random_rows.matrices(values)
        for k, which in left:
            if (sweep and sweep.source[k] != k) or (failed and failed[which] >= _MOST_EXPLAINED):
                continue
            if waiting and (len(waiting) > at_once or matrices[k] != matrices[next(iter(waiting))]):
                self._check(waiting, answers, duals)
            started = time.perf_counter()
            if which != current:
                self.set_state(states[which], states[current := which])
            if random_rows.has_rest or not self._rhs_loaded:
                self.load(random_rows.rest(values[k]))
                self._rhs_loaded = True
            if len(random_rows.rows):
                solver.set_rhs(random_rows.rows, rhs[k])
            self.seconds += time.perf_counter() - started
            claim = self.counted(solver.claim, mode.limits)
            if claim[0].row_duals is None:
                failed[which] += 1
                if claim[0].status is SolveStatus.INFEASIBLE and not solver.is_wide:
                    claimed.add(k)
                continue
            waiting[k] = claim
            if sweep:
                started = time.perf_counter()
                sweep.spread(k)
                self.seconds += time.perf_counter() - started
        self._check(waiting, answers, duals)
        if self._duals is not None and self.is_bounding:
            self._duals.add(answers.bound, answers.slope, duals, rhs, states[state_of])
        if sweep:
            answers[:], duals = answers[sweep.source], duals[sweep.source]
            moved = ((rhs - rhs[sweep.source]) * duals).sum(axis=1)
            for array in (answers.bound, answers.value, answers.cost):
                array += moved
        random_rows.correct(answers.slope, duals, values)
        return claimed

    def _check(self, waiting: dict[int, Claim], answers: Answers, duals: Array) -> None:
        """Enter the waiting claims that pass their audit."""
        if waiting:
            seen = self.solver.audit([*waiting.values()])
            self._enter_lps(answers, duals, np.array(list(waiting)), seen)
            waiting.clear()

    def _enter_lps(self, answers: Answers, duals: Array, rows: Array, seen: Audit) -> None:
        if not seen.accurate.all():
            rows, seen = rows[seen.accurate], seen[seen.accurate]
        self._enter_optima(answers, rows, seen.x, np.maximum(seen.value, seen.bound), seen.bound)
        answers.slope[rows] = seen.column_duals[:, self.stage.state_in]
        duals[rows] = seen.row_duals[:, self._rhs.rows]
        if self._gives_duals and len(rows):
            answers.duals = Duals.of(seen.row_duals[0], self.cut_ids)

    def _enter_optima(
        self, answers: Answers, rows: Array, x: Array, value: Array, bound: Array
    ) -> None:
        answers.ended[rows], answers.value[rows] = Ended.SOLVED.value, value
        answers.bound[rows] = bound if self.is_bounding else -np.inf
        answers.cost[rows] = value - x[:, len(self.stage.c) :] @ self.spec.weights
        answers.state[rows] = x[:, self.stage.state_out]
        answers.x[rows] = x[:, : answers.x.shape[1]]

    def _enter(self, answers: Answers, k: int, ended: Ended, found: Solution) -> None:
        answers.ended[k], stage = ended, self.stage
        if self.is_bounding and (found.column_duals is not None or not answers.slope.size):
            answers.bound[k] = found.bound
        if found.x is not None:
            future = found.x[len(stage.c) :][: len(self.parts)] @ self.spec.weights
            answers.value[k], answers.cost[k] = found.objective, found.objective - future
            answers.state[k], answers.x[k] = found.x[stage.state_out], found.x[: answers.x.shape[1]]
        if found.column_duals is not None and answers.slope.size:
            answers.slope[k] = found.column_duals[stage.state_in]
        if found.row_duals is not None and self._gives_duals:
            answers.duals = Duals.of(found.row_duals, self.cut_ids)

    def _solve_one(
        self, outcome: Array, mode: Mode, answers: Answers, claimed: bool
    ) -> tuple[Ended, Solution]:
        """Solve the model as it stands, and deal with an answer that is no optimum."""
        if claimed:
            found = Solution(SolveStatus.INFEASIBLE)
        elif mode.box is not None:
            found = self._solve_within(*mode.box, mode)
        elif mode.relax or len(answers.ended) > 1:
            found = self.solve(mode.limits, mode.relax)
        else:
            found = self._solve_lone_mip(mode.limits)
        if found.status is SolveStatus.LIMIT:
            if mode.relax:
                raise TimeUp
            return Ended.OUT_OF_TIME if found.x is None else Ended.STOPPED, found
        if found.x is not None and not self._has_gone_far(found.x, mode):
            return Ended.SOLVED, found
        if mode.box is not None:
            return Ended.INFEASIBLE, Solution(SolveStatus.INFEASIBLE)
        explained = not mode.exhaustive or len(answers.infeasibilities) < _MOST_EXPLAINED
        if found.status is SolveStatus.INFEASIBLE and mode.relax and not explained:
            return Ended.INFEASIBLE, found
        # Presolve can mistake an unbounded program for an infeasible one, so a claim needs proof.
        infeasibility = self.elastic.explain(outcome, mode.limits, mode.relax)
        if infeasibility is None and mode.relax and found.status is SolveStatus.INFEASIBLE:
            again = FeasibleModel(self.spec.backend, self.solver.program())
            found = self.solve_variant(again, mode.limits, relax=True)
            if found.x is not None and not self._has_gone_far(found.x, mode):
                return Ended.SOLVED, found
        if infeasibility is None and (boxed := solve_in_box(self, mode)).x is not None:
            return Ended.RAY if boxed.status is SolveStatus.UNBOUNDED else Ended.BOXED, boxed
        infeasibility = infeasibility or self.elastic.explain_barely(outcome, mode.limits)
        answers.infeasibilities.append(infeasibility)
        return Ended.INFEASIBLE, Solution(SolveStatus.INFEASIBLE)

    def _has_gone_far(self, x: Array, mode: Mode) -> bool:
        """Whether a state has run to a bound that stands for "none", only for want of cuts."""
        watched = self._can_go_far and mode.radius < LAST_RADIUS and mode.box is None
        return watched and abs(x[self.stage.state_out]).max() >= tolerances.FAR

    def _solve_within(self, low: Array, high: Array, mode: Mode) -> Solution:
        """Solve with the outgoing state confined, which proves nothing."""
        out = self.stage.state_out[: len(low)]
        lb, ub = self.solver.lb[out], self.solver.ub[out]
        low, high = np.maximum(lb, low), np.minimum(ub, high)
        if (low > high).any():
            return Solution(SolveStatus.INFEASIBLE)
        model = self.solver.solver
        basis = model.basis() if mode.relax and hasattr(model, "basis") else None
        self.solver.set_bounds(out, low, high)
        try:
            found = self.solve(mode.limits, mode.relax)
        finally:
            self.solver.set_bounds(out, lb, ub)
        if basis is not None:  # the next free solve ends nearer to the last free one
            model.set_basis(basis)
        return Solution(found.status, found.objective, x=found.x)

    def _solve_lone_mip(self, limits: Limits) -> Solution:
        start, last = None, self._last_x
        if last is not None and len(self.parts) and self.spec.speedups.warm_starts:
            start = lifted_start(self.solver, last, self.parts, self.cut_targets)
        found = self.solve(limits, False, start)
        self._last_x = found.x
        return found
