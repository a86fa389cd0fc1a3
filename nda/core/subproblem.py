"""The solves that workers do: one node, at many states and outcomes."""

import time
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from nda.core.enumeration import Enumeration
from nda.core.feasibility import Elastic, Refusal, solve_in_box
from nda.core.model import CutChanges, NodeModel, Spec
from nda.core.outcomes import Kind
from nda.core.progress import TimeUp
from nda.core.sweep import Sweep
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus

_MANY = 16  # outcomes, from which sharing a basis can pay
_APART = 20  # random entries
_MOST_BASES = 5000
_SHEET = 256  # solutions that wait to be filed together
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
        count, sweep, report = len(picks), self._sweep, Report()
        values = self.random.values(picks)
        sweep.begin(values, states, state_of)
        sheet = _Sheet(self, count, mode, sweep.rows)
        sharing = sweep.can_share and mode.relax and not mode.keep and count >= _MANY
        sharing &= mode.box is None
        source, current = np.arange(count), -1  # the solve whose basis serves each outcome
        for k, which in enumerate(state_of.tolist()):
            if sharing and source[k] != k:
                continue
            started = time.perf_counter()
            if which != current:
                current = which
                self.set_state(states[which], states[which])
            sweep.load(k)
            self.seconds += time.perf_counter() - started
            found = self._solve_one(picks, k, mode)
            if found.status is not SolveStatus.OPTIMAL and mode.box is None:
                found = self._settle(found, values[k], picks[k], mode, report)
                if len(report.refusals) >= _MOST_REFUSALS:
                    break
            elif sharing:
                source[sweep.sharing_basis(k, source)] = k
            sheet.enter(k, found)
        answers, duals = sheet.finished()
        if sharing:
            answers, duals = answers[source], duals[source]
            moved = ((sweep.rhs - sweep.rhs[source]) * duals).sum(axis=1)
        sweep.correct(answers.slope, duals)
        shift = self.offsets(values) + (moved if sharing else 0.0)
        for array in (answers.bound, answers.value, answers.cost):
            array += shift
        report.solves, report.seconds = self.take_work()
        return answers, report

    def _solve_one(self, picks: Array, k: int, mode: Mode) -> Solution:
        if mode.box is not None:
            return self._solve_within(*mode.box, mode)
        if self._recalls and len(picks) >= _MANY:
            return self._solve_from_own_basis(picks[k].tobytes(), mode.limits)
        if mode.relax or len(picks) > 1:
            return self.solve(mode.limits, mode.relax)
        return self._solve_lone_mip(mode.limits)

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
            found = self.solve(limits, False, self._start())
            self._last_x = None if found.x is None else found.x[: len(self.costs)]
            return found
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


class _Sheet:
    """Files a batch's solutions into `Answers`, many at a time, since tiny LPs take microseconds."""

    def __init__(self, model: NodeModel, count: int, mode: Mode, rows: Array) -> None:
        self._model, self._rows, stage = model, rows, model.stage
        self._waiting: list[tuple[int, Solution]] = []
        self._at_once = 1 if len(model.entries[Kind.c]) else _SHEET  # costs change with outcomes
        self._duals = np.zeros((count, len(rows)))
        self._answers = Answers(
            np.full(count, -np.inf),
            np.full(count, np.inf),
            np.full(count, np.inf),
            np.zeros((count, len(stage.state_out))),
            np.zeros((count, len(stage.state_in) * mode.relax)),
            np.zeros((count, len(stage.c) * mode.keep)),
        )

    def enter(self, k: int, found: Solution) -> None:
        if self._model.is_bounding:
            self._answers.bound[k] = found.bound
        if found.x is not None:
            self._waiting.append((k, found))
            if len(self._waiting) >= self._at_once:
                self._file()

    def finished(self) -> tuple[Answers, Array]:
        """The answers, and the duals of the random rows."""
        self._file()
        return self._answers, self._duals

    def _file(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        answers, costs, stage = self._answers, self._model.costs, self._model.stage
        rows = np.array([k for k, _ in waiting])
        x = np.array([found.x for _, found in waiting])[:, : len(costs)]
        answers.value[rows] = value = np.array([found.objective for _, found in waiting])
        answers.cost[rows] = np.where(value == -np.inf, value, x @ costs)
        answers.state[rows], answers.x[rows] = x[:, stage.state_out], x[:, : answers.x.shape[1]]
        linear = [(k, f.column_duals, f.row_duals) for k, f in waiting if f.row_duals is not None]
        if linear and answers.slope.size + self._duals.size:
            rows, by_column, by_row = map(np.array, zip(*linear))
            answers.slope[rows] = by_column[:, stage.state_in[: answers.slope.shape[1]]]
            self._duals[rows] = by_row[:, self._rows]
