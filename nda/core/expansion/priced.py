"""The pricing method: split the periods by pricing irreversibility, and prove each on its own.

Local search on small relaxations finds prices and plans, cheaply and without proof. The plans are
costed on the full model, and one MIP per period proves a bound at those prices. Each round
asks for more accuracy: finer relaxations, then exact periods, and at last the whole tree at once.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.expansion import prices as lp
from nda.core.expansion import proving
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.guessing import Estimator, detours, long_shots
from nda.core.expansion.patience import MovingDeadline
from nda.core.expansion.price_search import PriceSearch
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.proving import Attempts, Jobs
from nda.core.expansion.relaxations import Place, Relaxations
from nda.core.expansion.search import improved_plan, recombined, repairs
from nda.core.expansion.tightening import Tightening
from nda.core.expansion.whole import solve_rest
from nda.core.method import Method
from nda.core.progress import Progress
from nda.cuts.pool import CutPool
from nda.cuts.protocol import Domain
from nda.executors.dispatch import Dispatcher
from nda.solvers import get_backend
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Limits

_FIRST_ACCURACY = 0.003  # share of the objective that the first round's proofs may give away
_ACCURACY_SHARE = 0.3  # of the gap asked for, if that is more
_TIGHTEN = 0.5  # from one round to the next
_TIGHTEN_EXACT = 0.2  # exact periods take about as long whatever the accuracy
_LEAST_SLACK = 0.05  # share of the gap asked for that must be left for proofs to aim straight at it
_AMPLE_SLACK = 0.5  # and for them to go ahead without a search for better plans or prices
_NEAR = 0.25  # or else this share of the way that they have to go
_AIM = 0.9  # share of the slack which they use
_SURPRISE, _MOST_RETRIES = 0.3, 3  # share of the MIPs' gap by which proofs beat local search
_MOST_RETRIES_TO_END = 10  # where better prices would let the proofs end the run
_WORTH_PROVING = 0.08  # share of the gap that hard proofs must promise to close
_RELAXATION_SHARE = 0.6  # of a round's accuracy, to the relaxations; the rest is the MIPs' gap
_LONG_SHOTS = 3  # further plans costed in a round, for each tightening so far
_FIRST_LOSS = 0.02  # share of the objective that relaxations may miss at the first plan
_MOST_REFITS = 5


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
        self.search = PriceSearch(self.relaxations)
        self.proofs: list[lp.Proof] = []
        binary = np.ones(len(expansion.owner), bool)
        domains = [Domain(0 * most, most, binary, ~binary) for most in expansion.allowed]
        self.pools = [CutPool(domain, np.ones(1), np.full(1, -np.inf)) for domain in domains]
        self.plan = np.zeros((len(expansion.period), len(expansion.max_units)), np.int64)
        self._deadline = MovingDeadline(self.progress) if ends_itself else None
        self._watched: list[Place] = []  # states that are yet to be probed
        self._retries = 0  # rounds in a row that proofs have sent back for better prices
        self._hard: set[int] = set()  # periods in which a brief proof has achieved nothing
        self._tried: set[bytes] = set()  # where detours have started
        self._tightening = Tightening(self.relaxations, self.ledger)

    @property
    def _is_exact(self) -> bool:
        """Whether the accuracy has come to need the slower ways to better plans."""
        return self.accuracy < _FIRST_ACCURACY

    def step(self) -> bool:
        """One round."""
        level, before, proofs = self.level, self.progress.gap, len(self.proofs)
        if level == "start":
            self._begin()
        elif level == "whole":
            solve_rest(self.expansion, self.ledger, self.progress)
        else:
            # The fullest state is the likeliest to be feasible, so a search has somewhere to start.
            self.relaxations.solve((t.index, t.most) for t in self.relaxations.periods)
            self.relaxations.probe(self._watched)
            self._watched = []
            choices, expected = self._settle_prices()
            plans = [] if self._retries or self._slack(expected) else self._seek_plans(choices)
            if level == "exact":
                given = self.search.prices, choices, self._tolerances(self.accuracy)
                attempts = proving.attempts_on_blocks(self.relaxations, *given)
                self._run(plans, attempts, [proving.mip_proofs(self.relaxations, attempts)])
                is_finished = all(each.is_finished for each in attempts.values())
            else:
                is_finished = self._prove(choices, plans)
            if is_finished:
                self._tighten(before)
            if self._deadline is not None and is_finished:
                self._deadline.renew()
        self.progress.record(level, len(self.proofs) - proofs)
        return level != "whole"

    def _begin(self) -> None:
        """A bound and multipliers from one LP, and a first plan by rounding it up.

        While the relaxations miss much of that plan's cost, they are refitted and it is done again.
        """
        expansion, relaxations = self.expansion, self.relaxations
        for attempt in reversed(range(_MOST_REFITS)):
            joint = lp.JointLP(expansion, [relaxation.stage for relaxation in relaxations.periods])
            found = self.search.solve_lp(joint.program)
            if found.x is None or found.row_duals is None:
                self.level = "whole"  # which tells infeasible from unbounded
                return
            states, self.search.multipliers, proofs = joint.read(found)
            self.proofs = proofs + self.proofs
            self._update_bounds()
            choices = np.array([expansion.units(np.ceil(state - 0.1)) for state in states])
            self.plan = repairs(expansion, choices[expansion.period])[0]
            if (
                not expansion.is_binary.all()
            ):  # the searches and proofs that follow need whole units
                units = np.array([expansion.units(state) for state in states])
                sizes = np.where(expansion.continuous, units, choices)[expansion.period]
                self._run([repairs(expansion, sizes)[0]], {}, ())
                self.level = "whole"
                return
            places = self._places(self.plan)
            relaxations.probe(places)
            fine = [relaxations.periods[k].probed[units.tobytes()][0] for k, units in places]
            aggregated = [relaxations.cost(*place) for place in places]
            allowed = expansion.probability @ aggregated + _FIRST_LOSS * abs(found.objective)
            if not (attempt and allowed < expansion.probability @ fine < math.inf):
                break
            relaxations.refit(self.search.prices, self._tolerances(_FIRST_LOSS / 2))
        self.relaxations.allow(0.1)
        search = improved_plan(self.relaxations, self.plan, self.relaxations.cost)
        self.plan = self.relaxations.explore([search])[0][0]
        self._watched = self._places(self.plan)
        self._run([self.plan], {}, (), unpolished=True)
        self.level = "relaxed"

    def _settle_prices(self) -> tuple[Array, float]:
        """Improve prices and relaxations in turn; return the cheapest states, and their bound."""
        self.relaxations.allow(0.25)
        periods = range(len(self.expansion.periods))
        for attempt in range(_MOST_REFITS + 1):
            changed = self._refine(periods, with_cuts=attempt > 0)
            if attempt and (self.relaxations.hurried or not changed):
                break
            choices = self.search.improve(self.accuracy)
            self.relaxations.probe(list(enumerate(choices)))
        return self.search.cheapest()

    def _refine(self, periods: Sequence[int], *, with_cuts: bool = True) -> bool:
        """Fit some periods' relaxations to their cheapest states; return whether any changed."""
        given = self.search.prices, _RELAXATION_SHARE * self._tolerances(self.accuracy), periods
        changed = self.relaxations.refit(*given)
        if with_cuts and self.options.strategy.tight_bound:
            changed |= self._tightening.cut(*given)
        return changed

    def _seek_plans(self, choices: Array) -> list[Array]:
        """Search from the periods' own choices and the last plans; return the plans to cost."""
        relaxations, best = self.relaxations, self.ledger.best
        relaxations.allow(0.15)
        plans = [self.plan, *repairs(self.expansion, choices[self.expansion.period])]
        if best is not None:
            plans.append(best)
        if best is not None and self._is_exact:
            plans += detours(relaxations, self.ledger, self._tried)
        for _ in range(_MOST_REFITS):
            estimate = Estimator(relaxations, self.ledger, self.search.prices)
            plans.append(recombined(relaxations, self.search.prices, estimate))
            distinct = {plan.tobytes(): plan for plan in plans}.values()
            found = relaxations.explore([improved_plan(relaxations, p, estimate) for p in distinct])
            plans = [plan for plan, _ in sorted(found, key=lambda pair: pair[1])]
            self.plan = plans[0]
            if not relaxations.probe(self._places(self.plan)):
                break
        # The more bounds cost, the more plans are worth costing.
        count = _LONG_SHOTS * round(math.log(self.accuracy / _FIRST_ACCURACY, _TIGHTEN))
        others = long_shots(relaxations, self.ledger, self.search.prices, self.plan, count)
        return [self.plan, *others, *([best] if best is not None else [])]

    def _tolerances(self, accuracy: float) -> Array:
        """An accuracy shared out among periods; costly ones are the hard ones and get more."""
        no_prices = np.zeros(self.expansion.price.shape)
        sizes = abs(lp.proven_at(self.expansion, self.proofs[: len(no_prices)], no_prices))
        shares = np.sqrt(sizes) + 1e-9
        return accuracy * abs(self.progress.lower) * shares / (self.expansion.reach @ shares)

    def _slack(self, expected: float, least: float = _LEAST_SLACK) -> float:
        """How much of an expected bound may be given away for the gap asked for; 0 if too little."""
        allowed = self.options.gap * abs(self.ledger.value)
        if self.level == "exact" or not math.isfinite(allowed + expected):
            return 0.0
        slack = expected - (self.ledger.value - allowed)
        return slack if slack > least * allowed else 0.0

    def _has_ample_slack(self, expected: float) -> bool:
        """Whether the slack is much of the gap asked for, or of the way that proofs have to go."""
        is_near = self._slack(expected) > max(_NEAR * (expected - self.progress.lower), 0.0)
        return is_near or bool(self._slack(expected, _AMPLE_SLACK))

    def _prove(self, choices: Array, plans: list[Array]) -> bool:
        """Prove the relaxations, and cost the plans meanwhile. False if the prices must move first.

        Local search can miss a period's cheapest state. Once a proof shows that, the hard ones
        are kept for better prices.
        """
        reach, progress, relaxations = self.expansion.reach, self.progress, self.relaxations
        gaps = (1 - _RELAXATION_SHARE) * self._tolerances(self.accuracy)
        proven, searching = self._proven(), self.options.strategy.branching
        attempts = proving.attempts_on_relaxations(
            relaxations, self.search.prices, choices, gaps, proven
        )
        searched = {k: each.cost for k, each in attempts.items() if each.cost < math.inf}
        untried = {k: each for k, each in attempts.items() if searching and k not in self._hard}
        batches = proving.brief_proofs(relaxations, untried)
        self._run(plans, untried, batches, unpolished=not self._is_exact)
        hard = {k: each for k, each in attempts.items() if not each.is_finished}
        self._hard = {k for k, each in hard.items() if each.cost == searched.get(k)}
        progress.check_gap()
        proven, usual = self._proven(), float(reach @ gaps)

        def expected() -> float:
            return sum(r * (hard[k].cost if k in hard else proven[k]) for k, r in enumerate(reach))

        def missed() -> float:
            return sum(reach[k] * (cost - attempts[k].cost) for k, cost in searched.items())

        def is_surprised(most_retries: int = _MOST_RETRIES) -> bool:
            return missed() > _SURPRISE * usual and self._retries < most_retries

        def is_in_vain() -> bool:
            """Whether cheaper states have taken so much that new prices are the shorter way."""
            if not self._slack(expected() + missed()):
                return is_surprised()
            is_halved = self._slack(expected()) < missed() and not self._has_ample_slack(expected())
            return is_halved and is_surprised(_MOST_RETRIES_TO_END)

        if hard and (is_in_vain() or (is_surprised() and not self._has_ample_slack(expected()))):
            self._retries += 1
            return False
        self._widen_slack(expected() if hard else -math.inf, has_sought=bool(plans))
        slack = _AIM * self._slack(expected())
        is_last = _TIGHTEN * self.accuracy < self._finest_accuracy()
        worth = -math.inf if is_last else _WORTH_PROVING * (progress.upper - progress.lower)
        is_worthless = not slack and expected() - usual - progress.lower < worth < math.inf
        if progress.status or not hard or (is_worthless and not is_in_vain()):
            return True
        recheck = proving.Recheck(self.search.prices, self._refine) if searching else None
        batches = proving.hard_proofs(relaxations, hard, slack or usual, recheck, ends=bool(slack))
        self._run([], hard, itertools.takewhile(lambda _: not is_in_vain(), batches))
        self._retries += 1
        # After a surprise it is the prices that are at fault, and not the accuracy.
        is_finished = all(each.is_finished for each in hard.values())
        return is_finished and not is_surprised(2 * _MOST_RETRIES)

    def _widen_slack(self, expected: float, *, has_sought: bool) -> None:
        """Look for a cheaper plan before the hard proofs, whose trees grow fast as slack shrinks."""
        relaxations, ledger = self.relaxations, self.ledger

        def is_short() -> bool:
            return not (self.progress.status or self._has_ample_slack(expected))

        def cost(plans: list[Array], *, unpolished: bool = False) -> None:
            self._run(plans, {}, (), unpolished=unpolished)
            self.progress.check_gap()

        if not has_sought and is_short():
            relaxations.probe(self._watched)
            cost(self._seek_plans(self.search.cheapest()[0]), unpolished=not self._is_exact)
        if is_short() and ledger.best is not None:
            if not self._slack(expected + ledger.slack(best := ledger.best)):
                return  # not even its LPs are cheap enough
            cost([best])
            if is_short() and not (self._slack(expected) or self._is_exact):
                relaxations.allow(0.15)
                cost(long_shots(relaxations, ledger, self.search.prices, best, _LONG_SHOTS))

    def _proven(self) -> Array:
        return lp.proven_at(self.expansion, self.proofs, self.search.prices)

    def _run(
        self,
        plans: list[Array],
        attempts: Attempts,
        batches: Iterable[Jobs],
        *,
        unpolished: bool = False,
    ) -> None:
        """Run batches of proofs, cost plans beside the first, and keep whatever finishes."""
        # A dive's solution is far closer to the optimum than its LP bound shows, so branching
        # waits until the relaxations have little more to give.
        gap = max(self.accuracy * (0.5 if self.level == "exact" else 20), self.options.gap / 10)
        limits, share = Limits(gap, 0.0, self.progress.deadline), 0.4 * self.dispatcher.width()
        costing = self.ledger.jobs(plans, limits, share, unpolished=unpolished) if plans else {}
        batches = iter(batches)
        try:
            self._run_batch(attempts, next(batches, {}), costing, unpolished)
            for proofs in batches:
                self._run_batch(attempts, proofs, {}, unpolished)
        finally:
            for period, attempt in attempts.items():
                self._take(period, attempt.bound, attempt.met)
            self.ledger.recombine()
            self._update_bounds()

    def _run_batch(self, attempts: Attempts, proofs: Jobs, costing: Jobs, unpolished: bool) -> None:
        keys, answers = [*proofs, *costing], {key[0]: dict[int, Any]() for key in proofs}
        if not keys:
            return
        try:
            self.dispatcher.run([*proofs.values(), *costing.values()])
        finally:
            for index, done in sorted(self.dispatcher.finished.items()):
                activity = "costing" if (key := keys[index]) in costing else "proof"
                self.progress.counters.add(activity, key[0], done.solves, done.seconds)
                if key in costing:
                    self.ledger.enter(key, done.answer, unpolished=unpolished)
                else:
                    answers[key[0]][key[1]] = done.answer
            for period, own in answers.items():
                attempts[period].enter(own)

    def _take(self, period: int, bound: float, states: list[Array]) -> None:
        if bound == math.inf:
            self.progress.prove_infeasible(f"period {period} has no solution, whatever is built")
        elif bound > -math.inf:
            self.proofs.append(lp.Proof(period, self.search.prices[period], bound))
        self._watched += [(period, self.expansion.units(state)) for state in states]

    def _update_bounds(self) -> None:
        # In the order of periods, not of finishing times, so that runs repeat exactly.
        self._watched.sort(key=lambda place: place[0])
        self.progress.prove(self._combine_proofs(), self.name)
        self.progress.offer(self.ledger.value, self.name)

    def _combine_proofs(self) -> float:
        """The best bound from all proofs together. They also go into the pools, as cuts."""
        proofs = sorted(self.proofs, key=lambda proof: proof.period)
        model = CheckedModel(self.backend, lp.bound_program(self.expansion, proofs))
        found = model.solve(Limits())
        if found.row_duals is not None:
            best, mixed = lp.best_multipliers(self.expansion, proofs, found.row_duals)
            for multipliers in (best, self.search.multipliers):
                cuts = lp.lagrangian_cuts(self.expansion, proofs + mixed, multipliers)
                for k, cut in cuts.items():
                    self.pools[k].add(*cut)
        return found.bound

    def _tighten(self, gap_before: float) -> None:
        """Ask more of the next round, and move up a level when this one has given what it can."""
        gap, self._retries = self.progress.gap, 0
        self.accuracy *= _TIGHTEN_EXACT if self.level == "exact" else _TIGHTEN
        if self.accuracy < self._finest_accuracy() and not gap < 0.9 * gap_before:
            self.level = "exact" if self.level == "relaxed" else "whole"
            self.accuracy = min(gap, 0.01) / 4

    def _finest_accuracy(self) -> float:
        """Below this, the present level has little more to give."""
        return min(self.progress.gap, 0.01) / (50 if self.level == "relaxed" else 6)

    def _places(self, plan: Array) -> list[Place]:
        return list(zip(self.expansion.period.tolist(), plan))

    def fingerprints(self) -> list[str]:
        return ["priced:" + self.expansion.digest]

    def state(self) -> dict[str, Any]:
        periods = self.relaxations.periods
        watched = [(t.index, np.frombuffer(key, np.int64)) for t in periods for key in t.probed]
        return {
            "level": self.level,
            "accuracy": self.accuracy,
            "multipliers": self.search.multipliers,
            "plan": self.plan,
            "proofs": [vars(proof) for proof in self.proofs],
            "watched": watched + self._watched,
            "ledger": self.ledger.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.ledger.restore(state["ledger"])
        self.level, self.accuracy = state["level"], saved_number(state, "accuracy")
        if self.accuracy < 0:
            raise ValueError("its field 'accuracy' is negative")
        self.search.multipliers = state["multipliers"].reshape(self.search.multipliers.shape)
        self.plan = state["plan"].reshape(self.plan.shape)
        self.proofs = [lp.Proof(**proof) for proof in state["proofs"]]
        self._watched = [
            (range(len(self.expansion.periods))[period], units.reshape(self.plan.shape[1]))
            for period, units in state["watched"]
        ]
        if self.proofs:
            self._combine_proofs()

    def close(self) -> None:
        """Free the workers."""
        self.dispatcher.close()

    def result(self) -> ExpansionResult:
        """The result so far."""
        units, operation = self.ledger.plan() or (None, None)
        cuts = {k: pool.combined() for k, pool in enumerate(self.pools)}
        fields: dict[str, Any] = self.progress.summary() | {
            "_cuts": cuts,
            "_identity": self.expansion.digest,
        }
        return ExpansionResult(**fields, units=units, operation=operation)
