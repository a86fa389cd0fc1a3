"""The nested loop on an expansion: cuts from the periods' relaxations, plans costed on the blocks."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nda.core.decisions import Decisions
from nda.core.expansion import prices, splits, tasks
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.operating_cuts import LagrangianCuts
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.search import improved_plan
from nda.core.expansion.state_tree import StateTree, solve_by_mip
from nda.core.nested.evaluator import Evaluator
from nda.core.nodes import Name
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.result import Summary, result_of
from nda.core.run import Nested
from nda.cuts.protocol import Cut, is_tangent
from nda.errors import InputError, Unreliable
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.protocol import Array, Limits

_WORTH_COSTING = 0.1  # share of the gap that a plan must promise to close
_RELAXATION_SHARE = 0.15  # of the gap, that the relaxations may lose
_LUCK = 0.7  # share of the incumbent's loss to integer operation that other plans are taken to have
_STRONG_GAP = 0.3  # share of the gap that the first strong cuts may give away
_STRONG_SHARE = 0.15  # of the time left, for each of their MIPs
_PATIENCE = 3  # iterations that an incumbent must last before it is polished


class PeriodSurrogate:
    """A `Surrogate` for `splits.by_period`."""

    def __init__(self, expansion: Expansion, options: Options) -> None:
        backend, self._expansion, self._gap = get_backend(options.solver), expansion, options.gap
        self.ledger, self._backend = Ledger(expansion, backend), backend
        self._relaxations: Relaxations | None = None
        self._stages = [period.relaxation([], np.zeros(0)) for period in expansion.periods]
        self._problem = splits.by_period(expansion, self._stages)
        self._prices, self._searches = np.zeros(expansion.price.shape), options.strategy.first_guess
        self._kinds = (True, False) if options.strategy.tight_bound else ()  # rough cuts first
        self._cuts: list[LagrangianCuts] = []
        given = options.schedule()
        self._may_strengthen = not all(map(is_tangent, getattr(given, "families", [None])))
        self.last_cost = math.inf
        self._age = 0  # of the incumbent, in iterations

    def relaxation(self) -> Problem:
        """As a `Surrogate`."""
        return self._problem

    def lp_cuts(self, deadline: float) -> dict[int, Cut]:
        """As a `Surrogate`: the Lagrangian cuts from one LP over all periods."""
        joint = prices.JointLP(self._expansion, self._stages)
        with contextlib.suppress(Unreliable):
            found = tasks.solve_lp(self._backend, joint.program, deadline).answer
            if found.row_duals is not None:
                _, multipliers, proofs = joint.read(found)
                self._prices = prices.prices_of(self._expansion, multipliers)
                proofs += self._strengthened(found.bound)
                return prices.lagrangian_cuts(self._expansion, proofs, multipliers)
        return {}

    def _strengthened(self, bound: float) -> list[prices.Proof]:
        """Once there is a plan: the periods' MIPs at the LP's prices, as a strengthened cut has them."""
        expansion, known, value = self._expansion, self._relaxations, self.ledger.value
        if known is None or not self._may_strengthen or value == math.inf:
            return []
        self._may_strengthen, costs = False, expansion.holding + self._prices
        limits = Limits(0.0, _STRONG_GAP * (value - bound) / len(costs), known.deadline)
        stages = [
            splits.deciding(expansion, k, [own], costs[k]) for k, own in enumerate(self._stages)
        ]
        trees = map(StateTree.root, expansion.allowed)
        jobs = [
            Job(f"period {k}", solve_by_mip, (*pair, self._backend, limits, _STRONG_SHARE))
            for k, pair in enumerate(zip(stages, trees))
        ]
        found = known.run("proof", jobs, range(len(jobs)))
        return [prices.Proof(k, self._prices[k], tree.bound) for k, tree in enumerate(found)]

    def cost(
        self,
        evaluator: Evaluator,
        plan: Mapping[Name, Decisions],
        bound: float,
        limits: Limits,
        *,
        exact: bool,
    ) -> tuple[float, Mapping[Name, Decisions]] | None:
        """As a `Surrogate`."""
        expansion, ledger, before = self._expansion, self.ledger, self.ledger.value
        if self._relaxations is None:
            self._relaxations = Relaxations(
                expansion, self._backend, evaluator.dispatcher, limits, evaluator.counters
            )
            self._cuts = [LagrangianCuts(self._relaxations, ledger, rough=r) for r in self._kinds]
        units = trial = splits.units_by_period(expansion, plan, merged=True)[0]
        gap = before - bound if math.isfinite(before - bound) else 0.0
        known = self._relaxations
        if self._searches:
            known.allow(0.1)
            units = known.explore([improved_plan(known, units, known.cost)])[0][0]
        promised = self._probed(units)
        if ledger.best is not None:
            promised += _LUCK * max(before - self._probed(ledger.best), 0.0)
        limits = replace(limits, gap=max(gap / abs(before or 1.0), self._gap) if gap else 1.0)
        if promised < before - _WORTH_COSTING * gap * (not exact):
            ledger.solve(known, expansion.places(units), 1.0, unpolished=True)
        self.last_cost = ledger.plan_cost(units)
        self._age = self._age + 1 if ledger.value == before else 0
        if ledger.best is not None and (exact or self._age == _PATIENCE):
            ledger.solve(known, expansion.places(ledger.best), limits.gap)
        if gap > 0:
            self._refine(_RELAXATION_SHARE * gap, trial, exact=exact)
        return self.incumbent() if ledger.value < before else None

    def _probed(self, units: Array) -> float:
        """A plan's cost on the finest relaxations."""
        places, known = self._expansion.places(units), self._relaxations
        assert known is not None
        known.probe(places)
        costs = [known.periods[k].probed[own.tobytes()][0] for k, own in places]
        return float(self._expansion.probability @ costs)

    def _refine(self, loss: float, trial: Array, *, exact: bool) -> None:
        """Refit the relaxations, and cut them at the loop's own plan, so that its cuts count integers."""
        expansion, known = self._expansion, self._relaxations
        assert known is not None
        tolerances = np.full(len(expansion.periods), loss / expansion.reach.sum())
        is_refitted = known.refit(self._prices, tolerances)
        known.solve(places := expansion.places(trial))
        if any(kind.cut(places, tolerances) for kind in self._cuts[: 1 + exact]) or is_refitted:
            self._stages = [period.stage for period in known.periods]
            self._problem = splits.by_period(expansion, self._stages)

    def incumbent(self) -> tuple[float, Mapping[Name, Decisions]]:
        """The best plan's value, and its decisions as those of `splits.by_period`."""
        plan = self.ledger.plan()
        assert plan is not None
        return self.ledger.value, splits.decisions_by_period(self._expansion, plan, self._blocks)

    @functools.cached_property
    def _blocks(self) -> list[list]:
        return [splits.blocks_of(self._expansion, k) for k in range(len(self._expansion.periods))]


