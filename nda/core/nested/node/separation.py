"""Running a cut family on a worker: the view of a subproblem that families get."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.kink_model import distances, extended
from nda.core.nested.node.solves import NodeSolver
from nda.core.nested.node.spec import Box, Infeasibility
from nda.core.nested.node.speedups.envelope import highest_cuts
from nda.core.stage import Stage
from nda.cuts.protocol import Answer, Cut, CutFamily, Domain, KinkedCut, needs
from nda.errors import InputError, TimeUp, Unreliable
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus


class _Infeasible(Exception):
    """Takes a family out of its work when its trial state has no solution."""


class Aim(NamedTuple):
    """What a Lagrangian cut is for: it holds on a `cell`, and may be `slack` below the best one.

    Where the trial state has no solution, the cut aims `penalty` above the LP's value.
    """

    cell: Box | None
    slack: float
    penalty: float | None


# An outcome, its offset, the state, the Benders cut there, and a row of `known`.
_Trial = tuple[Array, float, Array, Cut, Array]


def separate(
    model: NodeSolver,
    family: CutFamily,
    limits: Limits,
    aim: Aim | None,
    states: Array,
    outcomes: Array,
    nu: Array,
    pi: Array,
    known: Array,
) -> tuple[tuple[Array, Array, list[Infeasibility], list[Array]], int, float, float]:
    """Replace the Benders cuts `(nu, pi)` at some states and outcomes by the family's.

    `known` has for each the MIP's bound and value, if a forward pass has found them, and then the
    `estimate`, `probability` and `iteration` of a `Subproblem`. Cuts beyond a first linear one are
    returned last, as rows of `nu`, `pi` and `bend`.
    """
    infeasibilities, nu, pi = list[Infeasibility](), nu.copy(), pi.copy()
    values, further = model.random.values(outcomes), [np.zeros((0, 1 + 2 * pi.shape[1]))] * len(nu)
    offsets, left = model.offsets(values), np.arange(len(values))
    domain = _within(model.spec.incoming, aim and aim.cell)
    is_bounded = abs(np.append(domain.lb, domain.ub)).max(initial=0.0) < tolerances.FAR
    if aim and "envelope" in needs(family) and is_bounded and model.usable_pieces:
        found, slopes = highest_cuts(model, limits, outcomes, states, domain, aim.slack)
        better = found + offsets + ((slopes - pi) * states).sum(axis=1) > nu
        nu[better], pi[better] = (found + offsets)[better], slopes[better]
        left = np.flatnonzero(found == -np.inf)
    for k in left.tolist():
        model.load_outcome(values[k])
        at = outcomes[k], float(offsets[k]), states[k], Cut(nu[k], pi[k].copy()), known[k]
        view = _View(model, limits, aim or Aim(None, 0.0, None), at)
        try:
            cut = family.cut(view, states[k].copy())
        except _Infeasible:
            infeasibility = model.elastic.explain(outcomes[k], limits, relax=False)
            infeasibilities += [infeasibility] if infeasibility else []
            continue
        rows = _checked_rows(family, cut, model, domain)
        if len(rows) and not rows[0, 1 + pi.shape[1] :].any():
            nu[k], pi[k], rows = rows[0, 0], rows[0, 1 : 1 + pi.shape[1]], rows[1:]
        further[k] = rows
    return (nu, pi, infeasibilities, further), *model.take_work()


def _checked_rows(family: CutFamily, given: Any, model: NodeSolver, domain: Domain) -> Array:
    """A family's answer as rows of `nu`, `pi` and `bend`."""
    is_several = isinstance(given, list) and not (given and np.isscalar(given[0]))
    size, rows = len(domain.lb), []
    for cut in given if is_several else [given]:
        if cut is None or cut[0] == -math.inf:
            continue
        bend = cut.bend if isinstance(cut, KinkedCut) else np.zeros(size)
        if (
            not np.shape(cut[1]) == np.shape(bend) == (size,)
            or not np.isfinite([cut[0], *cut[1], *bend]).all()
        ):
            raise InputError(
                f"cut family {family.name!r} must return a finite nu and {size} finite slopes at "
                f"stage {model.spec.name!r}, not {cut}"
            )
        if not np.isfinite((domain.ub - domain.lb)[np.asarray(bend) != 0]).all():
            raise InputError(
                f"cut family {family.name!r} has bent a state of stage {model.spec.name!r} that has no bounds"
            )
        rows.append([cut[0], *cut[1], *bend])
    return np.array(rows, float).reshape(-1, 1 + 2 * size)


def _within(domain: Domain, cell: Box | None) -> Domain:
    if cell is None:
        return domain
    return replace(domain, lb=np.maximum(domain.lb, cell[0]), ub=np.minimum(domain.ub, cell[1]))


def solve_at_prices(
    model: NodeSolver, limits: Limits, outcomes: Array, prices: Array
) -> tuple[Array, int, float, float]:
    """For each outcome, solve with the state free at its prices.

    A row has the bound, and then the cost and the state of the best four solutions, or inf.
    """
    values, size = model.random.values(outcomes), prices.shape[1]
    rows = np.full((len(outcomes), 5 + 4 * size), np.inf)
    for k, offset in enumerate(model.offsets(values)):
        model.load_outcome(values[k])
        found, costs = _priced(model, model.spec.incoming, prices[k], limits, relax=False)
        if found.x is None:
            raise Unreliable(f"stage {model.spec.name!r} has no best decision at a free state")
        best = found.x, *found.others[::-1][:3]
        points = [[costs @ x + offset, *x[model.stage.state_in]] for x in best]
        rows[k, : 1 + len(points) * (1 + size)] = [found.bound + offset, *np.ravel(points)]
    return rows, *model.take_work()


