"""What to do when a subproblem has no optimum: cut the state off, or find a point to go on from."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nda.core.model import NodeModel
from nda.cuts.protocol import Cut
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus

_VIOLATED = 1e-7


@dataclass(frozen=True, eq=False)
class Refusal:
    """A state at which an outcome is infeasible.

    `cut` is at most 0 at every feasible state and positive at this one; it is None if no linear cut
    is known. `rows` are the stage's rows at fault, and `cuts` the feasibility cuts at fault.
    """

    pick: Array
    cut: Cut | None
    rows: Array
    cuts: Array


def refuse(model: NodeModel, state: Array, pick: Array, limits: Limits) -> Refusal:
    """Explain why the model, as it stands at `state`, is infeasible."""
    program, stage = model.program(), model.stage
    own = len(stage.b)
    binding = np.append(np.arange(own), own + np.flatnonzero(model.feasibility_rows()))
    program = replace(
        program, A=program.A[binding], b=program.b[binding], sense=program.sense[binding]
    )
    everywhere = Cut(1.0, np.zeros(len(state)))

    def refusal(cut: Cut | None, at_fault: Array) -> Refusal:
        rows = binding[at_fault]
        return Refusal(pick, cut, rows[rows < own], model.cut_ids[rows[rows >= own] - own])

    if (program.lb > program.ub).any():
        return refusal(everywhere, np.zeros(0, int))
    relaxed = model.solve_variant(_elastic(program, np.ones(len(binding))), limits, relax=True)
    if relaxed.row_duals is None or relaxed.column_duals is None:
        raise model.failure()
    slope = relaxed.column_duals[stage.state_in]
    linear = Cut(relaxed.objective - float(slope @ state), slope)
    if relaxed.objective > _VIOLATED or not program.integer.any():
        if relaxed.objective <= 0:
            raise model.failure()
        return refusal(linear, abs(relaxed.row_duals) > 1e-9)

    # Only integrality is at fault. Feasibility cuts give way first, so that they take the blame.
    prices = np.where(binding < own, 1.0, 1e-3)
    x = model.solve_variant(_elastic(program, prices), replace(limits, gap=0.5), relax=False).x
    if x is None or not (slack := x[len(program.c) :].reshape(2, -1).sum(axis=0) > 0).any():
        raise model.failure()
    domain = model.spec.incoming
    if (distance := domain.distance_from(state)) is not None:
        return refusal(Cut(1 - distance.nu, -distance.pi), slack)
    lb, ub = program.lb.copy(), program.ub.copy()
    lb[stage.state_in], ub[stage.state_in] = domain.lb, domain.ub
    anywhere = replace(program, c=0 * program.c, lb=lb, ub=ub)
    hopeless = model.solve_variant(anywhere, limits, relax=False).x is None
    return refusal(everywhere if hopeless else None, slack)


def _elastic(program: Program, prices: Array) -> Program:
    """Minimise the priced violation of the rows."""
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


def solve_in_box(model: NodeModel, radius: float, limits: Limits, relax: bool) -> Solution:
    """A point to go on from when the model has no finite optimum; it proves no bound.

    The outgoing state is held within `radius` of a feasible one. The status is then OPTIMAL if
    that was enough, as when cuts are still missing, and UNBOUNDED if the stage itself has a ray.
    """
    program, out = model.program(), model.stage.state_out
    point = model.solve_variant(replace(program, c=0 * program.c), limits, relax).x
    if point is None:
        return Solution(SolveStatus.INFEASIBLE)
    lb, ub = program.lb.copy(), program.ub.copy()
    lb[out] = np.where(np.isinf(lb[out]), np.floor(point[out] - radius), lb[out])
    ub[out] = np.where(np.isinf(ub[out]), np.ceil(point[out] + radius), ub[out])
    boxed = model.solve_variant(replace(program, lb=lb, ub=ub), limits, relax)
    if boxed.x is None:
        return Solution(SolveStatus.UNBOUNDED, -np.inf, x=point)
    return Solution(SolveStatus.OPTIMAL, boxed.objective, x=boxed.x)
