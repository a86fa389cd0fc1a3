"""The pricing method: split the periods by pricing irreversibility, and prove each on its own.

Local search on small relaxations finds prices and plans, cheaply and without proof. The plans are
costed on the full model, and a search of each period's states proves a bound at those prices. Where
that leaves a gap, the relaxations are refined or the plans are split into two branches.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.expansion import prices as lp
from nda.core.expansion.branches import Branch
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.operating_cuts import LagrangianCuts, cut_exactly
from nda.core.expansion.patience import MovingDeadline
from nda.core.expansion.plan_search import PlanSearch
from nda.core.expansion.price_search import cheapest_mixture, improve_prices, solve_lp
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.proving import Proofs
from nda.core.expansion.relaxations import Place, Relaxations
from nda.core.expansion.search import repairs
from nda.core.expansion.tightening import TightCuts
from nda.core.expansion.whole import solve_rest
from nda.core.method import Method
from nda.core.progress import Progress, Work
from nda.cuts.pool import CutPool
from nda.cuts.protocol import Domain
from nda.executors.dispatch import Dispatcher
from nda.solvers import get_backend
from nda.solvers.protocol import Array

_FIRST_ACCURACY = 0.003  # share of the objective that relaxations and proofs may give away at first
_ACCURACY_SHARE = 0.3  # of the gap asked for, if that is more
_RELAXATION_SHARE = 0.6  # of the accuracy; the rest is for the proofs
_FIRST_LOSS = 0.02  # share of the objective that relaxations may miss at the first plan
_MOST_REFITS = 5
_AIM = 0.99  # share of the gap asked for at which proofs aim, so that rounding cannot spoil them
_AMPLE_SLACK = 0.4  # share of that gap which, left to the proofs, makes a better plan needless
_STEP_SOLVES, _STEP_GROWTH = 600, 0.25  # a step's LPs for each period, or a share of those so far
_LONG_PROOF = 2500  # LPs, after which proofs are worth a wider slack
_WORTH_REPRICING = 0.15  # share of the gap at these prices that cheaper states must have caused
_WORTH_PROVING = 0.08  # share of a branch's gap that hard proofs must promise to close
_WORTH_SPLITTING = 0.3  # share of a branch's gap that must be due to pricing
_COARSE, _FINE, _FINEST = 0.3, 0.05, 0.005  # the accuracy, as a share of a branch's gap
_WORTH_MIPS = 0.2  # share of a branch's gap that the relaxations must miss at the best plan
_MOST_EARLY_HALVINGS = 5  # that do not wait for the proofs
_COSTED_AT_ONCE = 4  # states of a period, for exact cuts
_EXTRA_PLANS = 3  # costed at each pricing, for each round of proofs that has been finished


class Priced(Method):
    """The state of one run. `level` is "start", "relaxed", "exact" or "whole"."""

    name = "priced"
    heeds = frozenset(
        {"workers", "executor", "checkpoint", "strategy.branching", "strategy.tight_bound"}
    )

    def __init__(
        self, expansion: Expansion, progress: Progress, *, ends_itself: bool = False
    ) -> None:
        self.expansion, self.progress, self.options = expansion, progress, progress.options
        options, self.backend = self.options, get_backend(self.options.solver)
        self.dispatcher = Dispatcher(options.workers, options.executor, self.progress.deadline)
        self.relaxations = Relaxations(
            expansion, self.backend, self.dispatcher, progress, progress.counters
        )
        self.ledger = Ledger(expansion, self.backend)
        self.level, self.accuracy = "start", max(_FIRST_ACCURACY, _ACCURACY_SHARE * options.gap)
        self.root = self.branch = Branch.root(expansion)
        self.branches = [self.root]
        self.plans = PlanSearch(self.relaxations, self.ledger)
        binary = np.ones(len(expansion.owner), bool)
        domains = [Domain(0 * most, most, binary, ~binary) for most in expansion.allowed]
        self.pools = [CutPool(domain, np.ones(1), np.full(1, -np.inf)) for domain in domains]
        kinds = (True, False) if options.strategy.tight_bound else ()  # rough cuts first
        self._cuts = [LagrangianCuts(self.relaxations, self.ledger, rough=own) for own in kinds]
        self._tight = TightCuts(self.relaxations, self.ledger)
        self._proofs: Proofs | None = None  # of `branch`; None when its prices are to move
        self._gap_at_pricing, self._finished_rounds = math.inf, 0
        self._watched: list[Place] = []  # states that are yet to be probed
        self._deadline = MovingDeadline(self.progress) if ends_itself else None

    def step(self) -> bool:
        """Start, or take the proofs of the lowest branch a good way further."""
        level, proven = self.level, 0
        try:
            if level == "start":
                self._begin()
            elif level == "whole":
                solve_rest(self.expansion, self.ledger, self.progress)
            else:
                self._prove(proofs := self._proofs or self._price())
        finally:
            proven = self._update_bounds()
        if level in ("relaxed", "exact") and self.progress.status is None:
            self._choose_next(proofs)
            if self._deadline is not None:
                self._deadline.renew()
        self.progress.record(level, proven)
        return level != "whole"

    def _begin(self) -> None:
        """A bound and multipliers from one LP, and a first plan by rounding it up.

        While the relaxations miss much of that plan's cost, they are refitted and it is done again.
        """
        expansion, relaxations, root = self.expansion, self.relaxations, self.root
        for attempt in reversed(range(_MOST_REFITS)):
            joint = lp.JointLP(expansion, [relaxation.stage for relaxation in relaxations.periods])
            found = solve_lp(relaxations, joint.program)
            if found.x is None or found.row_duals is None:
                self.level = "whole"  # which tells infeasible from unbounded
                return
            states, root.multipliers, proofs = joint.read(found)
            root.proofs = proofs + root.proofs
            self._update_bounds()
            choices = np.array([expansion.units(np.ceil(state - 0.1)) for state in states])
            if not expansion.is_binary.all():  # the searches and proofs need whole units
                units = np.array([expansion.units(state) for state in states])
                sizes = np.where(expansion.continuous, units, choices)[expansion.period]
                self._cost([repairs(expansion, sizes)[0]], polished=True)
                self.level = "whole"
                return
            self.plans.plan = repairs(expansion, choices[expansion.period])[0]
            relaxations.probe(places := expansion.places(self.plans.plan))
            fine = [relaxations.periods[k].probed[units.tobytes()][0] for k, units in places]
            aggregated = [relaxations.cost(*place) for place in places]
            allowed = expansion.probability @ aggregated + _FIRST_LOSS * abs(found.objective)
            if not (attempt and allowed < expansion.probability @ fine < math.inf):
                break
            relaxations.refit(root.prices, self._tolerances(_FIRST_LOSS / 2))
        self.plans.retime()
        self._watched = expansion.places(self.plans.plan)
        self._cost([self.plans.plan], polished=False)
        self.level = "relaxed"

    def _price(self) -> Proofs:
        """Improve the lowest branch's prices and the relaxations in turn, and then the plan."""
        relaxations, periods = self.relaxations, range(len(self.expansion.periods))
        self.branch = branch = min(self.branches, key=lambda each: each.bound)
        for relaxation, *window in zip(relaxations.periods, branch.least, branch.most):
            relaxation.window = window[0], window[1]
        # The fullest state is the likeliest to be feasible, so a search has somewhere to start.
        relaxations.solve(enumerate(branch.most))
        relaxations.probe(self._watched)
        self._watched = []
        relaxations.allow(0.25)
        self._refit(periods)
        choices, expected = improve_prices(relaxations, branch, self.accuracy)
        for _ in range(_MOST_REFITS):
            if relaxations.hurried or not self._fit(periods):
                break
            choices, expected = improve_prices(relaxations, branch, self.accuracy)
        for _ in range(2 * _MOST_REFITS):  # a refit loses the cuts, so they come second
            if not self._refine(periods):
                break
            choices, expected = improve_prices(relaxations, branch, self.accuracy)
        self._seek_plan(choices, expected)
        self._gap_at_pricing = self.ledger.value - branch.bound
        by_mip = not self.options.strategy.branching
        self._proofs = Proofs(relaxations, branch, self._refine, by_mip=by_mip)
        return self._proofs

    def _refit(self, periods: Sequence[int]) -> bool:
        tolerances = _RELAXATION_SHARE * self._tolerances(self.accuracy)
        return self.relaxations.refit(self.branch.prices, tolerances, periods)

    def _fit(self, periods: Sequence[int]) -> bool:
        """Fit some periods' relaxations to their cheapest states; return whether any changed."""
        prices = self.branch.prices
        self.relaxations.probe(self.relaxations.cheapest(prices, np.zeros(len(prices)), periods, 1))
        return self._refit(periods)

    def _refine(self, periods: Sequence[int]) -> bool:
        """Unless the slack is ample, fit them, and then cut while that raises their cheapest states."""
        relaxations, prices = self.relaxations, self.branch.prices
        costs = [own.listed(own.solved, p)[1][0] for own, p in zip(relaxations.periods, prices)]
        if relaxations.hurried or self._has_ample_slack(self.expansion.reach @ costs):
            return False
        changed = self._fit(periods)
        tolerances = _RELAXATION_SHARE * self._tolerances(self.accuracy)
        changed |= bool(self._cuts) and self._tight.cut(prices, tolerances, periods)
        for kind in self._cuts[: 1 + self._needs_mips()]:
            for _ in range(_MOST_REFITS):
                places = relaxations.cheapest(prices, tolerances, periods, kind.breadth)
                if not kind.cut(places, tolerances):
                    break
                changed = True
            if changed:
                return True
        if changed or self.level != "exact":
            return changed
        places = relaxations.cheapest(prices, tolerances, periods, _COSTED_AT_ONCE)
        self.ledger.solve(relaxations, places, self._costing_gap)
        return cut_exactly(relaxations, self.ledger, places, tolerances)

    def _needs_mips(self) -> bool:
        """Whether the quick cuts miss so much of the best plan's cost that slow ones are worth it."""
        value, best = self.ledger.value, self.ledger.best
        least = _WORTH_MIPS * (value - self.branch.bound)
        is_late = self._finished_rounds > 0
        return is_late and best is not None and value - self._relaxed_cost(best) > least

    def _relaxed_cost(self, plan: Array) -> float:
        self.relaxations.solve(places := self.expansion.places(plan))
        return float(self.expansion.probability @ [self.relaxations.cost(*each) for each in places])

    def _cut_roughly(self, places: list[Place]) -> bool:
        tolerances = _RELAXATION_SHARE * self._tolerances(self.accuracy)
        return any(kind.cut(places, tolerances) for kind in self._cuts[:1])

    def _seek_plan(self, choices: Array, expected: float) -> None:
        """Look for a cheaper plan before the proofs, whose trees grow fast as their slack shrinks."""
        if self._has_ample_slack(expected):
            return
        extra = _EXTRA_PLANS * min(self._finished_rounds, 3) * (self.branch is self.root)
        plans = self.plans.seek(self.branch.prices, choices, extra, self._cut_roughly)
        self._cost(plans, polished=False)
        if (best := self.ledger.best) is not None and not self._has_ample_slack(expected):
            may_gain = self.ledger.slack(best)
            if may_gain > 2 * self._tolerance or self._slack(expected) + may_gain > 0:
                self._cost([best, *plans] if self._finished_rounds else [best], polished=True)

    @property
    def _tolerance(self) -> float:
        """The accuracy, in the objective's units."""
        return self.accuracy * max(abs(self.progress.lower), self.progress.unit * 1e-9)

    @property
    def _halvings(self) -> int:
        return max(round(math.log2(_FIRST_ACCURACY / self.accuracy)), 0)

    @property
    def _costing_gap(self) -> float:
        # A dive's solution is far closer to the optimum than its LP bound shows, so branching on
        # blocks waits until the relaxations have little more to give.
        return max(self.accuracy * (0.5 if self.level == "exact" else 20), self.options.gap / 10)

    def _cost(self, plans: list[Array], *, polished: bool) -> None:
        places = [place for plan in plans for place in self.expansion.places(plan)]
        self.ledger.solve(self.relaxations, places, self._costing_gap, unpolished=not polished)

    def _tolerances(self, accuracy: float) -> Array:
        """An accuracy shared out among periods; costly ones are the hard ones and get more."""
        shares = np.sqrt(abs(self.root.proven(0 * self.root.prices))) + 1e-9
        size = max(abs(self.progress.lower), self.progress.unit * 1e-9)
        return accuracy * size * shares / (self.expansion.reach @ shares)

    @property
    def _goal(self) -> float:
        """The bound that would end the run."""
        value = self.ledger.value
        return value - _AIM * self.progress.allowed_distance(value) if value < math.inf else value

    def _slack(self, expected: float) -> float:
        """How much of an expected bound the proofs may give away; negative if it falls short."""
        return expected - self._goal if self._goal < math.inf else -math.inf

    def _has_ample_slack(self, expected: float) -> bool:
        """While proofs are short, any slack will do."""
        share = _AMPLE_SLACK if self._proof_solves > _LONG_PROOF else 0.0
        wanted = share * self.options.gap * abs(self._goal)
        return self._goal < math.inf and self._slack(expected) > wanted

    def _cutoffs(self, proofs: Proofs) -> tuple[Array, Array]:
        gaps = (1 - _RELAXATION_SHARE) * self._tolerances(self.accuracy)
        return proofs.cutoffs(gaps, self._goal), gaps

    def _prove(self, proofs: Proofs) -> None:
        step = max(_STEP_SOLVES * len(proofs.periods), _STEP_GROWTH * self._proof_solves)
        most = proofs.solves + step
        while proofs.solves < most and self.expansion.reach @ proofs.bounds < self._goal:
            cutoffs, gaps = self._cutoffs(proofs)
            if not (periods := proofs.unfinished(cutoffs)):
                return
            proofs.advance(periods, cutoffs, gaps)
            self.progress.heed()

    @property
    def _proof_solves(self) -> int:
        return self.progress.counters.by_family.get("proof", Work()).solves

    def _should_reprice(self, proofs: Proofs) -> bool:
        """Whether states that local search missed have cost much, or proofs grow on a thin slack."""
        missed, gap = proofs.first_expected - proofs.expected, self.ledger.value - proofs.expected
        least = max(self._slack(proofs.expected) / 3, _WORTH_REPRICING * max(gap, self._tolerance))
        has_grown = self._proof_solves - proofs.solves <= _LONG_PROOF < self._proof_solves
        is_thin = self._slack(proofs.expected) > 0 and not self._has_ample_slack(proofs.expected)
        return missed > least or (has_grown and is_thin)

    def _choose_next(self, proofs: Proofs) -> None:
        """Go on with these proofs, or drop them and mend whatever leaves most of the branch's gap."""
        branch, gap = self.branch, self.ledger.value - self.branch.bound
        is_short = self._slack(proofs.expected) <= 0
        is_worthless = is_short and proofs.expected - branch.bound < _WORTH_PROVING * gap < math.inf
        is_finished = is_worthless or not proofs.unfinished(self._cutoffs(proofs)[0])
        is_coarse = is_short and self._tolerance > _COARSE * (self.ledger.value - proofs.expected)
        if branch.bound >= self._goal or self._should_reprice(proofs):
            self._proofs = None
        elif is_coarse and self._halvings < _MOST_EARLY_HALVINGS:
            self._proofs, self.accuracy = None, self.accuracy / 3
        elif is_finished:
            self._proofs, self._finished_rounds = None, self._finished_rounds + 1
            self._ask_more(proofs.expected, gap)

    def _ask_more(self, expected: float, gap: float) -> None:
        """After finished proofs, mend what leaves most of the gap: accuracy, prices or relaxations."""
        branch, relaxations, size = self.branch, self.relaxations, abs(self.progress.lower)
        fineness = self.accuracy * size / min(gap, 0.01 * size or gap)
        if fineness > _COARSE:
            self.accuracy /= 2
            return
        halves = branch.halves(cheapest_mixture(relaxations, branch))
        is_due_to_prices = self._relaxed_cost(self.plans.plan) - expected > _WORTH_SPLITTING * gap
        if halves and (is_due_to_prices or self.level == "exact"):
            self.branches.remove(branch)
            self.branches += halves
        elif fineness > (_FINEST if self.level == "exact" else _FINE):
            self.accuracy /= 2
        elif self.level == "relaxed":
            self.level = "exact"
        elif not gap < 0.9 * self._gap_at_pricing:
            self.level = "whole"

    def _update_bounds(self) -> int:
        """Tell the progress what is known; return the number of new proofs."""
        branch, count = self.branch, self._proofs.hand_over() if self._proofs else 0
        if empty := [proof.period for proof in branch.proofs if proof.bound == math.inf]:
            branch.bound = math.inf
        elif branch.proofs:
            self._keep_cuts(branch.combine_proofs(self.backend).row_duals)
        if (bound := min(each.bound for each in self.branches)) == math.inf:
            cause = f"period {empty[0]} has no solution, whatever is built"
            self.progress.prove_infeasible(cause if branch is self.root else "no plan is feasible")
        self.progress.prove(bound, self.name)
        self.progress.offer(self.ledger.value, self.name)
        self.progress.check_gap()
        return count

    def _keep_cuts(self, row_duals: Array | None) -> None:
        """Proofs that hold for all plans go into the pools, as cuts."""
        if row_duals is not None and self.branch is self.root:
            best, mixed = lp.best_multipliers(self.expansion, self.root.proofs, row_duals)
            for multipliers in (best, self.root.multipliers):
                cuts = lp.lagrangian_cuts(self.expansion, self.root.proofs + mixed, multipliers)
                for k, cut in cuts.items():
                    self.pools[k].add(*cut)

    def fingerprints(self) -> list[str]:
        return ["priced:" + self.expansion.digest]

    def state(self) -> dict[str, Any]:
        periods = self.relaxations.periods
        watched = [(t.index, np.frombuffer(key, np.int64)) for t in periods for key in t.probed]
        return {
            "level": self.level,
            "accuracy": self.accuracy,
            "multipliers": self.root.multipliers,
            "plan": self.plans.plan,
            "proofs": [vars(proof) for proof in self.root.proofs if proof.bound < math.inf],
            "watched": watched + self._watched,
            "ledger": self.ledger.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.ledger.restore(state["ledger"])
        self.level, self.accuracy = state["level"], saved_number(state, "accuracy")
        if self.accuracy < 0:
            raise ValueError("its field 'accuracy' is negative")
        self.root.multipliers = state["multipliers"].reshape(self.root.multipliers.shape)
        self.plans.plan = state["plan"].reshape(self.plans.plan.shape)
        self.root.proofs = [lp.Proof(**proof) for proof in state["proofs"]]
        self._watched = [
            (range(len(self.expansion.periods))[period], units.reshape(self.plans.plan.shape[1]))
            for period, units in state["watched"]
        ]
        if self.root.proofs:
            self._keep_cuts(self.root.combine_proofs(self.backend).row_duals)

    def close(self) -> None:
        """Free the workers."""
        self.dispatcher.close()

    def result(self) -> ExpansionResult:
        """The result so far."""
        units, operation = self.ledger.plan() or (None, None)
        cuts = {k: pool.combined() for k, pool in enumerate(self.pools)}
        kept: dict[str, Any] = {"_cuts": cuts, "_identity": self.expansion.digest}
        return ExpansionResult(**self.progress.summary(), **kept, units=units, operation=operation)
