"""A plain depth-first branch and bound.

On warm LPs it beats a MIP solver's start-up time when there are few integers, and each of its
bounds can be checked. On a MIP solver's answers it removes those that are only nearly integer.
"""

import math
from collections.abc import Callable

import numpy as np

from nda._support import tolerances
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus


def branch_and_bound(
    relaxed: Callable[[Array, Array], Solution],
    rounded: Callable[[Solution], Solution],
    integers: Array,
    box: tuple[Array, Array],
    limits: Limits,
    most_nodes: int,
) -> Solution:
    """Minimise over the `integers` in `box`. The status is LIMIT if time or nodes run out.

    `relaxed` solves a relaxation within bounds on the integers. `rounded` makes a checked plan,
    if it can, of an answer that is nearly integer.
    """
    best, bound, cutoff = Solution(SolveStatus.INFEASIBLE), math.inf, math.inf
    stack = [(-math.inf, *box)]
    while stack:
        floor, lb, ub = stack.pop()
        if floor >= cutoff:
            bound = min(bound, floor)
            continue
        found = relaxed(lb, ub) if (most_nodes := most_nodes - 1) >= 0 else _OUT_OF_NODES
        if found.status is SolveStatus.INFEASIBLE:
            continue
        if found.status in (SolveStatus.UNBOUNDED, SolveStatus.FAILED):
            return found
        floor, settled = max(floor, found.bound), found.x is None or found.bound >= cutoff
        if found.x is not None and not settled:
            values = np.minimum(np.maximum(found.x[integers], lb), ub)
            off = abs(values - values.round())
            if off.max() <= tolerances.INTEGRALITY:
                if (plan := rounded(found)).objective < best.objective:
                    best, cutoff = plan, plan.objective - _slack(plan.objective, limits)
                same = found.objective + tolerances.AGREEMENT_SHARE * abs(found.objective)
                settled = plan.objective <= same or floor >= cutoff or not off.any()
        if found.status is SolveStatus.LIMIT:
            bound = min(bound, floor, *(waiting[0] for waiting in stack))
            return Solution(SolveStatus.LIMIT, best.objective, min(bound, best.objective), best.x)
        if settled:
            bound = min(bound, floor)
            continue
        k = off.argmax()
        below, above = ub.copy(), lb.copy()
        below[k], above[k] = math.floor(values[k]), math.ceil(values[k])
        children = [(floor, lb, below), (floor, above, ub)]
        stack += children if values[k] - below[k] >= 0.5 else children[::-1]
    if best.x is None:
        return best if bound == math.inf else Solution(SolveStatus.LIMIT, bound=bound)
    return Solution(SolveStatus.OPTIMAL, best.objective, min(bound, best.objective), best.x)


_OUT_OF_NODES = Solution(SolveStatus.LIMIT)


def _slack(value: float, limits: Limits) -> float:
    return max(limits.absolute_gap, (limits.gap + tolerances.NOISE_SHARE / 100) * abs(value))
