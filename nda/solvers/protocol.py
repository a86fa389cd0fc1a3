"""What the engine asks of a solver back end."""

import enum
import math
import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `c @ x` over `A @ x (sense) b`, `lb <= x <= ub`; sense is -1, 0, 1 for <=, ==, >=.

    The data are finite but for the bounds. A back end must not change the arrays.
    """

    c: Array
    A: csr_array
    b: Array
    sense: Array
    lb: Array
    ub: Array
    integer: Array


@dataclass(frozen=True)
class Limits:
    """When a solve may stop: at either gap, or at `deadline`, a `time.time()` value.

    A back end may pass over solutions that cost `cutoff` or more. All that its answer says, INFEASIBLE
    included, then holds only below that cost. An LP that stops there gives its last `x` and duals.
    """

    gap: float = 0.0
    absolute_gap: float = 0.0
    deadline: float = math.inf
    threads: int = 1
    cutoff: float = math.inf

    @property
    def seconds_left(self) -> float:
        """Time to the deadline; 0 once it has passed."""
        return max(self.deadline - time.time(), 0.0)


class SolveStatus(enum.Enum):
    """How one solve ended. UNBOUNDED also covers "unbounded or infeasible"."""

    OPTIMAL = "optimal"
    LIMIT = "limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"


@dataclass(slots=True, eq=False)
class Solution:
    """The answer to one solve. `bound` is proven whatever the status; `objective` belongs to `x`.

    Duals come with optimal LPs only, as the change in objective per unit of right-hand side
    (`row_duals`) or of the active bound (`column_duals`). `others` holds earlier MIP incumbents.
    """

    status: SolveStatus
    objective: float = math.inf
    bound: float = -math.inf
    x: Array | None = None
    row_duals: Array | None = None
    column_duals: Array | None = None
    others: tuple[Array, ...] = ()


class SolverModel(Protocol):
    """A program held by a solver, edited in place and solved many times. Indices are int32."""

    def set_costs(self, columns: Array, values: Array) -> None:
        """Replace objective coefficients."""

    def set_bounds(self, columns: Array, lb: Array, ub: Array) -> None:
        """Replace column bounds."""

    def set_rhs(self, rows: Array, values: Array) -> None:
        """Replace right-hand sides."""

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        """Replace matrix entries."""

    def add_rows(self, A: csr_array, b: Array) -> None:
        """Append the rows `A @ x >= b`."""

    def delete_rows(self, rows: Array) -> None:
        """Delete rows, given in increasing order; later rows move up."""

    def solve(
        self, limits: Limits, *, relax: bool = False, start: Array | None = None, attempt: int = 0
    ) -> Solution:
        """Solve, as an LP if `relax`. `start` is a MIP start, and may be infeasible.

        After a failure the engine calls again with `attempt` 1 (start cold), 2 (also without
        presolve) and 3 (another method).
        """


class Backend(Protocol):
    """Loads programs into a solver: usually a `SolverModel` class itself."""

    def __call__(self, program: Program, /) -> SolverModel:
        """A new model."""


def row_ranges(sense: Array, b: Array) -> tuple[Array, Array]:
    """Lower and upper limits of rows."""
    return np.where(sense >= 0, b, -np.inf), np.where(sense <= 0, b, np.inf)
