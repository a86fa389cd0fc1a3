"""Local search: for a period's cheapest state at given prices, and for a whole plan."""

from collections.abc import Callable

import numpy as np

from nda.core.irreversible.landscape import Landscape, Search, Terrain
from nda.core.irreversible.protocol import Expansion
from nda.solvers.protocol import Array

_MOST_SWAPS = 60  # tried at a time, the most promising first
_NOISE = 1e-8


def cheapest_state(terrain: Terrain, prices: Array) -> Search:
    """Descend from the best known state by adding, dropping or swapping one unit.

    Returns the state's units and its cost with prices.
    """
    to_state, period = terrain.expansion.state, terrain.index
    units, costs = terrain.listed(terrain.sketched, prices)
    here, best = units[0], costs[0]
    steps = np.eye(len(here), dtype=np.int64)

    def known(options: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(terrain.sketched[each.tobytes()] for each in options))
        return values + to_state(options) @ prices, slopes + prices

    while True:
        adds, drops = steps[here < terrain.most], steps[here > 0]
        options = np.vstack([here, here + adds, here - drops])
        yield [(period, each) for each in options]
        costs, slopes = known(options)
        if not _better(costs.min(), best) and len(adds) and len(drops):
            # The relaxation is convex, so its tangents at the neighbours rule out most swaps.
            swaps, finite = (here + adds[:, None] - drops).reshape(-1, len(here)), costs < np.inf
            heights = (costs - (slopes * to_state(options)).sum(axis=1))[finite]
            floors = (to_state(swaps) @ slopes[finite].T + heights).max(axis=1, initial=-np.inf)
            chosen = np.argsort(floors, kind="stable")[:_MOST_SWAPS]
            options = np.vstack([here, swaps[chosen[floors[chosen] < best]]])
            yield [(period, each) for each in options]
            costs = known(options)[0]
        if not _better(costs.min(), best):
            return here, best
        here, best = options[costs.argmin()], costs.min()


def _better(new: float, old: float) -> bool:
    return new < old and (old == np.inf or old - new > _NOISE * abs(old))


def repairs(expansion: Expansion, choices: Array) -> list[Array]:
    """Two plans from each period's own choice of units: keep all that was built, or all that lasts."""
    kept, lasting = choices[expansion.period], choices[expansion.period]
    later = np.flatnonzero(expansion.parent >= 0)
    for t in later:
        kept[t] = np.maximum(kept[t], kept[expansion.parent[t]])
    for t in later[::-1]:
        lasting[expansion.parent[t]] = np.minimum(lasting[expansion.parent[t]], lasting[t])
    return [kept, lasting]


def improved_plan(
    landscape: Landscape, plan: Array, estimate: Callable[[int, Array], float]
) -> Search:
    """Re-time one asset at a time, over the whole tree. Returns the plan and its estimated cost."""
    expansion, plan = landscape.expansion, plan.copy()
    periods = expansion.period.tolist()
    most = np.array([terrain.most for terrain in landscape.terrains])

    def variants(asset: int) -> tuple[list[tuple[int, Array]], Array]:
        """The distinct places with the asset one down, as it is and one up; and each node's three."""
        rows = np.column_stack([expansion.period, plan])
        distinct, spread = np.unique(rows, axis=0, return_inverse=True)
        options = distinct[:, None, 1:].repeat(3, axis=1)
        moved = options[:, :, asset] + [-1, 0, 1]
        options[:, :, asset] = moved.clip(0, most[distinct[:, :1], asset])
        places = list(zip(distinct[:, 0].repeat(3).tolist(), options.reshape(-1, plan.shape[1])))
        return places, 3 * spread.reshape(-1, 1) + np.arange(3)

    def retimed(asset: int, places: list[tuple[int, Array]], index: Array) -> tuple[float, Array]:
        costs = np.array([estimate(*place) for place in places])[index]
        counts = np.array([units[asset] for _, units in places])[index]
        # A dead end must lose to any plan that avoids it, and two must lose to one.
        costs = np.minimum(costs, 1e3 * abs(costs[np.isfinite(costs)]).max(initial=1.0))
        weighted = costs * expansion.probability[:, None]
        total, chosen = _best_counts(expansion.parent, counts, weighted)
        before = float(weighted[:, 1].sum())
        return (before - total if _better(total, before) else 0.0), chosen

    assets = np.flatnonzero(expansion.max_units).tolist()
    yield list(zip(periods, plan))
    while assets:
        moves = {asset: variants(asset) for asset in assets}
        yield [place for places, _ in moves.values() for place in places]
        gains = {asset: retimed(asset, *move)[0] for asset, move in moves.items()}
        if not any(gains.values()):
            break
        for asset in sorted(filter(gains.get, assets), key=lambda asset: -gains[asset]):
            places, index = variants(asset)
            yield places
            gain, counts = retimed(asset, places, index)
            if gain:
                plan[:, asset] = counts
    return plan, float(expansion.probability @ [estimate(*place) for place in zip(periods, plan)])


def _best_counts(parent: Array, counts: Array, costs: Array) -> tuple[float, Array]:
    """The cheapest choice of one count per tree node such that none is below its parent's."""
    totals, reply = costs.copy(), np.zeros(counts.shape, int)
    for t in np.flatnonzero(parent >= 0)[::-1]:
        options = np.where(counts[t] >= counts[parent[t], :, None], totals[t], np.inf)
        reply[t] = options.argmin(axis=1)
        totals[parent[t]] += options.min(axis=1)
    chosen = totals.argmin(axis=1)
    for t in np.flatnonzero(parent >= 0):
        chosen[t] = reply[t, chosen[parent[t]]]
    return float(totals[parent < 0].min(axis=1).sum()), counts[np.arange(len(chosen)), chosen]
