"""The solves that workers do: one node, at many states and outcomes."""

import time
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from nda.core.enumeration import Enumeration
from nda.core.feasibility import Elastic, Refusal, solve_in_box
from nda.core.model import CutChanges, NodeModel, Spec
from nda.core.progress import TimeUp
from nda.core.sweep import Sweep
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus

_MANY = 16  # outcomes, from which sharing a basis can pay
_APART = 20  # random entries
_MOST_BASES = 5000
_MOST_REFUSALS = 5  # feasibility cuts from one job; more would mostly repeat them


@dataclass(frozen=True)
class Mode:
    """How to solve: as LPs or not, how well, and whether to keep `x`.

    `radius` is how far an unbounded outgoing state may go; `box` confines that state.
    """

    relax: bool
    limits: Limits
    keep: bool = False
    radius: float = 100.0
    box: tuple[Array, Array] | None = None


@dataclass(slots=True, eq=False)
class Answers:
    """Results by solve. `cost` is the stage's own: inf without a solution, and -inf along a ray.

    `bound` is proven; it and `value` include the future cost. `slope` goes with a finite LP bound.
    """

    bound: Array
    value: Array
    cost: Array
    state: Array
    slope: Array
    x: Array

    def __getitem__(self, rows: slice | Array) -> "Answers":
        arrays = self.bound, self.value, self.cost, self.state, self.slope, self.x
        return Answers(*[array[rows] for array in arrays])

    @staticmethod
    def joined(parts: list["Answers"]) -> "Answers":
        """Several jobs' answers in a row."""
        if len(parts) == 1:
            return parts[0]
        names = [f.name for f in fields(Answers)]
        return Answers(*(np.concatenate([getattr(part, n) for part in parts]) for n in names))


@dataclass(slots=True, eq=False)
class Report:
    """What else came of a job: infeasible states, whether a box was needed, and the work done."""

    refusals: list[Refusal] = field(default_factory=list)
    boxed: bool = False
    solves: int = 0
    seconds: float = 0.0


