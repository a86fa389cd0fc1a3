"""The CBC back end, on the C library that python-mip loads.

python-mip's own `Model` builds rows one by one in Python and skips empty ones, and CBC's LP calls
print whatever their log level. So MIPs are loaded as arrays, and LPs go straight to Clp, the
simplex code inside CBC.
"""

import contextlib
import ctypes
import functools
import math
import os
import signal
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import scipy.sparse as sp
from mip import cbc

from nda.cancellation import is_cancelled
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus, row_ranges

_ffi = cffi.FFI()
_ffi.cdef("""
    void Cbc_loadProblem(void*, int, int, int*, int*, double*, double*,
        double*, double*, double*, double*);
    void Clp_loadProblem(void*, int, int, int*, int*, double*, double*,
        double*, double*, double*, double*);
    void Cbc_setProgressCallback(void*, int (*)(void*, void*, void*), void*);
    void *Clp_newModel();
    void Clp_deleteModel(void*);
    void Clp_setLogLevel(void*, int);
    void Clp_scaling(void*, int);
    void Clp_setPrimalTolerance(void*, double);
    void Clp_setMaximumSeconds(void*, double);
    void Clp_chgRowLower(void*, double*);
    void Clp_chgRowUpper(void*, double*);
    void Clp_chgColumnLower(void*, double*);
    void Clp_chgColumnUpper(void*, double*);
    void Clp_chgObjCoefficients(void*, double*);
    void Clp_addRows(void*, int, double*, double*, int*, int*, double*);
    void Clp_deleteRows(void*, int, int*);
    int Clp_dual(void*, int);
    int Clp_primal(void*, int);
    int Clp_status(void*);
    int Clp_secondaryStatus(void*);
    double *Clp_getColSolution(void*);
    double *Clp_getRowPrice(void*);
""")
_cbc = cbc.cbclib
# python-mip looks this up when one of its models is collected. If that happens while cffi is looking
# up another function, it waits for cffi's lock for ever. Once it is known, no lock is needed.
_DELETE_MODEL = _cbc.Cbc_deleteModel
_arrays: Any = _ffi.dlopen(cbc.libfile)
# On Windows a library does not lend the symbols of those that it links to.
_clp: Any = _ffi.dlopen(str(next(Path(cbc.libfile).parent.glob("libClp-*.dll"), cbc.libfile)))
_TURN = threading.RLock()  # CBC has global state, so threads take turns
_HUGE = float(np.finfo(float).max)
_LP_STATUS = {
    0: SolveStatus.OPTIMAL,
    1: SolveStatus.INFEASIBLE,
    2: SolveStatus.UNBOUNDED,
    3: SolveStatus.LIMIT,
}
_ONLY_WHEN_SCALED = 2, 3, 4  # secondary statuses of an "optimal" LP
_SMALL = 20  # columns, up to which cuts and heuristics cost more than the search


def _is_cancelled(*_: Any) -> bool:
    return is_cancelled()


# An abandoned search would keep its turn, and so hold up every later solve.
_STOP_IF_CANCELLED = _ffi.callback("int (void*, void*, void*)", _is_cancelled)


