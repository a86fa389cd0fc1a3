"""The pricing method's search for plans, and its choice of which ones to cost."""

from collections.abc import Callable

import numpy as np

from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.guessing import Estimator, detours, long_shots
from nda.core.expansion.relaxations import Place, Relaxations
from nda.core.expansion.search import improved_plan, recombined, repairs
from nda.solvers.protocol import Array

_TIME_SHARE = 0.15
_MOST_PROBINGS = 8


class PlanSearch:
    """`plan` is the last search's best, by the estimate of its cost."""

    def __init__(self, relaxations: Relaxations, ledger: Ledger) -> None:
        self._relaxations, self._ledger, expansion = relaxations, ledger, ledger.expansion
        self.plan = np.zeros((len(expansion.period), len(expansion.max_units)), np.int64)
        self._tried: set[bytes] = set()  # where detours have started

    def retime(self) -> None:
        """Improve the plan on the relaxations alone."""
        relaxations = self._relaxations
        relaxations.allow(_TIME_SHARE)
        self.plan = relaxations.explore([improved_plan(relaxations, self.plan, relaxations.cost)])[
            0
        ][0]

    def seek(
        self, prices: Array, choices: Array, extra: int, cut: Callable[[list[Place]], bool]
    ) -> list[Array]:
        """Search from the periods' own choices and the last plans; return the plans to cost.

        `cut` may raise the relaxations at a plan's states, and says whether it has. With some
        `extra` plans asked for, the slower ways to find them are taken too.
        """
        relaxations, ledger, expansion = self._relaxations, self._ledger, self._ledger.expansion
        relaxations.allow(_TIME_SHARE)
        plans = [self.plan, *repairs(expansion, choices[expansion.period])]
        if ledger.best is not None:
            plans += [ledger.best, *(detours(relaxations, ledger, self._tried) if extra else [])]
        for _ in range(_MOST_PROBINGS):
            estimate = Estimator(relaxations, ledger, prices)
            plans.append(recombined(relaxations, prices, estimate))
            distinct = {plan.tobytes(): plan for plan in plans}.values()
            found = relaxations.explore([improved_plan(relaxations, p, estimate) for p in distinct])
            plans = [plan for plan, _ in sorted(found, key=lambda pair: pair[1])]
            self.plan = plans[0]
            places = expansion.places(self.plan)
            if not relaxations.probe(places) | cut(places):
                break
        return [self.plan, *long_shots(relaxations, ledger, prices, self.plan, extra)]
