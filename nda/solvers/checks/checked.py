"""A solver model whose answers are checked before anyone uses them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.errors import Unreliable
from nda.solvers import solve_with_retries
from nda.solvers.checks.audit import Audit, Rows, audit, directions, elastic
from nda.solvers.checks.rescue import near_bounds, second_opinions
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus
from nda.solvers.search.branching import branch_and_bound

Claim = tuple[Solution, Array]  # a solver's unchecked answer, and the data that it belongs to

# The most integer columns, and then the most nodes, for branching on checked LPs.
_WHEN_TINY, _WHEN_WIDE = (14, 150), (200, 4000)
_MOST_OVERRUNS = 3  # of those nodes, after which a model is left to the MIP solver
_MOST_MIPS = 40  # solved to get rid of answers that are only nearly integer


def effort(entries: int, *, relax: bool) -> float:
    """A rough time for one solve, from the size of its matrix."""
    return 1e-4 + 2e-7 * entries if relax else 5e-3 + 1e-5 * entries


class CheckedModel:
    """A `SolverModel` that keeps its own copy of the program, and checks a back end against it.

    An LP's bound and duals are proven, and every `x` is a plan that holds with its integers
    rounded. `solve` raises `Unreliable` if no answer passes. `branching` allows the speed-up of
    solving tiny MIPs on warm LPs. `home` makes the lasting model in place of the back end.
    The last `splits` integer columns choose among cells, which takes few nodes however many they are.
    `work` counts nominal seconds, which unlike real ones are the same in every run.
    """

    def __init__(
        self,
        backend: Backend,
        program: Program,
        *,
        branching: bool = False,
        home: Backend | None = None,
        splits: int = 0,
    ) -> None:
        self._backend, self._branching, self._overruns = backend, branching, 0
        self.work, self._splits = 0.0, splits
        self.rows, self.integer = Rows(program.A, program.sense), program.integer
        self._integers = np.flatnonzero(program.integer).astype(np.int32)
        self._hold(np.concatenate([program.c, program.lb, program.ub, program.b]))
        self.unit = float(abs(program.c[program.c != 0]).min(initial=1.0))
        lb, ub = near_bounds(program.lb, program.ub)
        self._has_far = bool((lb != program.lb).any() or (ub != program.ub).any())
        self._largest = abs(program.A.data).max(initial=0.0)
        self.solver: Any = (home or backend)(replace(program, lb=lb, ub=ub))

    def _hold(self, data: Array) -> None:
        size, self._data = len(self.integer), data
        self.c, self.lb, self.ub = data[:size], data[size : 2 * size], data[2 * size : 3 * size]
        self.b = data[3 * size :]

    @property
    def is_wide(self) -> bool:
        """Whether the numbers range so widely that a solver's tolerances can hide real costs."""
        return bool(max(self._largest, abs(self.c).max() / self.unit) >= tolerances.WIDE)

    def program(self) -> Program:
        """A copy of the program as it stands."""
        c, lb, ub, b = (array.copy() for array in (self.c, self.lb, self.ub, self.b))
        return Program(c, sp.csr_array(self.rows.A), b, self.rows.sense, lb, ub, self.integer)

    def set_costs(self, columns: Array, values: Array) -> None:
        self.c[columns] = values
        self.solver.set_costs(columns, values)

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        self.lb[columns], self.ub[columns] = lb, ub
        self.solver.set_bounds(columns, *(near_bounds(lb, ub) if self._has_far else (lb, ub)))

    def set_rhs(self, rows: Array, values: Array) -> None:
        self.b[rows] = values
        self.solver.set_rhs(rows, values)

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        A = self.rows.A.copy()
        if self.rows.is_dense:
            A[rows, columns] = values
        else:
            old, new = (
                sp.csr_array((v, (rows, columns)), A.shape) for v in (A[rows, columns], values)
            )
            A = A - old + new
        self.rows, self._largest = Rows(A, self.rows.sense), abs(values).max(initial=self._largest)
        self.solver.set_coefficients(rows, columns, values)

    def add_rows(self, A: sp.csr_array, b: Array) -> None:
        self._note_rows(A, A.data, b)
        self.solver.add_rows(A, b)

    def add_dense_rows(self, columns: Array, entries: Array, b: Array) -> None:
        """Append the rows `entries @ x[columns] >= b`."""
        row, place = entries.nonzero()
        starts = row.searchsorted(np.arange(len(b) + 1)).astype(np.int32)
        compressed, shape = (entries[row, place], columns[place], starts), (len(b), len(self.c))
        if not (self.rows.is_dense and hasattr(self.solver, "add_compressed_rows")):
            return self.add_rows(sp.csr_array(compressed, shape=shape), b)
        (dense := np.zeros(shape))[:, columns] = entries
        self._note_rows(dense, entries, b)
        self.solver.add_compressed_rows(*compressed, b)

    def _note_rows(self, A: Any, entries: Array, b: Array) -> None:
        self.rows, self._largest = self.rows.extended(A), abs(entries).max(initial=self._largest)
        self._hold(np.concatenate([self._data, b]))

    def delete_rows(self, rows: Array) -> None:
        kept = np.delete(np.arange(len(self.b)), rows)
        self.rows = Rows(self.rows.A[kept], self.rows.sense[kept])
        self._hold(np.delete(self._data, 3 * len(self.c) + rows))
        self.solver.delete_rows(rows)

    def claim(self, limits: Limits) -> Claim:
        """Solve the LP, and leave the check to `audit`, which is cheaper for many at once."""
        self.work += effort(self.rows.entries, relax=True)
        return solve_with_retries(self.solver, limits, relax=True), self._data.copy()

    def audit(self, claims: list[Claim]) -> Audit:
        """Check claims of an optimum. The matrix must not have changed since they were made."""
        x, y, data = zip(*[(found.x, found.row_duals, data) for found, data in claims])
        return audit(self.rows, np.array(data), np.array(x), np.array(y), self.unit)

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        if relax or not len(self._integers):
            return self._solve_lp(limits)
        box = self.lb[self._integers], self.ub[self._integers]
        try:
            return self._solve_mip(limits, box, start)
        finally:
            self._confine(*box)

    def _solve_lp(self, limits: Limits) -> Solution:
        self.work += 2 * effort(self.rows.entries, relax=True)  # a lone audit costs as much again
        first = solve_with_retries(self.solver, limits, relax=True)
        best, claimed = Solution(SolveStatus.OPTIMAL), dict[SolveStatus, Solution]()
        for found in itertools.chain([first], self._again(limits, first.x is not None)):
            if found.x is not None and found.row_duals is not None:
                seen = audit(
                    self.rows, self._data[None], found.x[None], found.row_duals[None], self.unit
                )
                if limits.cutoff <= seen.bound[0]:
                    return Solution(SolveStatus.INFEASIBLE, bound=float(seen.bound[0]))
                if seen.feasible[0] and (seen.accurate[0] or seen.value[0] < best.objective):
                    best.objective, best.x = float(seen.value[0]), seen.x[0]
                if best.row_duals is None or seen.bound[0] > best.bound:
                    best.bound, best.row_duals = float(seen.bound[0]), seen.row_duals[0]
                    best.column_duals = seen.column_duals[0]
                if seen.accurate[0]:
                    break
            elif found.status not in claimed and self._confirms(found.status, limits):
                return Solution(found.status)
            if found.x is None or found.status is SolveStatus.OPTIMAL:
                claimed.setdefault(found.status, found)
        if best.x is not None:  # a plan that uses a row's tolerance is charged for it
            return replace(best, objective=max(best.objective, best.bound))
        if SolveStatus.INFEASIBLE in claimed and self._least_violation(limits).objective > 0:
            return Solution(SolveStatus.INFEASIBLE)
        if set(claimed) == {SolveStatus.FAILED}:
            return first
        raise Unreliable(self._blame(claimed.get(SolveStatus.OPTIMAL, first)))

    def _again(self, limits: Limits, has_basis: bool) -> Iterator[Solution]:
        """Further answers: from the last basis, which takes a few pivots, and then from scratch."""
        limits = replace(limits, cutoff=math.inf)
        if has_basis and hasattr(self._backend, "polish_next"):
            self.solver.polish_next()
            # Under tighter tolerances, a claim that there is no optimum says nothing.
            if (found := self.solver.solve(limits, relax=True)).row_duals is not None:
                yield found
        yield from second_opinions(self._backend, self._relaxation(), limits)

    def _relaxation(self) -> Program:
        return replace(self.program(), integer=np.zeros(len(self.c), bool))

    def _confirms(self, status: SolveStatus, limits: Limits) -> bool:
        """Whether to believe a claim that there is no optimum."""
        limits = replace(limits, cutoff=math.inf)
        if status is SolveStatus.UNBOUNDED:
            if np.isfinite(self._data[len(self.c) : 3 * len(self.c)]).all():
                return False
            ray = CheckedModel(self._backend, directions(self._relaxation())).solve(limits)
            return ray.objective < -tolerances.REDUCED_COST * self.unit
        if status is SolveStatus.INFEASIBLE:
            if not self.is_wide or (self.lb > self.ub).any():
                return True
            return self._least_violation(limits).bound > tolerances.ROW_VIOLATION
        return status is SolveStatus.LIMIT

    def _least_violation(self, limits: Limits) -> Solution:
        program = elastic(self._relaxation(), np.ones(len(self.b)))
        return _Elastic(self._backend, program).solve(replace(limits, cutoff=math.inf))

    def _solve_mip(self, limits: Limits, box: tuple[Array, Array], start: Array | None) -> Solution:
        def by_lp(lb: Array, ub: Array) -> Solution:
            self._confine(lb, ub)
            return self._solve_lp(limits)

        def by_mip(lb: Array, ub: Array) -> Solution:
            self._confine(lb, ub)
            self.work += effort(self.rows.entries, relax=False) * math.log2(2 + free) / 2
            answers.append(found := solve_with_retries(self.solver, limits, start=start))
            outside = found.x is not None and abs(found.x).max() >= tolerances.FAR
            if self._has_far and (outside or found.status is SolveStatus.UNBOUNDED):
                return solve_with_retries(self._backend(self.program()), limits)
            return found

        def search(relaxed: Any, most: int) -> Solution:
            return branch_and_bound(relaxed, self._rounded, self._integers, box, limits, most)

        answers: list[Solution] = []
        is_tiny = self._branching and np.isfinite(box).all()  # a dive could go on without end
        few, nodes = _WHEN_WIDE if self.is_wide else _WHEN_TINY if is_tiny else (0, 0)
        free, nodes = max(int((box[0] < box[1]).sum()) - self._splits, 0), nodes + 4 * self._splits
        if few and free <= few and self._overruns < _MOST_OVERRUNS:
            if (found := search(by_lp, nodes)).status is not SolveStatus.LIMIT:
                self._overruns = max(self._overruns - 1, 0) if self.is_wide else self._overruns
                return found
            if limits.seconds_left == 0:
                return found
            self._overruns += 1
        found = search(by_mip, _MOST_MIPS)
        if found.status is SolveStatus.LIMIT and answers[-1].status is not SolveStatus.LIMIT:
            if found.x is None:
                raise Unreliable(self._blame(answers[0]))
            found.status = SolveStatus.OPTIMAL  # as good as it gets; its bound says how good
        return replace(found, others=answers[0].others)

    def _confine(self, lb: Array, ub: Array) -> None:
        if (lb != self.lb[self._integers]).any() or (ub != self.ub[self._integers]).any():
            self.set_bounds(self._integers, lb, ub)

    def _rounded(self, found: Solution) -> Solution:
        """The plan with an answer's integers rounded: as it is if it holds, else by the LP."""
        x = np.minimum(np.maximum(np.asarray(found.x), self.lb), self.ub)
        x[self._integers] = whole = x[self._integers].round()
        value = float(self.c @ x)
        allowed = tolerances.AGREEMENT_SHARE * abs(value) + tolerances.AGREEMENT * self.unit
        holds = self.rows.violations(x[None], self.b).max(initial=0.0) <= 0
        if holds and abs(value - found.objective) <= allowed:
            return Solution(SolveStatus.OPTIMAL, value, x=x)
        self._confine(whole, whole)
        return self._solve_lp(Limits())

    def plan(self, found: Solution) -> Solution:
        """A checked plan from a nearly integer point, such as a dive's; without `x` if it fails."""
        box = self.lb[self._integers], self.ub[self._integers]
        try:
            return self._rounded(found)
        finally:
            self._confine(*box)

    def _blame(self, found: Solution) -> str:
        """The numbers that a solver could not cope with."""
        text = f"the solver calls it {found.status.value}, which a check does not confirm"
        sizes = sp.csr_array(abs(self.rows.A))
        if found.x is not None and len(self.b):
            x = np.clip(np.where(self.integer, found.x.round(), found.x), self.lb, self.ub)
            row = int((excess := self.rows.violations(x[None], self.b)[0]).argmax())
            text, sizes = f"the solver's answer breaks row {row} by {excess[row]:.3g}", sizes[[row]]
        parts = {"entries": sizes.data, "costs": abs(self.c[self.c != 0])}
        spans = [f"{k} from {v.min():.3g} to {v.max():.3g}" for k, v in parts.items() if len(v)]
        return f"{text}, with {' and '.join(spans)} after scaling"


class FeasibleModel(CheckedModel):
    """An LP that is known to be feasible within tolerance, so a claim that it is not is retried."""

    def _confirms(self, status: SolveStatus, limits: Limits) -> bool:
        return status is not SolveStatus.INFEASIBLE and super()._confirms(status, limits)


class _Elastic(CheckedModel):
    """A program that is feasible and bounded by construction, whatever a solver says."""

    def _confirms(self, status: SolveStatus, limits: Limits) -> bool:
        return status is SolveStatus.LIMIT

    def _least_violation(self, limits: Limits) -> Solution:
        return Solution(SolveStatus.OPTIMAL, 0.0)
