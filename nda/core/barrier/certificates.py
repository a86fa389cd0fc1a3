"""Why an LP has no optimum. The barrier solves LPs that always have one, and their answers are checked."""

from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.barrier.solve import InteriorPoint
from nda.core.barrier.structure import dense_columns
from nda.core.barrier.vectors import Team
from nda.solvers.checks.audit import directions, elastic
from nda.solvers.protocol import Array, Program

_CLOSE = 0.01  # relative gap at which the multipliers show the rows at fault clearly
_NEARLY_FEASIBLE = 1e-6


def contradiction(program: Program, team: Team) -> Array | None:
    """Multipliers that add the rows up to something impossible (Farkas, 1902), if there are any."""
    lengths = np.diff(program.A.indptr)
    is_bound = lengths - (program.A != 0) @ (1.0 * dense_columns(program.A)) <= 1
    is_bound &= (lengths <= 2) & (lengths > 0)
    # Rows that are only bounds are first left unbroken, which keeps the factor small.
    for may_break in [~is_bound] * bool(is_bound.any()) + [np.ones(len(lengths), bool)]:
        priced = elastic(program, np.ones(len(lengths)))
        ub = np.append(program.ub, np.tile(np.where(may_break, np.inf, 0.0), 2))
        solve = InteriorPoint(replace(priced, ub=ub), team)
        while not solve.is_stuck:
            solve.iterate()
            if solve.distance <= _CLOSE * solve.value and solve.prove() > tolerances.INFEASIBILITY:
                return solve.duals
            if solve.value < tolerances.INFEASIBILITY and solve.infeasibility < _NEARLY_FEASIBLE:
                return None
        if solve.prove() > tolerances.INFEASIBILITY:
            return solve.duals
    return None


def ray(program: Program, team: Team) -> Array | None:
    """A direction in which a plan can move for ever at a falling cost, if there are both."""
    solve = InteriorPoint(directions(program), team)
    while not solve.is_stuck and solve.distance > _NEARLY_FEASIBLE * abs(solve.value):
        solve.iterate()
    if (found := solve.plan()) is None or not solve.proof.is_ray(found):
        return None
    solve = InteriorPoint(replace(program, c=0 * program.c), team)
    while not solve.is_stuck and solve.infeasibility > _NEARLY_FEASIBLE**2:
        solve.iterate()
    return None if solve.plan() is None else found
