"""Bounds and plans of an LP, checked on its own rows, whatever was done to find them.

Any multipliers give a bound, but an infinite one if a column without a limit has a reduced cost of
the wrong sign, as nearly feasible ones do. So columns first get the limits that the rows imply.
"""

import math
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.barrier.compiled import kernel
from nda.core.barrier.vectors import arrays_of
from nda.solvers.checks.audit import Rows, audit
from nda.solvers.checks.rescue import near_bounds
from nda.solvers.protocol import Array, Program

_MOST_SWEEPS = 12
_MARGIN = 1e-9  # share of a row's terms by which an implied limit is widened, against rounding


class Proof:
    """Checks answers to one LP. Its last bound is that of the plans that cost at most `cutoff`."""

    def __init__(self, program: Program) -> None:
        self._program, self._rows = program, Rows(program.A, program.sense)
        self._unit = float(abs(program.c[program.c != 0]).min(initial=1.0))
        self._limits = np.array(near_bounds(program.lb, program.ub))
        self._imply(self._limits)
        self.cutoff, self._box = math.inf, self._limits

    def _imply(self, limits: Array) -> None:
        p = self._program
        for _ in range(_MOST_SWEEPS):
            if not _sweep(arrays_of(p.A), p.b, p.sense.astype(np.int8), limits):
                return

    def least_cost(self) -> float:
        """The bound that the columns' limits give by themselves."""
        c = self._program.c
        return float(c[c > 0] @ self._limits[0, c > 0] + c[c < 0] @ self._limits[1, c < 0])

    def bound(self, x: Array, y: Array) -> float:
        """The bound that multipliers prove. The point `x` only says how much an optimum may cost."""
        p, least = self._program, self.least_cost()
        value = float(p.c @ x)
        if least > -math.inf and not least + 1.5 * (value - least) <= self.cutoff <= least + 8 * (
            value - least
        ):
            # The optimum either costs more than this, or lies within the limits that it implies.
            self.cutoff, self._box = least + 3 * max(value - least, 0.0), self._limits.copy()
            costs = (
                np.array([0, len(p.c)], np.uint32),
                np.arange(len(p.c), dtype=np.uint32),
                p.c.copy(),
            )
            _sweep(costs, np.array([self.cutoff]), np.array([-1], np.int8), self._box)
            self._imply(self._box)
        data = np.concatenate([p.c, self._box.ravel()])[None]
        # A reduced cost that is only noise counts at the point. One that has run away must not gain by it.
        x = np.where((p.c - (y * (y * p.sense >= 0)) @ p.A) * x < 0, x, 0.0)
        seen = audit(self._rows, data, x[None], y[None], self._unit, p.b[None])
        return min(float(np.nan_to_num(seen.bound[0], nan=-np.inf, neginf=-np.inf)), self.cutoff)

    def plan(self, x: Array) -> Array | None:
        """The point within its bounds, if it then meets every row."""
        x = np.clip(x, self._program.lb, self._program.ub)
        return x if self._rows.violations(x[None], self._program.b).max(initial=0.0) <= 0 else None

    def is_ray(self, x: Array) -> bool:
        """For an LP over directions: whether the cost clearly falls along one."""
        return bool(self._program.c @ x < -math.sqrt(tolerances.REDUCED_COST) * self._unit)


@kernel
def _sweep(A: Any, b: Any, sense: Any, limits: Any) -> int:
    """Fill in missing limits that single rows imply; return how many."""
    (starts, columns, data), filled = A, 0
    for row in range(len(b)):
        for sign in (1.0, -1.0):  # the row as `sign * terms <= sign * b`
            if sign * sense[row] > 0:
                continue
            least, size, missing = 0.0, abs(b[row]), 0
            for entry in range(starts[row], starts[row + 1]):
                value = sign * data[entry]
                term = value * limits[int(value < 0), columns[entry]] if value else 0.0
                if np.isinf(term):
                    missing += 1
                else:
                    least, size = least + term, size + abs(term)
            if missing > 1:
                continue
            for entry in range(starts[row], starts[row + 1]):
                value, column = sign * data[entry], columns[entry]
                near, far = limits[int(value < 0), column], limits[int(value > 0), column]
                if value and np.isinf(far) and missing == np.isinf(near):
                    others = least if missing else least - value * near
                    limits[int(value > 0), column] = (
                        sign * b[row] - others + _MARGIN * size
                    ) / value
                    filled += 1
    return filled
