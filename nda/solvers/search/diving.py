"""A good MIP solution from warm LPs, long before branch and cut has finished its root."""

import math
from dataclasses import replace

import numpy as np

from nda.solvers import solve_with_retries
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolverModel, SolveStatus
from nda.solvers.search.budgets import budgeted_parts
from nda.solvers.search.reduction import independent_parts, reduced

_BATCH = 0.15  # share of the fractional columns rounded up at once
_HARMLESS = 2e-5  # relative cost of rounding one column, below which no other way is tried
_POLISH_GAP = 2e-4
_MOST_DEAD_ENDS = 30


def dive(
    backend: Backend,
    program: Program,
    limits: Limits,
    start: Array | None = None,
    enough: float = math.inf,
) -> Solution:
    """Round the LP solution step by step. Given such a `start`, polish it instead.

    Polishing solves a MIP over the columns in which it differs from the LP solution, and takes
    longer. The bound is the LP's, checked; the plan is for the caller to check, and is left out if
    that bound reaches `enough`. The status is LIMIT unless the LP shows infeasibility.
    """
    smaller, kept, x = reduced(program)
    bound, parts = float(program.c @ x), []
    for part, columns in independent_parts(smaller):
        model = CheckedModel(backend, replace(part, integer=np.zeros(len(part.c), bool)))
        if (root := model.solve(limits)).x is None:
            return Solution(root.status)
        parts.append((part, kept[columns], model, root))
        bound += root.bound
    if bound >= enough:
        return Solution(SolveStatus.LIMIT, bound=bound)
    for part, columns, model, root in parts:
        own = None if start is None else start[columns]
        found = _on_budgets(backend, part, limits, root, own)
        if found is None and own is None:
            found = _rounded(model.solver, part, limits, root)
        elif found is None and own is not None:
            found = _polished(backend, part, limits, root, own)
        if found is None:
            return Solution(SolveStatus.LIMIT)
        x[columns] = found
    return Solution(SolveStatus.LIMIT, float(program.c @ x), bound, x)


def _on_budgets(
    backend: Backend, program: Program, limits: Limits, root: Solution, start: Array | None
) -> Array | None:
    """Dive in each of a program's budgeted parts, and then let one LP share the budgets out anew."""
    x = np.array(root.x if start is None else start)
    if not (parts := budgeted_parts(program, x, np.asarray(root.row_duals))):
        return None
    for part, columns in parts:
        own = None if start is None else np.pad(x[columns], (0, len(part.c) - len(columns)))
        if (found := dive(backend, part, limits, own).x) is None:
            return start
        x[columns] = found[: len(columns)]
    lb, ub = (np.where(program.integer, x.round(), ends) for ends in (program.lb, program.ub))
    fixed = replace(program, lb=lb, ub=ub, integer=program.integer & False)
    joined = solve_with_retries(backend(fixed), limits)
    is_worse = joined.x is None or (start is not None and joined.objective > program.c @ start)
    return start if is_worse else joined.x


def _rounded(model: SolverModel, program: Program, limits: Limits, found: Solution) -> Array | None:
    """Round up the columns that are nearest to that, many at once while it is harmless.

    At a dead end, the last steps are undone, and the first column of one is rounded the other way.
    """
    integers = np.flatnonzero(program.integer).astype(np.int32)
    lb, ub, dead_ends = program.lb.copy(), program.ub.copy(), 0
    trail: list[tuple[Array, Array, Array, tuple[Array, Array] | None]] = []

    def within(columns: Array, low: Array, high: Array) -> Solution:
        model.set_bounds(columns, low, high)
        return solve_with_retries(model, limits)

    def fix(columns: Array, low: Array, high: Array, other_way: tuple[Array, Array] | None) -> None:
        trail.append((columns, lb[columns], ub[columns], other_way))
        lb[columns], ub[columns] = low, high
        model.set_bounds(columns, low, high)

    while found.status is not SolveStatus.LIMIT and dead_ends <= _MOST_DEAD_ENDS:
        if (x := found.x) is None:
            other_way, dead_ends = None, dead_ends + 1
            while trail and other_way is None:
                columns, low, high, other_way = trail.pop()
                lb[columns], ub[columns] = low, high
                model.set_bounds(columns, low, high)
            if other_way is None:
                return None
            fix(columns[:1], *other_way, None)
            found = solve_with_retries(model, limits)
            continue
        part = x[integers] - np.floor(x[integers] + 1e-6)
        fractional = integers[np.argsort(-part, kind="stable")[: (part > 1e-6).sum()]]
        if not len(fractional):
            return x
        count = max(int(_BATCH * len(fractional)), 1)
        while True:
            columns = fractional[:count]
            raised = (np.ceil(x[columns]), ub[columns])
            lowered = (lb[columns], np.floor(x[columns]))
            up = within(columns, *raised)
            harmless = up.objective - found.objective <= _HARMLESS * count * abs(found.objective)
            if harmless or count == 1:
                break
            model.set_bounds(columns, lb[columns], ub[columns])
            count //= 2
        down = up if harmless else within(columns, *lowered)
        chosen, other, found = (
            (lowered, raised, down) if down.objective < up.objective else (raised, lowered, up)
        )
        is_other_open = harmless or max(down.objective, up.objective) < math.inf
        fix(columns, *chosen, (other[0][:1], other[1][:1]) if is_other_open else None)
    return None


def _polished(
    backend: Backend, program: Program, limits: Limits, root: Solution, x: Array
) -> Array:
    value = float(program.c @ x)
    if value - root.bound <= 1e-9 * abs(root.bound):
        return x
    same = program.integer & (abs(x - root.x) < 1e-6)
    lb, ub = (np.where(same, np.round(x), bounds) for bounds in (program.lb, program.ub))
    near = backend(replace(program, lb=lb, ub=ub))
    better = solve_with_retries(near, replace(limits, gap=_POLISH_GAP), start=x)
    return better.x if better.x is not None and better.objective < value else x