class CbcModel:
    """A `SolverModel` on CBC.

    One Clp model is kept for warm LPs. CBC starts every MIP cold, so each is loaded afresh.
    """

    def __init__(self, program: Program) -> None:
        self._program = replace(
            program, **{name: getattr(program, name).copy() for name in ("c", "b", "lb", "ub")}
        )
        self._lp: Any = None

    def set_costs(self, columns: Array, values: Array) -> None:
        self._program.c[columns] = values

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        self._program.lb[columns], self._program.ub[columns] = lb, ub

    def set_rhs(self, rows: Array, values: Array) -> None:
        self._program.b[rows] = values

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        A = self._program.A.tolil()
        A[rows, columns] = values
        self._program, self._lp = replace(self._program, A=sp.csr_array(A)), None

    def add_rows(self, A: sp.csr_array, b: Array) -> None:
        old = self._program
        self._program = replace(
            old,
            A=sp.csr_array(sp.vstack([old.A, A])),
            b=np.concatenate([old.b, b]),
            sense=np.concatenate([old.sense, np.ones(len(b), np.int8)]),
        )
        if self._lp is not None:
            limits = _doubles(b), _doubles(np.full(len(b), np.inf))
            with _TURN:
                _clp.Clp_addRows(self._lp, len(b), *limits, *_matrix(A))

    def delete_rows(self, rows: Array) -> None:
        old = self._program
        keep = np.delete(np.arange(len(old.b)), rows)
        self._program = replace(old, A=old.A[keep], b=old.b[keep], sense=old.sense[keep])
        if self._lp is not None:
            with _TURN:
                _clp.Clp_deleteRows(self._lp, len(rows), _integers(rows))

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        with _TURN:
            root = self._solve_lp(limits, attempt)
            if relax or not self._program.integer.any() or root.x is None:
                return root
            whole = root.x[self._program.integer]
            if (abs(whole - np.round(whole)) <= 1e-9).all():
                return Solution(root.status, root.objective, root.bound, root.x)
            with _keeping_sigint():
                return self._solve_mip(limits, root.bound, attempt)

    def _solve_lp(self, limits: Limits, attempt: int) -> Solution:
        program = self._program
        if (program.lb > program.ub).any():
            return Solution(SolveStatus.INFEASIBLE)
        if self._lp is None or attempt:
            self._lp = _ffi.gc(_clp.Clp_newModel(), _clp.Clp_deleteModel)
            _clp.Clp_setLogLevel(self._lp, 0)
            _load(_clp.Clp_loadProblem, self._lp, program)
        model = self._lp
        setters = _clp.Clp_chgColumnLower, _clp.Clp_chgColumnUpper, _clp.Clp_chgObjCoefficients
        for setter, values in zip(
            (*setters, _clp.Clp_chgRowLower, _clp.Clp_chgRowUpper), _vectors(program)
        ):
            setter(model, values)
        if attempt > 1:
            _clp.Clp_scaling(model, 0)
        exact = limits.gap <= 1e-8 and not attempt and program.integer.any()
        _clp.Clp_setPrimalTolerance(model, 1e-9 if exact else 1e-7)
        _clp.Clp_setMaximumSeconds(model, min(limits.seconds_left, 1e20))
        (_clp.Clp_primal if attempt == 3 else _clp.Clp_dual)(model, 0)
        if _clp.Clp_status(model) in (
            1,
            2,
        ):  # the dual method's bounds on free columns can mislead it
            _clp.Clp_primal(model, 0)
        status = _LP_STATUS.get(_clp.Clp_status(model), SolveStatus.FAILED)
        doubtful = (
            status is SolveStatus.OPTIMAL and _clp.Clp_secondaryStatus(model) in _ONLY_WHEN_SCALED
        )
        if doubtful or (status is SolveStatus.LIMIT and limits.deadline == math.inf):
            status = SolveStatus.FAILED
        if status is not SolveStatus.OPTIMAL:
            self._lp = None
            return Solution(status)
        x = _read(_clp.Clp_getColSolution(model), len(program.c))
        row_duals = _read(_clp.Clp_getRowPrice(model), len(program.b))
        value = float(program.c @ x)
        return Solution(status, value, value, x, row_duals, program.c - row_duals @ program.A)

    def _solve_mip(self, limits: Limits, root_bound: float, attempt: int) -> Solution:
        program = self._program
        model = _ffi.gc(_cbc.Cbc_newModel(), _DELETE_MODEL)
        _cbc.Cbc_setLogLevel(model, 0)
        _load(_arrays.Cbc_loadProblem, model, program)
        for column in np.flatnonzero(program.integer).tolist():
            _cbc.Cbc_setInteger(model, column)
        # The default increment prunes nodes that could still improve on the incumbent.
        settings = {"increment": "0", "progressInterval": "0.1"}
        # Without its preprocessing, CBC can cut off the optimum of a program with free columns.
        has_free = bool((np.isinf(program.lb) & np.isinf(program.ub)).any())
        if not has_free and (attempt or len(program.c) <= _SMALL):
            settings |= {"preprocess": "off", "cuts": "off", "heur": "off"}
        for name, setting in settings.items():
            _cbc.Cbc_setParameter(model, name.encode(), setting.encode())
        _cbc.Cbc_setDblParam(model, cbc.DBL_PARAM_INT_TOL, 1e-9)
        _cbc.Cbc_setAllowableFractionGap(model, limits.gap)
        _cbc.Cbc_setAllowableGap(model, limits.absolute_gap)
        if limits.deadline < math.inf:
            _cbc.Cbc_setMaximumSeconds(model, max(limits.seconds_left, 1e-3))
        _arrays.Cbc_setProgressCallback(model, _STOP_IF_CANCELLED, _ffi.NULL)
        _cbc.Cbc_solve(model)
        if _is_cancelled():
            return Solution(SolveStatus.LIMIT, bound=root_bound)
        in_time = limits.seconds_left > 0
        if _cbc.Cbc_isProvenInfeasible(model) and in_time:
            return Solution(SolveStatus.INFEASIBLE)
        proven = bool(_cbc.Cbc_isProvenOptimal(model)) and in_time
        status = SolveStatus.OPTIMAL if proven else SolveStatus.LIMIT
        if not proven and (limits.deadline == math.inf or _cbc.Cbc_isAbandoned(model)):
            return Solution(SolveStatus.FAILED)
        best = _cbc.Cbc_getColSolution(model) if proven else _cbc.Cbc_bestSolution(model)
        if best == _ffi.NULL:
            return Solution(status, bound=root_bound)
        found = _read(best, len(program.c))
        x = self._polished(found)
        value, claimed = float(program.c @ x), float(program.c @ found)
        # CBC can report its incumbent as its bound after an early stop, so its bound is never
        # read: a finished search proves the gap it was given, and a stopped one only its root.
        slack = max(limits.absolute_gap, limits.gap * abs(value) / max(1 - limits.gap, 1e-9))
        bound = max(root_bound, min(value, claimed) - slack) if proven else root_bound
        return Solution(status, value, min(bound, value), x)

    def _polished(self, x: Array) -> Array:
        """The LP's solution at the same integers. CBC's own breaks rows by up to 1e-6."""
        program = self._program
        lb, ub = (np.where(program.integer, np.round(x), b) for b in (program.lb, program.ub))
        self._program = replace(program, lb=lb, ub=ub)
        try:
            exact = self._solve_lp(Limits(), 0).x
        finally:
            self._program = program
        return x if exact is None else exact


