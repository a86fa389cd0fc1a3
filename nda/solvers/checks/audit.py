"""Checking a solver's answers against the program's own data, many answers at a time.

Any row multipliers of the right signs give a lower bound on an LP (Neumaier and Shcherbina, 2004).
So the bound computed here holds however accurate the solver was.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.solvers.protocol import Array, Program

_MOST_DENSE = 40_000  # entries, up to which dense products beat the overhead of sparse ones


class Rows:
    """A program's matrix and senses, in the form that is quickest to multiply by."""

    def __init__(self, A: Any, sense: Array) -> None:
        self.is_dense = A.shape[0] * A.shape[1] <= _MOST_DENSE
        if self.is_dense:
            self.A = A if isinstance(A, np.ndarray) else A.toarray()
        else:
            self.A = sp.csr_array(A)
        self.entries = int(np.count_nonzero(self.A if self.is_dense else self.A.data))
        self.sense, self._transposed = sense, self.A.T
        self._sizes = None if self.is_dense else abs(self._transposed)
        self._above, self._below = (sense <= 0) * 1.0, (sense >= 0) * -1.0

    @functools.cached_property
    def dense(self) -> Array:
        """The matrix as an array."""
        return self.A if isinstance(self.A, np.ndarray) else self.A.toarray()

    def extended(self, A: Any) -> "Rows":
        """With further rows of the sense >=."""
        if self.is_dense:
            stacked = np.concatenate([self.A, A if isinstance(A, np.ndarray) else A.toarray()])
        else:
            stacked = sp.vstack([self.A, A])
        return Rows(stacked, np.concatenate([self.sense, np.ones(A.shape[0], np.int8)]))

    def violations(self, x: Array, b: Array) -> Array:
        """By how much each point breaks each row beyond what is allowed; at most 0 if it holds."""
        excess = (self.A @ x.T).T - b
        excess = np.maximum(excess * self._above, excess * self._below) - tolerances.ROW_VIOLATION
        if excess.max(initial=0.0) > 0:
            excess -= tolerances.ROW_VIOLATION_SHARE * (abs(self.A) @ abs(x).T).T
        return excess

    def combined(self, y: Array) -> tuple[Array, Array]:
        """The rows weighted by each set of multipliers, and the sizes of the terms."""
        sizes = abs(self._transposed) if self._sizes is None else self._sizes
        return (self._transposed @ y.T).T, (sizes @ abs(y).T).T


@dataclass(slots=True, eq=False)
class Audit:
    """What holds of some LP answers, with a row of each array per answer.

    `bound` is proven, and so is the cut that `column_duals` and `row_duals` make of it. `x` is a
    plan of cost `value` where it is `feasible`. An answer is `accurate` if the two agree as well.
    """

    x: Array
    value: Array
    bound: Array
    row_duals: Array
    column_duals: Array
    feasible: Array
    accurate: Array

    def __getitem__(self, rows: Array) -> "Audit":
        return Audit(*(getattr(self, field.name)[rows] for field in fields(self)))


def audit(
    rows: Rows, data: Array, x: Array, y: Array, unit: float, b: Array | None = None
) -> Audit:
    """Check points `x` and multipliers `y`. Each row of `data` is `c`, `lb`, `ub` and `b` joined.

    If `b` is given apart, one row of `data` may serve for all.
    """
    size = x.shape[1]
    c, lb = data[:, :size], data[:, size : 2 * size]
    ub, b = data[:, 2 * size : 3 * size], data[:, 3 * size :] if b is None else b
    x = np.minimum(np.maximum(x, lb), ub)
    feasible = rows.violations(x, b).max(axis=1, initial=0.0) <= 0
    y = y * (y * rows.sense >= 0)
    paid, sizes = rows.combined(y)
    reduced = c - paid
    corner = np.where(reduced > 0, lb, ub)
    noise = tolerances.REDUCED_COST * unit + tolerances.REDUCED_COST_SHARE * sizes
    np.copyto(corner, x, where=(abs(reduced) <= noise) & (abs(corner) >= tolerances.FAR))
    costs, terms = c * x, np.concatenate([y * b, reduced * corner], axis=1)
    value, bound = costs.sum(axis=1), terms.sum(axis=1)
    rounding = tolerances.ROUNDING * np.einsum("ij,ij->i", sizes, abs(x))
    allowed = tolerances.AGREEMENT_SHARE * abs(costs).sum(axis=1) + tolerances.AGREEMENT * unit
    accurate = feasible & (abs(value - bound) <= allowed + 100 * rounding)
    # Rounding is worth taking off only where large terms cancel, as with a penalty that is not paid.
    bound -= rounding * (rounding > tolerances.NOISE_SHARE / 10 * (abs(value) + unit))
    return Audit(x, value, bound, y, reduced, feasible, accurate)


def elastic(program: Program, prices: Array) -> Program:
    """The program that minimises the priced violation of the rows."""
    count = len(program.b)
    identity = sp.identity(count)
    return replace(
        program,
        c=np.concatenate([0 * program.c, prices, prices]),
        A=sp.csr_array(sp.hstack([program.A, identity, -identity])) if count else program.A,
        lb=np.pad(program.lb, (0, 2 * count)),
        ub=np.append(program.ub, np.full(2 * count, np.inf)),
        integer=np.pad(program.integer, (0, 2 * count)),
    )


def directions(program: Program) -> Program:
    """The LP over the directions, of size at most 1, in which a solution can move without end."""
    lb, ub = -1.0 * np.isinf(program.lb), 1.0 * np.isinf(program.ub)
    return replace(program, b=0 * program.b, lb=lb, ub=ub)
