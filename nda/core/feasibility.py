"""What to do when a subproblem has no optimum: cut the state off, or find a point to go on from."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nda.core.model import NodeModel
from nda.core.outcomes import Kind
from nda.core.progress import TimeUp
from nda.cuts.protocol import Cut
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus

_VIOLATED = 1e-6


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


class Elastic:
    """Explains why a node's model, as it stands, is infeasible.

    It keeps a copy of the model in which rows may be broken at a price, for as long as only the
    state and the right-hand side change.
    """

    def __init__(self, model: NodeModel) -> None:
        self._model = model
        self._built_for: tuple[Array, Array] | None = None

    def refuse(self, pick: Array, limits: Limits, relax: bool) -> Refusal | None:
        """The refusal, or None if the model is feasible after all."""
        model = self._model
        if np.greater(*model.rounded(slice(None))).any():
            return Refusal(pick, self._everywhere(), np.zeros(0, int), np.zeros(0, int))
        violation, refusal = self._linear(pick, limits)
        if violation > _VIOLATED:
            return refusal
        return None if relax else self._integer(pick, limits)

    def refuse_barely(self, pick: Array, limits: Limits) -> Refusal:
        """The refusal of a model that solvers call infeasible, though within their tolerance."""
        violation, refusal = self._linear(pick, limits)
        if violation <= 0:
            raise self._model.failure()
        return refusal

    def _linear(self, pick: Array, limits: Limits) -> tuple[float, Refusal]:
        """The LP's least violation, and its tangent."""
        model, state = self._model, self._model.state[0]
        in_rhs, copies = model.entries[Kind.b], model.stage.state_in
        now = model.cut_ids[model.feasibility_rows()], np.delete(model.loaded, in_rhs)
        if self._built_for is None or not all(map(np.array_equal, now, self._built_for)):
            program, self._built_for = self._binding(), now
            program = replace(program, integer=np.zeros(len(program.c), bool))
            self._solver = model.spec.backend(_elastic(program, np.ones(len(program.b))))
        self._solver.set_bounds(copies, state, state)
        self._solver.set_rhs(model.random.row[in_rhs], model.loaded[in_rhs])
        found = model.solve(limits, True, solver=self._solver)
        if found.status is SolveStatus.LIMIT:
            raise TimeUp
        if found.row_duals is None or found.column_duals is None:
            raise model.failure()
        slope = found.column_duals[copies]
        cut = Cut(found.objective - float(slope @ state), slope)
        return found.objective, self._refusal(pick, cut, abs(found.row_duals) > 1e-9)

    def _integer(self, pick: Array, limits: Limits) -> Refusal | None:
        """Where the LP is feasible: a no-good cut, if integrality is at fault."""
        model, program = self._model, self._binding()
        program = replace(program, c=0 * program.c)
        if model.solve_variant(program, limits, relax=False).x is not None:
            return None
        # Feasibility cuts give way first, so that they take the blame.
        prices = np.where(np.arange(len(program.b)) < len(model.stage.b), 1.0, 1e-3)
        x = model.solve_variant(_elastic(program, prices), replace(limits, gap=0.5), relax=False).x
        if x is None:
            raise model.failure()
        broken, domain = x[len(program.c) :].reshape(2, -1).sum(axis=0) > 0, model.spec.incoming
        if (distance := domain.distance_from(model.state[0])) is not None:
            return self._refusal(pick, Cut(1 - distance.nu, -distance.pi), broken)
        program.lb[model.stage.state_in], program.ub[model.stage.state_in] = domain.lb, domain.ub
        hopeless = model.solve_variant(program, limits, relax=False).x is None
        return self._refusal(pick, self._everywhere() if hopeless else None, broken)

    def _binding(self) -> Program:
        """The model without its optimality cuts."""
        program = self._model.program()
        rows = np.append(np.ones(len(self._model.stage.b), bool), self._model.feasibility_rows())
        A = program.A[np.flatnonzero(rows)]
        return replace(program, A=A, b=program.b[rows], sense=program.sense[rows])

    def _everywhere(self) -> Cut:
        return Cut(1.0, np.zeros(len(self._model.stage.state_in)))

    def _refusal(self, pick: Array, cut: Cut | None, at_fault: Array) -> Refusal:
        model, own = self._model, len(self._model.stage.b)
        cuts = model.cut_ids[model.feasibility_rows()][at_fault[own:]]
        return Refusal(pick, cut, np.flatnonzero(at_fault[:own]), cuts)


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