def _load(loader: Any, model: Any, program: Program) -> None:
    loader(model, len(program.c), len(program.b), *_matrix(program.A.tocsc()), *_vectors(program))


def _matrix(A: Any) -> list[Any]:
    return [_integers(A.indptr), _integers(A.indices), _doubles(A.data)]


def _vectors(program: Program) -> list[Any]:
    vectors = program.lb, program.ub, program.c, *row_ranges(program.sense, program.b)
    return [_doubles(vector) for vector in vectors]


def _integers(values: Array) -> Any:
    return _ffi.from_buffer("int[]", values.astype(np.int32))


def _doubles(values: Array) -> Any:
    return _ffi.from_buffer("double[]", np.clip(values, -_HUGE, _HUGE))


def _read(pointer: Any, count: int) -> Array:
    return np.frombuffer(_ffi.buffer(pointer, 8 * count)).copy() if count else np.zeros(0)


@contextlib.contextmanager
def _keeping_sigint() -> Iterator[None]:
    """Put back the SIGINT handler that CBC replaces; `signal.signal` only works in one thread."""
    if os.name != "posix":
        yield
        return
    saved = ctypes.create_string_buffer(256)  # room for any platform's struct sigaction
    _libc().sigaction(int(signal.SIGINT), None, saved)
    try:
        yield
    finally:
        _libc().sigaction(int(signal.SIGINT), saved, None)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
