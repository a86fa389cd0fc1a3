"""Many LPs of a small last stage, solved together where only their right-hand sides differ."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nda.core.nested.node.model import NodeModel
from nda.core.nested.node.spec import Spec
from nda.core.nested.node.speedups.rhs_outcomes import RhsOutcomes
from nda.solvers.batch.many_rhs import solve_each
from nda.solvers.checks.audit import Audit, audit
from nda.solvers.checks.checked import effort
from nda.solvers.protocol import Array, Limits

LEAST_LPS = 400  # in a batch; the first few take as long as hundreds do later
_MOST_ROWS = 32  # as each LP has a dense inverse
_FEW, _FAILING = 8, 0.2  # LPs without an optimum that are put up with, and a further share
_SPEED = 8  # over a solver's, roughly


def suits(spec: Spec, random: RhsOutcomes) -> bool:
    """Whether a node has few rows, no cuts, and nothing random but its right-hand side."""
    small = 0 < len(spec.node.stage.b) <= _MOST_ROWS
    return spec.speedups.bulk and small and not (len(spec.weights) or random.has_rest)


def solve_in_bulk(
    model: NodeModel, limits: Limits, rows: Array, rhs: Array, states: Array
) -> Iterator[tuple[Array, Audit]]:
    """Solve at `states[k]` with `rhs[k]` in some rows. Yields some `k` at a time, with their audits.

    It ends early if many have no optimum, since a few solves cut off an infeasible state.
    """
    solver, copies = model.solver, model.stage.state_in
    program = solver.program()
    program.lb[copies] = program.ub[copies] = 0.0
    b = np.tile(program.b, (len(rhs), 1))
    b[:, rows] = rhs
    b -= states @ program.A[:, copies].toarray().T
    data = np.concatenate([program.c, program.lb, program.ub])[None]
    rounds, tried, failed = solve_each(program, b), 0, 0
    while (found := model.counted(lambda _: next(rounds, None), limits)) is not None:
        which, x, y = found
        seen = audit(solver.rows, data, x, y, solver.unit, b[which])
        seen.x[:, copies], paid = states[which], states[which] @ program.c[copies]
        model.solves += len(which) - 1
        solver.work += len(which) * effort(solver.rows.entries, relax=True) / _SPEED
        yield which, replace(seen, value=seen.value + paid, bound=seen.bound + paid)
        tried, failed = tried + len(which), failed + (~seen.accurate).sum()
        if failed > _FEW + _FAILING * tried:
            return
