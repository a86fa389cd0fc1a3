"""Local search: for a period's cheapest state at given prices, and for a whole plan."""

from collections.abc import Callable, Sequence

import numpy as np

from nda.core.expansion.protocol import Expansion
from nda.core.expansion.relaxations import Place, Relaxations, Search
from nda.solvers.protocol import Array

_MOST_MOVES = 60  # tried at a time, the most promising first
_MOST_POOLED = 500
_NOISE = 1e-8


def cheapest_state(
    relaxations: Relaxations, period: int, prices: Array, top: Array | None = None
) -> Search:
    """Descend from the best known state by adding, dropping or swapping one unit.

    The relaxation is convex, so its tangents rule out most moves unsolved. Returns the state's
    units and its cost with prices. With `top`, it starts there and stays within it.
    """
    relaxation, to_state = relaxations.periods[period], relaxations.expansion.state
    here = relaxation.listed(relaxation.solved, prices)[0][0] if top is None else top
    least, most = relaxation.window if top is None else (0, top)
    steps = np.eye(len(here), dtype=np.int64)

    def costs_of(options: Array) -> Array:
        return [relaxations.cost(period, each) for each in options] + to_state(options) @ prices

    def promising(moves: Array, known: Array, count: int) -> Array:
        floors = relaxation.floors(moves, known) + to_state(moves) @ prices
        order = np.argsort(floors, kind="stable")[:_MOST_MOVES]
        return moves[order[: max((floors < best).sum(), count)]]

    yield [(period, here)]
    best = costs_of(here[None])[0]
    while not relaxations.hurried:
        adds, drops = steps[here < most], steps[here > least]
        options = np.vstack([here, here - drops])
        yield [(period, each) for each in options]
        swaps = (here + adds[:, None] - drops).reshape(-1, len(here))
        # Neighbours that cannot win still tell the prices, and the swaps, where to go.
        for moves, count in ((here + adds, _MOST_MOVES // 2), (swaps, 0)):
            options = np.vstack([options, promising(moves, options, count)])
            yield [(period, each) for each in options]
            if _better((costs := costs_of(options)).min(), best):
                break
        else:
            break
        here, best = options[costs.argmin()], costs.min()
    return here, best


def _better(new: float, old: float) -> bool:
    return new < old and (old == np.inf or old - new > _NOISE * abs(old))


def repairs(expansion: Expansion, wishes: Array) -> list[Array]:
    """Two plans from each tree node's own choice: keep all that was built, or all that lasts."""
    kept, lasting = wishes.copy(), wishes.copy()
    later = np.flatnonzero(expansion.parent >= 0)
    for t in later:
        kept[t] = np.maximum(kept[t], kept[expansion.parent[t]])
    for t in later[::-1]:
        lasting[expansion.parent[t]] = np.minimum(lasting[expansion.parent[t]], lasting[t])
    return [kept, lasting]


def recombined(
    relaxations: Relaxations, prices: Array, estimate: Callable[[int, Array], float]
) -> Array:
    """The best plan made of known states, by an estimate of their costs."""
    known = []
    for relaxation, own in zip(relaxations.periods, prices):
        cheap = relaxation.listed(relaxation.solved, own)[0][:_MOST_POOLED]
        units = np.vstack([cheap, relaxation.listed(relaxation.probed, own, anywhere=True)[0]])
        known.append((units, np.array([estimate(relaxation.index, each) for each in units])))
    return best_combination(relaxations.expansion, known)


def best_combination(expansion: Expansion, known: Sequence[tuple[Array, Array]]) -> Array:
    """The best plan from each period's units and costs, by dynamic programming."""
    pools: dict[int, tuple[Array, Array]] = {}

    def best_above(period: int, units: Array) -> tuple[Array, Array]:
        options, totals = pools[period]
        fits = expansion.state(units) @ (1 - expansion.state(options)).T == 0
        offered = np.where(fits, totals, np.inf)
        return options[offered.argmin(axis=1)], offered.min(axis=1)

    for k, (units, totals) in reversed(list(enumerate(known))):
        for child in np.flatnonzero(expansion.step[k]).tolist():
            totals = totals + expansion.step[k, child] * best_above(child, units)[1]
        pools[k] = units, totals
    plan = np.zeros((len(expansion.period) + 1, len(expansion.max_units)), np.int64)
    for t, (period, parent) in enumerate(zip(expansion.period.tolist(), expansion.parent)):
        plan[t] = best_above(period, plan[None, parent])[0][0]  # the spare last row is the start
    return repairs(expansion, plan[:-1])[0]


def improved_plan(
    relaxations: Relaxations, plan: Array, estimate: Callable[[int, Array], float]
) -> Search:
    """Re-time one asset at a time, over the whole tree. Returns the plan and its estimated cost."""
    expansion, plan = relaxations.expansion, plan.copy()
    periods = expansion.period.tolist()
    most = np.array([relaxation.most for relaxation in relaxations.periods])

    def variants(asset: int) -> tuple[list[Place], Array]:
        """The distinct places with the asset one down, as it is and one up; and each node's three."""
        rows = np.column_stack([expansion.period, plan])
        distinct, spread = np.unique(rows, axis=0, return_inverse=True)
        options = distinct[:, None, 1:].repeat(3, axis=1)
        moved = options[:, :, asset] + [-1, 0, 1]
        options[:, :, asset] = moved.clip(0, most[distinct[:, :1], asset])
        places = list(zip(distinct[:, 0].repeat(3).tolist(), options.reshape(-1, plan.shape[1])))
        return places, 3 * spread.reshape(-1, 1) + np.arange(3)

    def hope(places: list[Place], k: int) -> float:
        """The estimate or, where the relaxation is unsolved, the least that its tangent allows."""
        (period, units), (_, now) = places[k], places[k - k % 3 + 1]
        relaxation = relaxations.periods[period]
        if units.tobytes() in relaxation.solved:
            return estimate(period, units)
        if (known := relaxations.cost(period, now)) == np.inf:
            return 0.0
        return relaxation.floors(units[None], now[None])[0] + estimate(period, now) - known

    def retimed(asset: int, places: list[Place], index: Array) -> tuple[float, Array]:
        costs = np.array([hope(places, k) for k in range(len(places))])[index]
        counts = np.array([units[asset] for _, units in places])[index]
        # An infeasible state must lose to any plan that avoids it, and two must lose to one.
        costs = np.minimum(costs, 1e3 * abs(costs[np.isfinite(costs)]).max(initial=1.0))
        weighted = costs * expansion.probability[:, None]
        total, chosen = _best_counts(expansion.parent, counts, weighted)
        before = float(weighted[:, 1].sum())
        return (before - total if _better(total, before) else 0.0), chosen

    assets = np.flatnonzero(expansion.max_units).tolist()
    yield list(zip(periods, plan))
    while assets and not relaxations.hurried:
        moves = {asset: variants(asset) for asset in assets}
        moves = {asset: move for asset, move in moves.items() if retimed(asset, *move)[0]}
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