def _priced(
    model: NodeSolver, domain: Domain, pi: Array, limits: Limits, relax: bool
) -> tuple[Solution, Array]:
    """Solve with the state free at a price; also return the stage's own costs."""
    copies, costs = model.stage.state_in, model.solver.c[: len(model.stage.c)].copy()
    model.set_state(domain.lb, domain.ub)
    model.solver.set_costs(copies, costs[copies] - pi)
    try:
        found = model.solve(limits, relax)
    finally:
        model.solver.set_costs(copies, costs[copies])
    if found.status is SolveStatus.LIMIT:
        raise TimeUp
    return found, costs


class _View:
    """The `Subproblem` of `nda.cuts.protocol`, with what is already known at the trial state."""

    def __init__(self, model: NodeSolver, limits: Limits, aim: Aim, at: _Trial) -> None:
        outcome, offset, state, cut, known = at
        self._model, self._limits, self._offset, self._state = model, limits, offset, state
        self.domain = _within(model.spec.incoming, aim.cell)
        self.backend, self.gap = model.spec.backend, limits.gap
        self.has_integers = bool(model.stage.integrality.any()) or model.cells is not None
        height, self.outcome, self.slack = cut.nu + float(cut.pi @ state), outcome, aim.slack
        self._penalised = None if aim.penalty is None else height + aim.penalty
        self.name, self._values = model.spec.name, model.loaded
        self._known = {True: Answer(height, height, cut.pi)}
        self.estimate, self.probability = float(known[2]), float(known[3])
        self.iteration = int(known[4])
        if np.isfinite(known[:2]).all():
            self._known[False] = Answer(float(known[0]), float(known[1]), None)

    @functools.cached_property
    def stage(self) -> Stage:
        own = self._model.random.realised(self._model.stage, self._values)
        return replace(own, c=self._model.spec.factor * own.c, offset=self._offset, maximize=None)

    def row_duals(self, state: Array) -> Array:
        self._model.set_state(state, state)
        if (duals := self._checked(self._model.solve(self._limits, True)).row_duals) is None:
            raise _Infeasible
        return duals[: len(self._model.stage.b)]

    def solve(self, state: Array, *, relax: bool = False) -> Answer:
        relax = relax or not self.has_integers
        if relax in self._known and np.array_equal(state, self._state):
            return self._known[relax]
        self._model.set_state(state, state)
        found = self._checked(self._model.solve(self._limits, relax))
        if found.status is SolveStatus.INFEASIBLE:
            if self._penalised is None:
                raise _Infeasible
            return Answer(self._penalised, self._penalised, None)
        duals = found.column_duals
        return self._answer(found, None if duals is None else duals[self._model.stage.state_in])

    def solve_priced(self, pi: Array, *, relax: bool = False) -> Answer:
        model, copies = self._model, self._model.stage.state_in
        found, costs = _priced(model, self.domain, pi, self._limits, relax or not self.has_integers)
        if found.status is SolveStatus.INFEASIBLE and self._penalised is not None:
            anything = self._penalised - float(pi @ self._state)  # holds where nothing is feasible
            return Answer(anything, anything, self._state)
        if found.x is not None and not relax and model.known_points is not None:
            latest_first = np.array([found.x, *found.others[::-1]])
            model.known_points.remember(self.outcome, latest_first, costs)
        return self._answer(found, None if found.x is None else found.x[copies])

    @functools.cached_property
    def _kinked(self) -> tuple[CheckedModel, Array]:
        """The model with its state free and each entry's distance from the trial state; and its costs."""
        model, size = self._model, len(self._state)
        if not np.isfinite(self.domain.ub - self.domain.lb).all():
            raise InputError(
                f"solve_kinked needs bounds on the states that stage {self.name!r} reads"
            )
        model.set_state(self.domain.lb, self.domain.ub)
        program = model.solver.program()
        program = program if model.cells is None else model.cells.added_to(program)
        moves = distances(np.arange(size), self._state, self.domain)
        program = extended(program, model.stage.state_in, moves)
        return CheckedModel(
            self.backend, program, branching=model.spec.speedups.branching
        ), program.c.copy()

    def solve_kinked(self, pi: Array, bend: Array) -> Answer:
        (kinked, costs), copies = self._kinked, self._model.stage.state_in
        moves = len(costs) - 3 * len(pi) + np.arange(2 * len(pi), dtype=np.int32)
        kinked.set_costs(
            np.append(copies, moves), np.concatenate([costs[copies] - pi, -bend, -bend])
        )
        found = self._model.solve_variant(kinked, self._limits, relax=False)
        return self._answer(found, None if found.x is None else found.x[copies])

    def known_points(self) -> tuple[Array, Array]:
        if self._model.known_points is None:
            return np.zeros(0), np.zeros((0, len(self._state)))
        _, values, states = self._model.known_points.within(self.outcome[None], self.domain)
        return values + self._offset, states

    def _checked(self, found: Solution) -> Solution:
        if found.status is SolveStatus.LIMIT:
            raise TimeUp
        return found

    def _answer(self, found: Solution, vector: Array | None) -> Answer:
        return Answer(found.bound + self._offset, found.objective + self._offset, vector)
