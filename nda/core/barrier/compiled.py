"""How the barrier's kernels are compiled, and how they call BLAS."""

import logging
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import event
from numba.extending import get_cython_function_address

from nda._support import threads

_BLAS = "scipy.linalg.cython_blas"


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and keep it on disk. Other threads run meanwhile."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that makes no array. Counting references to its views would double its time."""
    return _compiled(function, _nrt=False, forceinline=True)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that may make arrays."""
    return _compiled(function)


class _Notice(event.Listener):
    """Says once that the kernels are not in the cache."""

    is_said = False

    def on_start(self, started: Any) -> None:
        if not self.is_said and started.data["dispatcher"].py_func.__module__.startswith("nda."):
            self.is_said = True
            # As a warning of the log, so that it is seen also where no logging is set up.
            logging.getLogger("nda.progress").warning(
                "Compiling the barrier's kernels, which is done once."
            )

    def on_end(self, ended: Any) -> None:
        return


def _routine(name: str, arguments: int) -> Any:
    """A BLAS routine by a symbol of its own, as a kernel that holds an address cannot be cached."""
    llvmlite.binding.add_symbol(f"nda_{name}", get_cython_function_address(_BLAS, name))
    return numba.types.ExternalFunction(f"nda_{name}", numba.void(*[numba.uintp] * arguments))


event.register("numba:compile", _Notice())
_dgemm, _dsyrk, _dtrsm = _routine("dgemm", 13), _routine("dsyrk", 10), _routine("dtrsm", 11)
threads.look_again()  # SciPy's BLAS may only just have been loaded

# The matrices below are stored by rows, and are given by an address and the length of their rows.
# BLAS stores by columns, and so sees each one transposed.
_LETTERS = np.frombuffer(b"NTLR", np.uint8).copy()
_NUMBERS = np.array([-1.0, 1.0])


@kernel
def address(array: Any, place: int) -> Any:
    """The address of an entry of an array of floats."""
    return np.uintp(array.ctypes.data) + np.uintp(8 * place)


@kernel
def _arguments(scratch: Any, sizes: Any) -> Any:
    """The addresses of the letters, of the numbers -1 and 1, and of each of six sizes."""
    for k in range(6):
        scratch[k] = sizes[k]
    at, letters, four = np.uintp(scratch.ctypes.data), np.uintp(_LETTERS.ctypes.data), np.uintp(4)
    return (
        (letters, letters + np.uintp(1), letters + np.uintp(2), letters + np.uintp(3)),
        (address(_NUMBERS, 0), address(_NUMBERS, 1)),
        (at, at + four, at + np.uintp(8), at + np.uintp(12), at + np.uintp(16), at + np.uintp(20)),
    )


@kernel
def subtract_squares(
    scratch: Any, C: int, c_row: int, A: int, a_row: int, size: int, depth: int
) -> None:
    """`C -= A.T @ A` in the upper triangle, where `A` has `depth` rows of `size` entries."""
    (no, _, lower, _), (minus, one), at = _arguments(scratch, (size, depth, a_row, c_row, 0, 0))
    _dsyrk(lower, no, at[0], at[1], minus, A, at[2], one, C, at[3])


@kernel
def subtract_product(
    scratch: Any, C: int, A: int, B: int, row: int, height: int, width: int, depth: int
) -> None:
    """`C -= A.T @ B`, where `C` is `height` by `width`, and all three lie in one matrix."""
    (no, yes, _, _), (minus, one), at = _arguments(scratch, (width, height, depth, row, 0, 0))
    _dgemm(no, yes, at[0], at[1], at[2], minus, B, at[3], A, at[3], one, C, at[3])


@kernel
def divide_by_triangle(scratch: Any, B: int, U: int, row: int, height: int, width: int) -> None:
    """`B = inverse(U.T) @ B`, where `U` is upper triangular, and both lie in one matrix."""
    (no, yes, lower, right), (_, one), at = _arguments(scratch, (width, height, row, 0, 0, 0))
    _dtrsm(right, lower, yes, no, at[0], at[1], one, U, at[2], B, at[2])
