"""The CBC back end, on the C library that python-mip loads.

python-mip's own `Model` builds rows in Python, 37 times slower than `Cbc_loadProblem`, and skips
empty ones, so the library is called directly.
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
from typing import Any

import cffi
import numpy as np
import scipy.sparse as sp
from mip import cbc

from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus, row_ranges

_lib, _ffi = cbc.cbclib, cbc.ffi
_loader_ffi = cffi.FFI()
_loader_ffi.cdef(
    "void Cbc_loadProblem(void*, int, int, int*, int*, double*, double*, double*, double*,"
    " double*, double*);"
)
_loader: Any = _loader_ffi.dlopen(cbc.libfile)
_TURN = threading.RLock()  # CBC has global state, so threads take turns
_HUGE = float(np.finfo(float).max)
_LP_STATUS = {
    0: SolveStatus.OPTIMAL,
    1: SolveStatus.LIMIT,
    2: SolveStatus.INFEASIBLE,
    3: SolveStatus.UNBOUNDED,
}


class CbcModel:
    """A `SolverModel` on CBC.

    One continuous model is kept for warm LPs. CBC starts every MIP cold and would lose that
    model's basis, so each MIP is loaded afresh from the arrays.
    """

    def __init__(self, program: Program) -> None:
        self._program = replace(
            program, **{name: getattr(program, name).copy() for name in ("c", "b", "lb", "ub")}
        )
        self._lp: Any = None

    def set_costs(self, columns: Array, values: Array) -> None:
        self._program.c[columns] = values
        self._edit(_lib.Cbc_setObjCoeff, columns, values)

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        self._program.lb[columns], self._program.ub[columns] = lb, ub
        self._edit(_lib.Cbc_setColLower, columns, _finite(lb))
        self._edit(_lib.Cbc_setColUpper, columns, _finite(ub))

    def set_rhs(self, rows: Array, values: Array) -> None:
        self._program.b[rows] = values
        self._edit(_lib.Cbc_setRowRHS, rows, values)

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
        if self._lp is None or not np.diff(A.indptr).all():  # CBC would skip an empty row
            self._lp = None
            return
        with _TURN:
            for start, end, rhs in zip(A.indptr, A.indptr[1:], b):
                columns, values = A.indices[start:end].tolist(), A.data[start:end].tolist()
                _lib.Cbc_addRow(self._lp, b"", len(columns), columns, values, b"G", rhs)

    def delete_rows(self, rows: Array) -> None:
        old = self._program
        keep = np.delete(np.arange(len(old.b)), rows)
        self._program = replace(old, A=old.A[keep], b=old.b[keep], sense=old.sense[keep])
        self._lp = None

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        with _TURN, _keeping_sigint():
            root = self._solve_lp(limits, attempt)
            if relax or not self._program.integer.any() or root.status is not SolveStatus.OPTIMAL:
                return root
            return self._solve_mip(limits, root.bound, start, attempt)

    def _solve_lp(self, limits: Limits, attempt: int) -> Solution:
        if (self._program.lb > self._program.ub).any():
            return Solution(SolveStatus.INFEASIBLE)
        if self._lp is None or attempt:
            self._lp = _load(self._program)
        model = self._lp
        if attempt > 1:
            _lib.Cbc_setLPmethod(model, _lib.LPM_Primal if attempt == 2 else _lib.LPM_Barrier)
        _lib.Cbc_setMaximumSeconds(model, min(max(limits.seconds_left, 1e-3), _HUGE))
        status = _LP_STATUS.get(_lib.Cbc_resolve(model), SolveStatus.FAILED)
        if status is not SolveStatus.OPTIMAL:
            self._lp = None
            if status is SolveStatus.LIMIT and limits.deadline == math.inf:
                return Solution(SolveStatus.FAILED)
            return Solution(status)
        rows, columns = self._program.A.shape
        x = _read(_lib.Cbc_getColSolution(model), columns)
        value = float(self._program.c @ x)
        row_duals = _read(_lib.Cbc_getRowPrice(model), rows)
        column_duals = self._program.c - row_duals @ self._program.A
        return Solution(status, value, value, x, row_duals, column_duals)

    def _solve_mip(
        self, limits: Limits, root_bound: float, start: Array | None, attempt: int
    ) -> Solution:
        program = self._program
        model = _load(program)
        integers = np.flatnonzero(program.integer).tolist()
        for column in integers:
            _lib.Cbc_setInteger(model, column)
        # The default increment prunes nodes that could still improve on the incumbent.
        settings = {"increment": "0", "timeMode": "elapsed", "preprocess": "off"}
        if attempt > 1:
            settings |= {"cuts": "off", "heuristicsOnOff": "off"}
        for name, setting in settings.items():
            _lib.Cbc_setParameter(model, name.encode(), setting.encode())
        _lib.Cbc_setAllowableFractionGap(model, limits.gap)
        _lib.Cbc_setAllowableGap(model, limits.absolute_gap)
        if limits.deadline < math.inf:
            _lib.Cbc_setMaximumSeconds(model, max(limits.seconds_left, 1e-3))
        _lib.Cbc_solve(model)
        in_time = limits.seconds_left > 0
        if _lib.Cbc_isProvenInfeasible(model) and in_time:
            return Solution(SolveStatus.INFEASIBLE)
        proven = bool(_lib.Cbc_isProvenOptimal(model)) and in_time
        status = SolveStatus.OPTIMAL if proven else SolveStatus.LIMIT
        if not proven and (limits.deadline == math.inf or _lib.Cbc_isAbandoned(model)):
            return Solution(SolveStatus.FAILED)
        best = _lib.Cbc_getColSolution(model) if proven else _lib.Cbc_bestSolution(model)
        if best == _ffi.NULL:
            return Solution(status, bound=root_bound)
        x = _read(best, len(program.c))
        value = float(program.c @ x)
        # CBC can report its incumbent as its bound after an early stop, so its bound is never
        # read: a finished search proves the gap it was given, and a stopped one only its root.
        slack = max(limits.absolute_gap, limits.gap * max(abs(value), abs(root_bound)))
        bound = max(root_bound, value - slack) if proven else root_bound
        return Solution(status, value, min(bound, value), x)

    def _edit(self, setter: Any, indices: Array, values: Array) -> None:
        if self._lp is not None:
            with _TURN:
                for index, value in zip(indices.tolist(), values.tolist()):
                    setter(self._lp, index, value)


def _load(program: Program) -> Any:
    model = _ffi.gc(_lib.Cbc_newModel(), _lib.Cbc_deleteModel)
    _lib.Cbc_setLogLevel(model, 0)
    A = program.A.tocsc()
    integers = [A.indptr.astype(np.int32), A.indices.astype(np.int32)]
    doubles = [A.data, program.lb, program.ub, program.c, *row_ranges(program.sense, program.b)]
    _loader.Cbc_loadProblem(
        model,
        A.shape[1],
        A.shape[0],
        *(_loader_ffi.from_buffer("int[]", array) for array in integers),
        *(_loader_ffi.from_buffer("double[]", _finite(array)) for array in doubles),
    )
    return model


def _finite(values: Array) -> Array:
    return np.clip(values, -_HUGE, _HUGE)


def _read(pointer: Any, count: int) -> Array:
    if not count:
        return np.zeros(0)
    return np.frombuffer(_ffi.buffer(pointer, 8 * count)).copy()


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
