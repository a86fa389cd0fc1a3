"""Guessing what relaxations leave out, so that the plans worth costing get costed."""

import numpy as np

from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.search import cheapest_state, recombined, repairs
from nda.solvers.protocol import Array

_OPTIMISM = 0.8  # of the relaxation's usual error, expected at a state that is not probed
_FADING, _LEAST_TRUST = 3.0, 0.3  # of a known loss, by the share of the investment that differs
_DETOURS, _PROBINGS = 8, 4  # per round; and for each long shot
_LUCK = 0.5  # share of the expected loss that a long shot is assumed to have


class Estimator:
    """A state's full cost, from the best level of detail at which it is known.

    A costed state's *loss* is what the finest relaxation misses there. A similar state is expected
    to lose as much, and a different one less, which draws the search toward it. A `trust` below 1
    lowers all expected losses, but for those of the `doubted` states.
    """

    def __init__(
        self, relaxations: Relaxations, ledger: Ledger, prices: Array, trust: float = 1.0
    ) -> None:
        self._trust, self.doubted = trust, set[tuple[int, bytes]]()
        self._relaxations, expansion = relaxations, relaxations.expansion
        self._aggregation_error = np.zeros(len(prices))
        self._exact: list[dict[bytes, float]] = []
        self._losses: list[tuple[Array, Array]] = []
        self._worth = np.zeros(len(expansion.max_units))
        self._worth[expansion.owner] = abs(expansion.price).max(axis=0)
        for k, relaxation in enumerate(relaxations.periods):
            units, costs = relaxation.listed(relaxation.probed, prices[k], anywhere=True)
            full = np.array([ledger.cost(k, each) for each in units], dtype=float)
            self._exact.append({u.tobytes(): cost for u, cost in zip(units, full) if cost == cost})
            known = np.isfinite(full)
            probed = [relaxation.probed[each.tobytes()][0] for each in units[known]]
            self._losses.append((units[known], full[known] - probed))
            if len(costs) and costs[0] < np.inf:
                key = units[0].tobytes()
                missed = relaxation.probed[key][0] - relaxation.solved[key][0]
                self._aggregation_error[k] = _OPTIMISM * missed

    def __call__(self, period: int, units: Array) -> float:
        """The guess at a state that has been solved."""
        relaxation, key = self._relaxations.periods[period], units.tobytes()
        if key in self._exact[period]:
            return self._exact[period][key]
        known, losses = self._losses[period]
        differing = abs(known - units) @ self._worth / (known @ self._worth + 1e-9)
        loss = (losses * np.maximum(1 - _FADING * differing, _LEAST_TRUST)).max(initial=0.0)
        loss *= 1.0 if (period, key) in self.doubted else self._trust
        if key in relaxation.probed:
            return relaxation.probed[key][0] + loss
        return relaxation.solved[key][0] + self._aggregation_error[period] + loss


def long_shots(
    relaxations: Relaxations, ledger: Ledger, prices: Array, chosen: Array, count: int
) -> list[Array]:
    """Up to `count` further plans that would beat the best one if their losses turned out small."""
    expansion, plans = relaxations.expansion, [chosen]

    while len(plans) <= count and ledger.best is not None and not relaxations.hurried:
        for _ in range(_PROBINGS):
            estimate = Estimator(relaxations, ledger, prices, _LUCK)
            estimate.doubted |= {
                (k, units.tobytes()) for p in plans for k, units in expansion.places(p)
            }
            if not relaxations.probe(
                expansion.places(plan := recombined(relaxations, prices, estimate))
            ):
                break
        if (
            expansion.probability @ [estimate(*place) for place in expansion.places(plan)]
            >= ledger.value
        ):
            break
        plans.append(plan)
    return plans[1:]


def detours(relaxations: Relaxations, ledger: Ledger, tried: set[bytes]) -> list[Array]:
    """Plans that do without an asset that may be to blame for a loss of the best plan.

    Local search cannot swap one plant for another and the lines that go with it. Descending from
    what stands a period later, less one unit of the suspect, can. `tried` has earlier starts.
    """
    expansion, best = relaxations.expansion, np.asarray(ledger.best)
    places = expansion.places(best)
    relaxations.probe(places)
    starts = []
    for t, (period, units) in enumerate(places):
        relaxation = relaxations.periods[period]
        loss = (ledger.cost(period, units) or 0.0) - relaxation.probed[units.tobytes()][0]
        paid = expansion.state(units) * expansion.price[period]
        spent = np.bincount(expansion.owner, paid, len(units))
        later = np.minimum(best[expansion.parent == t].min(axis=0, initial=10**9), relaxation.most)
        for asset in np.flatnonzero(spent * (loss > 0) * (t in expansion.parent)):
            top = later.copy()
            top[asset] = units[asset] - 1
            hope = expansion.probability[t] * loss * spent[asset] / units[asset] / spent.sum()
            if (key := np.append(top, period).tobytes()) not in tried:
                starts.append((-hope, t, key, top, relaxations.cost(period, units) + loss))
    starts = sorted(starts, key=lambda start: start[0])[:_DETOURS]
    tried.update(key for _, _, key, _, _ in starts)
    free = np.zeros(len(expansion.owner))
    searches = [cheapest_state(relaxations, places[t][0], free, top) for _, t, _, top, _ in starts]
    plans = []
    for (_, t, _, _, to_beat), (units, cost) in zip(starts, relaxations.explore(searches)):
        if cost < to_beat:
            wishes = best.copy()
            wishes[t] = units
            plans.append(repairs(expansion, wishes)[1])
    return plans