class Subproblem(NodeModel):
    """A node's model, with the batch solve that passes use."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._sweep = Sweep(self)
        self._last_x: Array | None = None
        self._enumeration = Enumeration(spec) if Enumeration.suits(spec) else None
        self.elastic = Elastic(self)
        # Where outcomes differ in many entries, an outcome's own last basis beats its neighbour's.
        apart = len(self.random.kind) >= _APART and not len(spec.weights)
        self._recalls = apart and not self.stage.integrality.any() and hasattr(self.solver, "basis")
        self._bases: dict[bytes, object] = {}

    def update(self, changes: CutChanges) -> None:
        """Drop and add cuts."""
        super().update(changes)
        if self._enumeration is not None:
            self._enumeration.update(changes)

    def load_outcome(self, values: Array) -> None:
        """Switch to an outcome in full, as a solve with a free state needs."""
        self._sweep.end()
        self.load(values)

    def solve_all(
        self, states: Array, state_of: Array, picks: Array, mode: Mode
    ) -> tuple[Answers, Report]:
        """Solve outcome `picks[k]` at `states[state_of[k]]`, for each `k`."""
        stage, count, width = self.stage, len(picks), len(self.costs)
        self.solves, self.seconds = 0, 0.0
        values = self.random.values(picks)
        sweep = self._sweep
        sweep.begin(values, states, state_of)
        report = Report()
        bound, (value, cost) = np.full(count, -np.inf), np.full((2, count), np.inf)
        out = np.zeros((count, len(stage.state_out)))
        slope = np.zeros((count, len(stage.state_in) if mode.relax else 0))
        kept = np.zeros((count, width if mode.keep else 0))
        duals = np.zeros((count, len(sweep.rows) if sweep.in_matrix.size else 0))
        pending = np.ones(count, bool)
        sharing = sweep.can_share and mode.relax and not mode.keep and count >= _MANY
        recalling, current = self._recalls and count >= _MANY, -1
        for k, which in enumerate(state_of.tolist()):
            if sharing and not pending[k]:
                continue
            started = time.perf_counter()
            if which != current:
                current = which
                self.set_state(states[which], states[which])
            sweep.load(k)
            self.seconds += time.perf_counter() - started
            if mode.box is not None:
                found = self._solve_within(*mode.box, mode)
            elif recalling:
                found = self._solve_from_own_basis(picks[k].tobytes(), mode.limits)
            elif mode.relax or count > 1:
                found = self.solve(mode.limits, mode.relax)
            else:
                found = self._solve_lone_mip(mode.limits)
            if found.status is not SolveStatus.OPTIMAL and mode.box is None:
                found = self._settle(found, values[k], picks[k], mode, report)
                if len(report.refusals) >= _MOST_REFUSALS:
                    break
            if self.is_bounding:
                bound[k] = found.bound
            if (x := found.x) is None:
                continue
            x, value[k] = x[:width], found.objective
            cost[k] = -np.inf if found.objective == -np.inf else self.costs @ x
            out[k] = x[stage.state_out]
            if mode.keep:
                kept[k] = x
            if found.column_duals is None or found.row_duals is None:
                self._last_x = x
            elif mode.relax:
                slope[k] = found.column_duals[stage.state_in]
                if duals.size:
                    duals[k] = found.row_duals[sweep.rows]
                if sharing and len(same := sweep.sharing_basis(k, pending)):
                    moved = (sweep.rhs[same] - sweep.rhs[k]) @ found.row_duals[sweep.rows]
                    bound[same] = value[same] = cost[same] = value[k] + moved
                    slope[same], duals[same], pending[same] = slope[k], duals[k], False
        sweep.correct(slope, duals)
        offsets = self.offsets(values)
        report.solves, report.seconds = self.solves, self.seconds
        return Answers(bound + offsets, value + offsets, cost + offsets, out, slope, kept), report

    def _solve_within(self, low: Array, high: Array, mode: Mode) -> Solution:
        """Solve with the outgoing state confined, which proves nothing."""
        out = self.stage.state_out[: len(low)]
        lb, ub = self.rounded(slice(None))
        lb[self.stage.state_in], ub[self.stage.state_in] = self.state
        low, high = np.maximum(lb[out], low), np.minimum(ub[out], high)
        if (low > high).any():
            return Solution(SolveStatus.INFEASIBLE)
        self.solver.set_bounds(out, low, high)
        try:
            found = self.solve(mode.limits, mode.relax)
        finally:
            self.solver.set_bounds(out, lb[out], ub[out])
        return Solution(found.status, found.objective, x=found.x)

    def _solve_from_own_basis(self, outcome: bytes, limits: Limits) -> Solution:
        solver: Any = self.solver
        bases = self._bases
        if outcome in bases:
            solver.set_basis(bases[outcome])
        found = self.solve(limits, relax=True)
        if found.x is not None and (outcome in bases or len(bases) < _MOST_BASES):
            bases[outcome] = solver.basis()
        return found

    def _solve_lone_mip(self, limits: Limits) -> Solution:
        if self._enumeration is None or (found := self._enumeration.solve()) is None:
            return self.solve(limits, False, self._start())
        self.solves += 1
        return found

    def _start(self) -> Array | None:
        """The last plan with its future cost raised to the cuts, as a MIP start for a lone node."""
        if self._last_x is None or not len(self.spec.weights):
            return None
        if not np.array_equal(self._last_x[self.stage.state_in], self.state[0]):
            return None
        x = np.pad(self._last_x, (0, len(self.spec.weights)))
        program, own = self.program(), len(self.stage.b)
        short, parts = (program.b - program.A @ x)[own:], self._cut_targets >= 0
        heights = np.where(self._held, 0, self.spec.floors)
        np.maximum.at(heights, self._cut_targets[parts], short[parts])
        x[len(self.costs) :] = heights
        return x if np.isfinite(heights).all() and (short[~parts] <= 0).all() else None

    def _settle(
        self, found: Solution, values: Array, pick: Array, mode: Mode, report: Report
    ) -> Solution:
        """Deal with a solve that did not end at an optimum."""
        if found.status is SolveStatus.LIMIT:
            if mode.relax:
                raise TimeUp
            return found
        self.load_outcome(values)
        if found.status is SolveStatus.FAILED:
            raise self.failure()
        # Presolve can mistake an unbounded program for an infeasible one, so a claim needs proof.
        refusal = self.elastic.refuse(pick, mode.limits, mode.relax)
        if refusal is not None:
            report.refusals.append(refusal)
            return Solution(SolveStatus.INFEASIBLE)
        found = solve_in_box(self, mode.radius, mode.limits, mode.relax)
        if found.x is None:
            report.refusals.append(self.elastic.refuse_barely(pick, mode.limits))
        report.boxed |= found.status is SolveStatus.OPTIMAL
        return found
