"""The duals that go with a node's decisions: those of its LP, with the integers fixed."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nested.node.solves import NodeSolver
from nda.solvers.protocol import Array, Limits, Solution


def duals_of(
    model: NodeSolver, rows: int, states: Array, outcomes: Array, decisions: Array
) -> tuple[Array, int, float, float]:
    """For each decision, the duals of the first `rows` rows and then of the copy columns.

    They are NaN where the LP has no optimum. Any further rows of the stage only tie a state to its
    binary expansion, so their duals count as the state's.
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
    if model.cells is None or model.cells.cells is None:
        return model.solve(Limits(), relax=True)
    cells, program, out = model.cells.cells, model.solver.program(), model.stage.state_out
    [cell], [height] = cells.lowest(outgoing[None])
    if height == -np.inf:
        return model.solve(Limits(), relax=True)
    cuts, lb, ub = cells.cuts[cell], cells.lb[cell], cells.ub[cell]
    rows = np.zeros((len(cuts), len(program.c)))
    rows[:, out], rows[:, model.parts] = -cuts[:, 1:], model.spec.weights
    A = sp.csr_array(sp.vstack([program.A, sp.csr_array(rows)]))
    sense = np.append(program.sense, np.ones(len(cuts), np.int8))
    variant = replace(program, A=A, b=np.append(program.b, cuts[:, 0]), sense=sense)
    # A state often lies on its cell's side, which must not take a dual unless it holds the state.
    found, near = model.solve_variant(variant, Limits(), relax=True), tolerances.INFEASIBILITY
    if found.x is not None and (abs(found.x[out] - found.x[out].clip(lb, ub)) <= near).all():
        return found
    variant.lb[out], variant.ub[out] = np.clip([lb, ub], program.lb[out], program.ub[out])
    return model.solve_variant(variant, Limits(), relax=True)
