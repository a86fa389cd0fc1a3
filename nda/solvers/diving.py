"""A good MIP solution from warm LPs, long before branch and cut has finished its root."""

from dataclasses import replace

import numpy as np

from nda.solvers import solve_with_retries
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus
from nda.solvers.reduction import independent_parts, reduced

_BATCH = 0.15  # share of the fractional columns rounded up at once
_HARMLESS = 2e-5  # relative cost of rounding one column, below which no other way is tried
_POLISH_GAP = 2e-4


def dive(backend: Backend, program: Program, limits: Limits) -> Solution:
    """Round the LP solution step by step, then solve a MIP over the columns that moved.

    The bound is the LP's. The status is LIMIT unless the LP shows infeasibility.
    """
    smaller, kept, x = reduced(program)
    bound = float(program.c @ x)
    for part, columns in independent_parts(smaller):
        found = _dive(backend, part, limits)
        if found.x is None:
            return Solution(found.status)
        x[kept[columns]], bound = found.x, bound + found.bound
    return Solution(SolveStatus.LIMIT, float(program.c @ x), bound, x)


def _dive(backend: Backend, program: Program, limits: Limits) -> Solution:
    model = backend(replace(program, integer=np.zeros(len(program.c), bool)))
    root = found = solve_with_retries(model, limits)
    if root.x is None:
        return root
    integers = np.flatnonzero(program.integer).astype(np.int32)
    lb, ub = program.lb.copy(), program.ub.copy()

    def within(columns: Array, low: Array, high: Array) -> Solution:
        model.set_bounds(columns, low, high)
        return solve_with_retries(model, limits)

    while (x := found.x) is not None:
        part = x[integers] - np.floor(x[integers] + 1e-6)
        fractional = integers[np.argsort(-part, kind="stable")[: (part > 1e-6).sum()]]
        if not len(fractional):
            return _polished(backend, program, limits, root, found)
        count = max(int(_BATCH * len(fractional)), 1)
        while True:
            columns = fractional[:count]
            up = within(columns, np.ceil(x[columns]), ub[columns])
            harmless = up.objective - found.objective <= _HARMLESS * count * abs(found.objective)
            if harmless or count == 1:
                break
            model.set_bounds(columns, lb[columns], ub[columns])
            count //= 2
        down = up if harmless else within(columns, lb[columns], np.floor(x[columns]))
        if down.objective < up.objective:
            ub[columns], found = np.floor(x[columns]), down
        else:
            lb[columns], found = np.ceil(x[columns]), up
            model.set_bounds(columns, lb[columns], ub[columns])
    return Solution(SolveStatus.LIMIT, bound=root.bound)


def _polished(
    backend: Backend, program: Program, limits: Limits, root: Solution, found: Solution
) -> Solution:
    x = np.asarray(found.x)
    if found.objective - root.bound <= 1e-9 * abs(root.bound):
        return Solution(SolveStatus.LIMIT, found.objective, root.bound, x)
    same = program.integer & (abs(x - root.x) < 1e-6)
    lb, ub = (np.where(same, np.round(x), bounds) for bounds in (program.lb, program.ub))
    near = backend(replace(program, lb=lb, ub=ub))
    better = solve_with_retries(near, replace(limits, gap=_POLISH_GAP), start=x)
    best = better if better.objective < found.objective else found
    return Solution(SolveStatus.LIMIT, best.objective, root.bound, best.x)
