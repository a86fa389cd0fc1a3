"""Running a cut family on a worker: the view of a subproblem that families get."""

import math

import numpy as np

from nda.core.nested.node.solves import NodeSolver
from nda.core.nested.node.spec import Refusal
from nda.cuts.protocol import Answer, Cut, CutFamily
from nda.errors import InputError, TimeUp
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus


class _Infeasible(Exception):
    """Takes a family out of its work when its trial state has no solution."""


def separate(
    model: NodeSolver,
    family: CutFamily,
    limits: Limits,
    states: Array,
    outcomes: Array,
    nu: Array,
    pi: Array,
    known: Array,
) -> tuple[tuple[Array, Array, list[Refusal]], int, float]:
    """Replace the Benders cuts `(nu, pi)` at some states and outcomes by the family's.

    `known` has the MIP's bound and value for each, where a forward pass has found them.
    """
    refusals, nu, pi = list[Refusal](), nu.copy(), pi.copy()
    values = model.random.values(outcomes)
    for k, offset in enumerate(model.offsets(values)):
        model.load_outcome(values[k])
        view = _View(model, limits, float(offset), states[k], Cut(nu[k], pi[k].copy()), known[k])
        try:
            cut = family.cut(view, states[k].copy())
        except _Infeasible:
            refusal = model.elastic.refuse(outcomes[k], limits, relax=False)
            refusals += [refusal] if refusal else []
            continue
        if cut is not None and cut[0] != -math.inf:
            if np.shape(cut[1]) != pi[k].shape or not np.isfinite([cut[0], *cut[1]]).all():
                raise InputError(
                    f"cut family {family.name!r} must return a finite nu and {len(pi[k])} finite "
                    f"slopes at stage {model.spec.name!r}, not {cut}"
                )
            nu[k], pi[k] = cut
    return (nu, pi, refusals), *model.take_work()


class _View:
    """The `Subproblem` of `nda.cuts.protocol`, with what is already known at the trial state."""

    def __init__(
        self, model: NodeSolver, limits: Limits, offset: float, state: Array, cut: Cut, known: Array
    ) -> None:
        self._model, self._limits, self._offset, self._state = model, limits, offset, state
        self.domain, self.backend, self.gap = model.spec.incoming, model.spec.backend, limits.gap
        self.has_integers = bool(model.stage.integrality.any())
        height = cut.nu + float(cut.pi @ state)
        self._known = {True: Answer(height, height, cut.pi)}
        if np.isfinite(known).all():
            self._known[False] = Answer(float(known[0]), float(known[1]), None)

    def solve(self, state: Array, *, relax: bool = False) -> Answer:
        relax = relax or not self.has_integers
        if relax in self._known and np.array_equal(state, self._state):
            return self._known[relax]
        self._model.set_state(state, state)
        found = self._checked(self._model.solve(self._limits, relax))
        if found.status is SolveStatus.INFEASIBLE:
            raise _Infeasible
        duals = found.column_duals
        return self._answer(found, None if duals is None else duals[self._model.stage.state_in])

    def solve_priced(self, pi: Array, *, relax: bool = False) -> Answer:
        model, copies = self._model, self._model.stage.state_in
        model.set_state(self.domain.lb, self.domain.ub)
        costs = model.solver.c[copies]
        model.solver.set_costs(copies, costs - pi)
        try:
            found = self._checked(model.solve(self._limits, relax or not self.has_integers))
        finally:
            model.solver.set_costs(copies, costs)
        return self._answer(found, None if found.x is None else found.x[copies])

    def _checked(self, found: Solution) -> Solution:
        if found.status is SolveStatus.LIMIT:
            raise TimeUp
        return found

    def _answer(self, found: Solution, vector: Array | None) -> Answer:
        return Answer(found.bound + self._offset, found.objective + self._offset, vector)