def nested_run(expansion: Expansion, progress: Progress) -> Nested:
    """The run of the method "nested". It may start from a result of any method."""
    options = progress.options
    earlier, surrogate = options.start, PeriodSurrogate(expansion, options)
    if isinstance(earlier, ExpansionResult):
        if earlier._identity != expansion.digest:
            raise InputError("start is the result of another expansion, or has no cuts")
        progress.options = replace(options, start=earlier._cuts)
    # The surrogate costs plans in expectation, and a relaxation of the user's own takes its place.
    fits = (
        options.risk is None and expansion.is_binary.all() and options.strategy.relaxation is None
    )
    run = Nested(splits.by_period(expansion), progress, surrogate if fits else None)
    if isinstance(earlier, ExpansionResult) and options.risk is None:
        run.bounds.raise_to(earlier.lower_bound * run.graph.factor)
        if earlier.units is not None and earlier.operation is not None:
            surrogate.ledger.adopt((earlier.units, earlier.operation))
            value, decisions = surrogate.incumbent()
            run.bounds.offer(value * run.graph.factor, decisions)
    return run


def nested_result(expansion: Expansion, run: Nested) -> ExpansionResult:
    """The result so far of a `nested_run`."""
    result, units, operation = result_of(run.problem, run), None, None
    if result.objective is not None and result.estimate is None:
        units, operation = splits.plan_by_period(expansion, result.decisions, merged=True)
    cuts = {name: run.graph.user_cuts(run.graph.nodes[name]) for name in run.problem.nodes}
    plain = run.options.risk is None and run.options.future_bound is None
    fields = {name: getattr(result, name) for name in Summary.__annotations__}
    fields |= {"_cuts": cuts, "_identity": expansion.digest if plain else ""}
    return ExpansionResult(**fields, units=units, operation=operation)
