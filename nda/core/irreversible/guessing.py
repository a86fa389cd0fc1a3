"""Guessing what relaxations leave out, so that the plans worth costing get costed."""

import numpy as np

from nda.core.irreversible.costing import Ledger
from nda.core.irreversible.landscape import Landscape
from nda.core.irreversible.search import cheapest_state, repairs
from nda.solvers.protocol import Array

_OPTIMISM = 0.8  # of the relaxation's usual error, expected at a state that is not probed
_FADING, _LEAST_TRUST = 2.0, 0.3  # of a known loss, by the share of the investment that differs
_DETOURS = 3  # per round


class Estimator:
    """A state's full cost, from the best level of detail at which it is known.

    A costed state's *loss* is what the finest relaxation misses there. A similar state is expected
    to lose as much, and a different one less, which draws the search toward it.
    """

    def __init__(self, landscape: Landscape, ledger: Ledger, prices: Array) -> None:
        self._landscape, expansion = landscape, landscape.expansion
        self._coarseness = np.zeros(len(prices))
        self._exact: list[dict[bytes, float]] = []
        self._losses: list[tuple[Array, Array]] = []
        self._worth = np.zeros(len(expansion.max_units))
        self._worth[expansion.owner] = abs(expansion.price).max(axis=0)
        for k, terrain in enumerate(landscape.terrains):
            units, costs = terrain.listed(terrain.probed, prices[k])
            full = np.array([ledger.cost(k, each) for each in units], dtype=float)
            self._exact.append({u.tobytes(): cost for u, cost in zip(units, full) if cost == cost})
            known = np.isfinite(full)
            probed = [terrain.probed[each.tobytes()][0] for each in units[known]]
            self._losses.append((units[known], full[known] - probed))
            if len(costs) and costs[0] < np.inf:
                key = units[0].tobytes()
                self._coarseness[k] = _OPTIMISM * (
                    terrain.probed[key][0] - terrain.sketched[key][0]
                )

    def __call__(self, period: int, units: Array) -> float:
        """The guess at a state that has been sketched."""
        terrain, key = self._landscape.terrains[period], units.tobytes()
        if key in self._exact[period]:
            return self._exact[period][key]
        known, losses = self._losses[period]
        differing = abs(known - units) @ self._worth / (known @ self._worth + 1e-9)
        loss = (losses * np.maximum(1 - _FADING * differing, _LEAST_TRUST)).max(initial=0.0)
        if key in terrain.probed:
            return terrain.probed[key][0] + loss
        return terrain.sketched[key][0] + self._coarseness[period] + loss


def detours(landscape: Landscape, ledger: Ledger, prices: Array, turn: int) -> list[Array]:
    """Plans that bet on one of the best plan's dearest assets being to blame for its losses."""
    expansion, best = landscape.expansion, np.asarray(ledger.best)
    places = list(zip(expansion.period.tolist(), best))
    landscape.probe(places)
    standing, losses = np.zeros(prices.shape), np.zeros(len(prices))
    for period, units in places:
        standing[period] = expansion.state(units)
        probed = landscape.terrains[period].probed[units.tobytes()][0]
        losses[period] = max((ledger.cost(period, units) or 0.0) - probed, 0.0)
    spent = np.bincount(expansion.owner, losses @ (standing * expansion.price), best.shape[1])
    suspects = np.argsort(-spent, kind="stable")[: min(np.count_nonzero(spent), 2 * _DETOURS)]
    plans = []
    for asset in np.roll(suspects, -_DETOURS * (turn - 1))[:_DETOURS]:
        blamed = prices + losses[:, None] * standing * (expansion.owner == asset)
        searches = [cheapest_state(landscape, *pair) for pair in enumerate(blamed)]
        plans += repairs(expansion, np.array([units for units, _ in landscape.explore(searches)]))
    return plans
