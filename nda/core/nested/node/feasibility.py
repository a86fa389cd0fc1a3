"""What to do when a subproblem has no optimum: cut the state off, or find a point to go on from."""

import functools
from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.model import NodeModel
from nda.core.nested.node.spec import Duals, Infeasibility, Mode
from nda.core.nested.node.speedups.moving_bounds import MovingBounds
from nda.core.outcomes import Kind
from nda.cuts.protocol import Cut
from nda.errors import Unreliable
from nda.solvers.checks.audit import elastic
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.checks.rescue import near_bounds
from nda.solvers.protocol import Array, Limits, Program, Solution, SolveStatus


class Elastic:
    """Explains why a node's model, as it stands, is infeasible.

    It keeps a copy of the model in which rows may be broken at a price, for as long as only the
    state and the right-hand side change. The `firm` rows, which are only bounds, are left unbroken
    if that is possible.
    """

    def __init__(self, model: NodeModel, firm: Array) -> None:
        self._model, self._firm = model, firm
        self._built_for: tuple[Array, Array] | None = None

    def explain(self, outcome: Array, limits: Limits, relax: bool) -> Infeasibility | None:
        """The infeasibility, or None if the model is feasible after all."""
        model = self._model
        if (model.solver.lb > model.solver.ub).any():
            return Infeasibility(outcome, self._everywhere(), np.zeros(0, int), np.zeros(0, int))
        violation, infeasibility = self._linear(outcome, limits)
        if violation > tolerances.INFEASIBILITY:
            return infeasibility
        return None if relax else self._integer(outcome, limits)

    def explain_barely(self, outcome: Array, limits: Limits) -> Infeasibility:
        """The infeasibility of a model that solvers call infeasible, though within their tolerance."""
        violation, infeasibility = self._linear(outcome, limits)
        if violation <= 0:
            raise Unreliable(
                f"stage {self._model.spec.name!r} cannot be solved reliably: the solver calls it "
                "infeasible, but finds no row at fault"
            )
        return infeasibility

    def _linear(self, outcome: Array, limits: Limits) -> tuple[float, Infeasibility]:
        """The LP's least violation, and its tangent."""
        model, state = self._model, self._model.state[0]
        in_rhs, copies = model.random.of(Kind.b), model.stage.state_in
        now = model.cut_ids[model.feasibility_rows()], np.delete(model.loaded, in_rhs)
        if self._built_for is None or not all(map(np.array_equal, now, self._built_for)):
            self._solver, self._built_for = self._elastic(), now
        self._solver.set_bounds(copies, state, state)
        self._solver.set_rhs(model.random.row[in_rhs], model.loaded[in_rhs])
        found = model.solve_variant(self._solver, limits, relax=True)
        if found.status is SolveStatus.INFEASIBLE and len(self._firm):  # those are at fault
            self._firm, self._built_for = self._firm[:0], None
            return self._linear(outcome, limits)
        if found.row_duals is None or found.column_duals is None:
            raise model.failure()
        slope = found.column_duals[copies]
        cut = Cut(found.bound - float(slope @ state), slope)
        at_fault = abs(found.row_duals) > tolerances.NEGLIGIBLE
        duals = Duals.of(found.row_duals, model.cut_ids[model.feasibility_rows()])
        return found.bound, replace(self._infeasibility(outcome, cut, at_fault), duals=duals)

    def _elastic(self) -> CheckedModel:
        program, backend = self._binding(), self._model.spec.backend
        count, size = len(program.b), len(program.c)
        program = elastic(replace(program, integer=np.zeros(size, bool)), np.ones(count))
        if not len(self._firm):
            return CheckedModel(backend, program)
        kept = np.delete(
            np.arange(len(program.c)), size + np.append(self._firm, count + self._firm)
        )
        columns = {name: getattr(program, name)[kept] for name in ("c", "lb", "ub", "integer")}
        given = backend, self._firm, self._model.stage.state_in, lambda: self._solver.program()
        home = functools.partial(MovingBounds, *given)
        return CheckedModel(backend, replace(program, A=program.A[:, kept], **columns), home=home)

    def _integer(self, outcome: Array, limits: Limits) -> Infeasibility | None:
        """Where the LP is feasible: a no-good cut, if integrality is at fault."""
        model, program = self._model, self._binding()
        program = replace(program, c=0 * program.c)
        if model.solve_variant(program, limits, relax=False).x is not None:
            return None
        # Feasibility cuts give way first, so that they take the blame.
        prices = np.where(np.arange(len(program.b)) < len(model.stage.b), 1.0, 1e-3)
        x = model.solve_variant(elastic(program, prices), replace(limits, gap=0.5), relax=False).x
        if x is None:
            raise model.failure()
        broken, domain = x[len(program.c) :].reshape(2, -1).sum(axis=0) > 0, model.spec.incoming
        if (distance := domain.distance_from(model.state[0])) is not None:
            return self._infeasibility(outcome, Cut(1 - distance.nu, -distance.pi), broken)
        program.lb[model.stage.state_in], program.ub[model.stage.state_in] = domain.lb, domain.ub
        hopeless = model.solve_variant(program, limits, relax=False).x is None
        return self._infeasibility(outcome, self._everywhere() if hopeless else None, broken)

    def _binding(self) -> Program:
        """The model without its optimality cuts."""
        program = self._model.solver.program()
        rows = np.append(np.ones(len(self._model.stage.b), bool), self._model.feasibility_rows())
        A = program.A[np.flatnonzero(rows)]
        return replace(program, A=A, b=program.b[rows], sense=program.sense[rows])

    def _everywhere(self) -> Cut:
        return Cut(1.0, np.zeros(len(self._model.stage.state_in)))

    def _infeasibility(self, outcome: Array, cut: Cut | None, at_fault: Array) -> Infeasibility:
        model, own = self._model, len(self._model.stage.b)
        cuts = model.cut_ids[model.feasibility_rows()][at_fault[own:]]
        return Infeasibility(outcome, cut, np.flatnonzero(at_fault[:own]), cuts)


def solve_in_box(model: NodeModel, mode: Mode) -> Solution:
    """A point to go on from when the model has no finite optimum; it proves no bound.

    The outgoing state is held within the mode's radius of a feasible one. The status is then OPTIMAL
    if that was enough, as when cuts are still missing, and UNBOUNDED if the stage itself has a ray.
    """
    program, out = model.solver.program(), model.stage.state_out
    point = model.solve_variant(replace(program, c=0 * program.c), mode.limits, mode.relax).x
    if point is None:
        return Solution(SolveStatus.INFEASIBLE)
    lb, ub = program.lb, program.ub
    low, high = np.isinf(near_bounds(lb[out], ub[out]))
    lb[out] = np.where(low, np.maximum(np.floor(point[out] - mode.radius), lb[out]), lb[out])
    ub[out] = np.where(high, np.minimum(np.ceil(point[out] + mode.radius), ub[out]), ub[out])
    boxed = model.solve_variant(program, mode.limits, mode.relax)
    if boxed.status is SolveStatus.INFEASIBLE:
        raise Unreliable(
            f"the solver contradicts itself on whether stage {model.spec.name!r} is feasible"
        )
    if boxed.x is None:
        return Solution(SolveStatus.UNBOUNDED, -np.inf, x=point)
    return Solution(SolveStatus.OPTIMAL, boxed.objective, x=boxed.x)
