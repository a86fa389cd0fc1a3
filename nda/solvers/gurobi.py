"""The Gurobi back end, through gurobipy."""

import math
import signal
import threading
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy.sparse import csr_array

from nda.cancellation import is_cancelled
from nda.errors import MissingExtraError, SolverError
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus

_STATUS = {
    GRB.OPTIMAL: SolveStatus.OPTIMAL,
    GRB.INFEASIBLE: SolveStatus.INFEASIBLE,
    GRB.UNBOUNDED: SolveStatus.UNBOUNDED,
    GRB.INF_OR_UNBD: SolveStatus.UNBOUNDED,
    GRB.TIME_LIMIT: SolveStatus.LIMIT,
    GRB.INTERRUPTED: SolveStatus.LIMIT,
} | dict.fromkeys(
    # A user's gurobi.env can set any of these.
    (
        GRB.NODE_LIMIT,
        GRB.WORK_LIMIT,
        GRB.SOLUTION_LIMIT,
        GRB.ITERATION_LIMIT,
        GRB.MEM_LIMIT,
        GRB.USER_OBJ_LIMIT,
    ),
    SolveStatus.LIMIT,
)
_SENSES = np.array(["<", "=", ">"])
_LARGE = 50_000  # nonzeros, from which a callback is only noise in the time of an LP
_threads = threading.local()  # two threads must not use one environment at once


def environment() -> Any:
    """This thread's silent environment."""
    if not hasattr(_threads, "environment"):
        try:
            _threads.environment = gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            raise MissingExtraError(
                f"Gurobi has no licence that it can use ({error}); set GRB_LICENSE_FILE to one, or "
                "use the solver 'highs'"
            ) from None
    return _threads.environment


class GurobiModel:
    """A `SolverModel` on Gurobi. Integer columns are made continuous while it solves an LP."""

    def __init__(self, program: Program) -> None:
        self._model: Any = gurobipy.Model(env=environment())
        self._x = self._model.addMVar(len(program.c), program.lb, program.ub, program.c)
        self._columns, self._rows = self._x.tolist(), list[Any]()
        self._integers = self._some(np.flatnonzero(program.integer))
        self._is_whole, self._large = False, program.A.nnz >= _LARGE
        self._settings: dict[str, float] = {}
        self._add(program.A, _SENSES[program.sense + 1], program.b)

    def _some(self, columns: Array) -> list[Any]:
        return [self._columns[k] for k in columns.tolist()]

    def _add(self, A: csr_array, sense: Any, b: Array) -> None:
        if len(b):
            self._rows += self._model.addMConstr(A, self._x, sense, b).tolist()
        self._model.update()

    def set_costs(self, columns: Array, values: Array) -> None:
        self._model.setAttr("Obj", self._some(columns), values.tolist())

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        self._model.setAttr("LB", self._some(columns), lb.tolist())
        self._model.setAttr("UB", self._some(columns), ub.tolist())

    def set_rhs(self, rows: Array, values: Array) -> None:
        self._model.setAttr("RHS", [self._rows[k] for k in rows.tolist()], values.tolist())

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        for row, column, value in zip(rows.tolist(), self._some(columns), values.tolist()):
            self._model.chgCoeff(self._rows[row], column, value)

    def add_rows(self, A: csr_array, b: Array) -> None:
        self._add(A, ">", b)

    def delete_rows(self, rows: Array) -> None:
        self._model.remove([self._rows.pop(k) for k in rows[::-1].tolist()])
        self._model.update()

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        model, whole = self._model, bool(self._integers) and not relax
        if whole != self._is_whole:
            kinds = [GRB.INTEGER if whole else GRB.CONTINUOUS] * len(self._integers)
            model.setAttr("VType", self._integers, kinds)
            self._is_whole = whole
        if attempt:
            model.reset()
        if whole:
            self._x.Start = GRB.UNDEFINED if start is None else start
        self._set(
            TimeLimit=min(limits.seconds_left, GRB.INFINITY),
            MIPGap=limits.gap,
            MIPGapAbs=limits.absolute_gap,
            Threads=limits.threads,
            FeasibilityTol=1e-8,
            OptimalityTol=1e-8,
            IntFeasTol=1e-8,
            DualReductions=1,
            Presolve=0 if attempt > 1 else -1,
            NumericFocus=3 if attempt > 2 else 0,
        )
        self._optimize(whole)
        if model.Status == GRB.INF_OR_UNBD:  # without these reductions it says which
            self._set(DualReductions=0)
            self._optimize(whole)
        return self._answer(whole)

    def _optimize(self, whole: bool) -> None:
        try:
            self._model.optimize(_stop_if_cancelled if whole or self._large else None)
        except gurobipy.GurobiError as error:
            raise SolverError(f"Gurobi refuses the program: {error}") from None
        if self._model.Status == GRB.INTERRUPTED and not is_cancelled():
            signal.raise_signal(signal.SIGINT)  # which Gurobi has taken for itself

    def _answer(self, whole: bool) -> Solution:
        model = self._model
        status = _STATUS.get(model.Status, SolveStatus.FAILED)
        if not whole and status is SolveStatus.OPTIMAL:
            duals = np.array(model.getAttr("Pi", self._rows) if self._rows else [])
            return Solution(status, model.ObjVal, model.ObjVal, self._x.X, duals, self._x.RC)
        if not whole or status not in (SolveStatus.OPTIMAL, SolveStatus.LIMIT):
            return Solution(status)
        bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else -math.inf
        if not model.SolCount:
            return Solution(status, bound=bound)
        return Solution(status, model.ObjVal, min(bound, model.ObjVal), self._x.X)

    def _set(self, **settings: float) -> None:
        for name, value in settings.items():
            if self._settings.get(name) != value:
                self._model.setParam(name, value)
                self._settings[name] = value


def _stop_if_cancelled(model: Any, where: int) -> None:
    if is_cancelled():
        model.terminate()
