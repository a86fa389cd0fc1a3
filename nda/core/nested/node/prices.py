"""The duals that go with a node's decisions: those of its LP, with the integers fixed."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.core.nested.node.solves import NodeSolver
from nda.solvers.protocol import Array, Limits, Solution


def duals_of(
    model: NodeSolver, rows: int, states: Array, outcomes: Array, decisions: Array
) -> tuple[Array, int, float, float]:
    """For each decision, the duals of the first `rows` rows and then of the copy columns.

    They are NaN where the LP has no optimum. Any further rows of the stage only tie a state to its
    binary digits, so their duals count as the state's.
    """
    stage, solver = model.stage, model.solver
    whole = np.flatnonzero(stage.integrality).astype(np.int32)
    ties = stage.A[rows:][:, stage.state_in].toarray()
    duals = np.full((len(states), rows + len(stage.state_in)), np.nan)
    for k, values in enumerate(model.random.values(outcomes)):
        model.load_outcome(values)
        model.set_state(states[k], states[k])
        free, fixed = (solver.lb[whole], solver.ub[whole]), decisions[k, whole].round()
        solver.set_bounds(whole, fixed, fixed)
        try:
            found = _solve(model, decisions[k, stage.state_out])
        finally:
            solver.set_bounds(whole, *free)
        if found.row_duals is not None and found.column_duals is not None:
            tied = found.row_duals[rows : len(stage.b)] @ ties
            duals[k] = np.append(found.row_duals[:rows], found.column_duals[stage.state_in] + tied)
    return duals, *model.take_work()


def _solve(model: NodeSolver, outgoing: Array) -> Solution:
    """Solve the LP. A choice among cells is an integer decision too, and so is fixed."""
    if model.cells is None:
        return model.solve(Limits(), relax=True)
    cells, program, out = model.cells.cells, model.solver.program(), model.stage.state_out
    cell, height = cells.lowest(outgoing)
    if height == -np.inf:
        return model.solve(Limits(), relax=True)
    cuts, free = cells.cuts[cell], program.lb[out] < program.ub[out]
    rows = np.zeros((len(cuts), len(program.c)))
    rows[:, out], rows[:, model.parts] = -cuts[:, 1:], model.spec.weights
    for ends, own in ((program.lb, cells.lb[cell]), (program.ub, cells.ub[cell])):
        ends[out[free]] = own.clip(model.solver.lb[out], model.solver.ub[out])[free]
    variant = replace(
        program,
        A=sp.csr_array(sp.vstack([program.A, sp.csr_array(rows)])),
        b=np.append(program.b, cuts[:, 0]),
        sense=np.append(program.sense, np.ones(len(cuts), np.int8)),
    )
    return model.solve_variant(variant, Limits(), relax=True)
