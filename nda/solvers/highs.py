"""The HiGHS back end, through highspy."""

import math
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csr_array

from nda._support.threads import BORROWED
from nda.cancellation import CANCELLED, is_cancelled
from nda.errors import NdaError, Unreliable
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus, row_ranges

_Model, _Call = highspy.HighsModelStatus, highspy.cb.HighsCallbackType
_STATUS = {
    _Model.kOptimal: SolveStatus.OPTIMAL,
    _Model.kInfeasible: SolveStatus.INFEASIBLE,
    _Model.kObjectiveBound: SolveStatus.INFEASIBLE,  # below the cutoff
    _Model.kUnbounded: SolveStatus.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: SolveStatus.UNBOUNDED,
    _Model.kTimeLimit: SolveStatus.LIMIT,
    _Model.kInterrupt: SolveStatus.LIMIT,
}
_SLACK = np.array([[0, 0, -np.inf], [0, np.inf, 0]])  # below and above a row, by its sense
_BASIS_STATUS = [highspy.HighsBasisStatus(k) for k in range(5)]
_ERROR = highspy.HighsStatus.kError
_RETRIES: dict[int, dict[str, Any]] = {
    1: {},
    2: {"presolve": "off"},
    3: {"presolve": "off", "solver": "ipm", "random_seed": 1},
}
_TOLERANCES = "primal_feasibility_tolerance", "dual_feasibility_tolerance"
_USUAL_TOLERANCE, _TIGHT_TOLERANCE = 1e-7, 1e-9
_DEFAULTS = {"presolve": "choose", "solver": "choose", "random_seed": 0}
_OWN_SETTINGS = {
    "mip_improving_solution_save": False,
    "mip_allow_cut_separation_at_nodes": True,
} | {
    f"mip_heuristic_run_{name}": True
    for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
# Sub-MIP heuristics cost more than the whole search on programs below this many integer columns.
_FEW_INTEGERS = 1000
# A callback per simplex iteration is noise only on programs of at least this many nonzeros.
_LARGE = 50_000
_PAST_CUTOFF = 1e-7  # so that the checked bound of an LP that stops there still reaches it
_UNUSUAL_THREADS = 5  # a run with so many fails if the thread has a pool of any other size
_USUAL_SMALL = 1e-9  # entries up to this are dropped under the solver's own settings
_TOO_LARGE = 1e15  # for an entry of a matrix


def _check(status: Any, action: str, entries: Array | None = None) -> None:
    if status == _ERROR:  # highspy reports errors without raising
        if entries is not None and (largest := abs(entries).max(initial=0.0)) >= _TOO_LARGE:
            raise Unreliable(f"HiGHS cannot {action} with an entry of {largest:.3g}")
        raise NdaError(f"HiGHS refused to {action}")


def _pool_undoer() -> Callable[[], object]:
    """A thread's first run fixes its pool of helpers, and later runs cannot ask for another size.

    So a pool that is made for nda is removed again. One that the caller has may be in use.
    """
    probe, reset = highspy._core._Highs(), highspy._core._Highs.resetGlobalScheduler
    probe.setOptionValue("output_flag", False)
    probe.setOptionValue("threads", _UNUSUAL_THREADS)
    if probe.run() == _ERROR:
        return lambda: None
    reset(True)
    return lambda: reset(True)


class HighsModel:
    """A `SolverModel` on HiGHS. LPs restart from the last basis, also after a MIP."""

    def __init__(self, program: Program) -> None:
        self._highs = highs = highspy._core._Highs()
        self._options: dict[str, Any] = {}
        self._sense = program.sense
        self._is_mip = bool(program.integer.any())
        self._basis: Any = None
        self._is_whole = self._is_polishing = False
        self._has_tiny_entries = bool((abs(program.A.data) <= _USUAL_SMALL).any())
        self._large = program.A.nnz >= _LARGE
        heuristics = int(program.integer.sum()) > _FEW_INTEGERS
        self._set(
            output_flag=False,
            small_matrix_value=1e-12,
            mip_improving_solution_save=True,
            mip_allow_cut_separation_at_nodes=False,
            mip_heuristic_run_feasibility_jump=heuristics,
            mip_heuristic_run_rins=heuristics,
            mip_heuristic_run_rens=heuristics,
            mip_heuristic_run_root_reduced_cost=heuristics,
        )
        A = program.A
        lower, upper = row_ranges(program.sense, program.b)
        row_wise, minimise = 2, 1
        status = highs.passModel(
            *(A.shape[1], A.shape[0], A.nnz, row_wise, minimise, 0.0),
            *(program.c, program.lb, program.ub, lower, upper),
            *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
            program.integer.astype(np.int32),
        )
        _check(status, "load the program", A.data)
        if self._is_mip or self._large:
            self._listen(_stop_if_cancelled)

    def _listen(self, callback: Callable[..., None]) -> None:
        """Set the callback, which stops all kinds of calls that were started before."""
        self._highs.setCallback(callback, None)
        self._highs.startCallback(_Call.kCallbackMipInterrupt)
        self._is_heard = False

    def _hear_lp(self, wanted: bool) -> None:
        """Let a large LP be interrupted. Within a MIP, a call for each pivot would only slow it down."""
        if self._large and wanted != self._is_heard:
            self._is_heard = wanted
            for kind in (_Call.kCallbackSimplexInterrupt, _Call.kCallbackIpmInterrupt):
                (self._highs.startCallback if wanted else self._highs.stopCallback)(kind)

    def expect_one_solve(self, watch: Callable[[float, Array | None], None] | None) -> None:
        """Go back to the solver's own settings, which suit one large program. Optional in a back end.

        During a MIP, `watch` sees the bound now and then, and each better solution. The gap must be
        measured against the plan's value.
        """
        self._is_whole = True
        self._set(**_OWN_SETTINGS)
        if self._is_mip and not self._has_tiny_entries:  # the setting shapes the solver's cuts too
            self._set(small_matrix_value=_USUAL_SMALL)

        def listen(kind: int, message: str, output: Any, control: Any, data: None) -> None:
            if watch and kind == _Call.kCallbackMipImprovingSolution:
                return watch(-math.inf, np.array(output.mip_solution))
            if watch and kind == _Call.kCallbackMipInterrupt:
                watch(output.mip_dual_bound, None)
            _stop_if_cancelled(kind, message, output, control, data)

        if watch is not None and self._is_mip:
            self._listen(listen)
            self._highs.startCallback(_Call.kCallbackMipImprovingSolution)

    def set_costs(self, columns: Array, values: Array) -> None:
        _check(self._highs.changeColsCost(len(columns), columns, values), "change costs")

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns, lb, ub), "change bounds")

    def set_rhs(self, rows: Array, values: Array) -> None:
        lower, upper = _SLACK.take(self._sense[rows], axis=1) + values
        _check(self._highs.changeRowsBounds(len(rows), rows, lower, upper), "change rows")

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist()):
            _check(self._highs.changeCoeff(row, column, value), "change a coefficient")

    def add_rows(self, A: csr_array, b: Array) -> None:
        self.add_compressed_rows(A.data, A.indices, A.indptr, b)

    def add_compressed_rows(self, data: Array, indices: Array, indptr: Array, b: Array) -> None:
        """As `add_rows`, without the cost of making a matrix. Optional in a back end."""
        self._restore_basis()
        status = self._highs.addRows(len(b), b, b + np.inf, len(data), indptr[:-1], indices, data)
        _check(status, "add rows", data)
        self._sense = np.concatenate([self._sense, np.ones(len(b), np.int8)])

    def delete_rows(self, rows: Array) -> None:
        self._restore_basis()
        _check(self._highs.deleteRows(len(rows), rows), "delete rows")
        self._sense = np.delete(self._sense, rows)

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        if attempt:
            self._basis = None
            self._highs.clearSolver()
            self._set(**_RETRIES[attempt])
        if limits.threads > 1:
            self._set(threads=limits.threads, parallel="on")
        else:
            # Idle helper threads spin, and halve the speed of other workers. A thread's first run
            # fixes its pool, so the caller's own thread, and a retry, take whatever is there (0).
            # A whole MIP does too, since with 1 it takes another path than it would by default.
            is_alone = self._is_whole and self._is_mip
            self._set(threads=int(CANCELLED.get() is not None and not attempt and not is_alone))
        mip = self._is_mip and not relax
        self._hear_lp(not mip)
        solution = self._solve_mip(limits, start) if mip else self._solve_lp(limits)
        if attempt:
            self._set(**_DEFAULTS)
        if self._is_polishing:
            self._is_polishing = False
            self._set(**dict.fromkeys(_TOLERANCES, _USUAL_TOLERANCE))
        return solution

    def polish_next(self) -> None:
        """Give the next LP a fresh factorisation and tighter tolerances. Optional in a back end."""
        self.set_basis(self.basis())
        self._is_polishing = True
        self._set(**dict.fromkeys(_TOLERANCES, _TIGHT_TOLERANCE))

    def _run(self) -> SolveStatus:
        if "highs" not in BORROWED.undo and CANCELLED.get() is None:
            BORROWED.undo["highs"] = _pool_undoer()
        if self._highs.run() == _ERROR:
            return SolveStatus.FAILED
        return _STATUS.get(self._highs.getModelStatus(), SolveStatus.FAILED)

    def _solve_lp(self, limits: Limits) -> Solution:
        highs = self._highs
        if self._is_mip:
            self._restore_basis()
            self._set(solve_relaxation=True)
        if limits.cutoff < math.inf or "objective_bound" in self._options:
            self._set(objective_bound=limits.cutoff + _PAST_CUTOFF * abs(limits.cutoff))
        if limits.deadline < math.inf or "time_limit" in self._options:
            self._set(time_limit=highs.getRunTime() + limits.seconds_left)  # cumulative for LPs
        status = self._run()
        if status is not SolveStatus.OPTIMAL and highs.getModelStatus() != _Model.kObjectiveBound:
            return Solution(status)
        found, value = highs.getSolution(), highs.getObjectiveValue()
        if not found.dual_valid:  # a presolved LP that stopped at the cutoff
            return Solution(SolveStatus.FAILED)
        x, y, d = (
            np.fromiter(v, float, len(v)) for v in (found.col_value, found.row_dual, found.col_dual)
        )
        return Solution(status, value, value, x, y, d)

    def _solve_mip(self, limits: Limits, start: Array | None) -> Solution:
        highs = self._highs
        if self._basis is None and (basis := highs.getBasis()).valid:
            self._basis = basis
        gap = max(limits.gap, limits.absolute_gap)
        tolerance = 1e-7 if gap > 1e-8 else 1e-9
        highs.clearSolver()  # or HiGHS spends a sub-MIP on completing the last LP solution
        self._set(
            solve_relaxation=False,
            time_limit=limits.seconds_left,
            mip_feasibility_tolerance=1e-6 if self._is_whole and gap > 1e-5 else tolerance,
            mip_rel_gap=limits.gap,
            mip_abs_gap=limits.absolute_gap,
            objective_bound=limits.cutoff,
        )
        if start is not None:
            # If HiGHS declines the start, the search only takes longer.
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        status = self._run()
        if status not in (SolveStatus.OPTIMAL, SolveStatus.LIMIT):
            return Solution(status)
        info = highs.getInfo()
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else -math.inf
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            failed = status is SolveStatus.OPTIMAL
            return Solution(SolveStatus.FAILED) if failed else Solution(status, bound=bound)
        value = info.objective_function_value
        others = tuple(np.array(saved.col_value) for saved in highs.getSavedMipSolutions()[:-1])
        x = np.array(highs.getSolution().col_value)
        return Solution(status, value, min(bound, value), x, others=others)

    def interior_point(self, limits: Limits) -> Array | None:
        """A point well inside an LP's feasible set, unchecked. Optional in a back end."""
        self._set(solver="ipx", run_crossover="off", presolve="off", time_limit=limits.seconds_left)
        self._set(threads=int(CANCELLED.get() is not None))
        self._run()
        is_feasible = (
            self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        )
        return np.array(self._highs.getSolution().col_value) if is_feasible else None

    def rhs_response(self, rows: Array) -> tuple[Array, Array, Array] | None:
        """How far the last LP's basis carries when the right-hand sides of `rows` move.

        Returns `(response, low, high)`: the basis stays optimal for a move `d` exactly when
        `low <= d @ response <= high`. Optional in a back end; it lets one solve serve many outcomes.
        """
        highs = self._highs
        status, basic = highs.getBasicVariables()
        if status == _ERROR:
            return None
        lp, found = highs.getLp(), highs.getSolution()
        # HiGHS solves A x + s = 0, so a basic row's variable is minus its activity.
        index = np.where(basic >= 0, basic, lp.num_col_ - 1 - basic)
        value = np.concatenate([found.col_value, np.negative(found.row_value)])[index]
        lower = np.concatenate([lp.col_lower_, np.negative(lp.row_upper_)])[index]
        upper = np.concatenate([lp.col_upper_, np.negative(lp.row_lower_)])[index]
        response = np.array([highs.getBasisInverseCol(row)[1] for row in rows.tolist()])
        return response, lower - value, upper - value

    def basis(self) -> Any:
        """The last LP's basis, for `set_basis`. Both are optional in a back end."""
        return self._highs.getBasis()

    def set_basis(self, basis: Any) -> None:
        """Start the next LP from an earlier basis of this model."""
        if basis.valid:
            self._highs.setBasis(basis)  # if HiGHS declines, the next LP starts cold

    def packed_basis(self, basis: Any) -> tuple[bytes, bytes]:
        """A basis in a form that can be pickled, for any model of the same size. Optional in a back end."""
        return bytes(map(int, basis.col_status)), bytes(map(int, basis.row_status))

    def unpacked_basis(self, packed: tuple[bytes, bytes]) -> Any:
        """The reverse of `packed_basis`."""
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = ([_BASIS_STATUS[k] for k in part] for part in packed)
        basis.valid, basis.alien = True, False
        return basis

    def expect_jumps(self) -> None:
        """Prepare, before the first solve, for many starts from other bases. Optional in a back end."""
        # Steepest-edge weights are computed afresh after each jump; Devex weights cost nothing.
        # Costs that are not perturbed need no clean-up after each of the short solves.
        self._set(
            simplex_dual_edge_weight_strategy=1, dual_simplex_cost_perturbation_multiplier=0.0
        )

    def put_aside(self) -> Any:
        """An LP's program and basis, for `take_up` in any LP model. Both are optional in a back end."""
        return self._highs.getLp(), self._highs.getBasis(), self._sense

    def take_up(self, aside: Any) -> None:
        """Replace the program by one that was put aside."""
        program, basis, self._sense = aside
        _check(self._highs.passModel(program), "load the program")
        self.set_basis(basis)

    def _restore_basis(self) -> None:
        if self._basis is not None:
            self._highs.setBasis(self._basis)  # if HiGHS declines, the next LP starts cold
            self._basis = None

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if self._options.get(name) != value:
                _check(self._highs.setOptionValue(name, value), f"set {name} to {value}")
                self._options[name] = value


def _stop_if_cancelled(kind: int, message: str, output: Any, control: Any, data: None) -> None:
    control.user_interrupt = is_cancelled()
