"""Seeded generators of the field's standard problems, at any size.

They follow the papers' descriptions, and draw their own data. A function `NAME_optimum` takes the
arguments of `NAME`, and gives its optimum by dynamic programming.
"""

from typing import Any

import numpy as np

from nda import Factor, Node, Problem, Stage
from nda.errors import check_number
from nda.models.builder import Array, Builder

__all__ = [
    "battery",
    "battery_optimum",
    "capacity_acquisition",
    "control",
    "control_optimum",
    "hydro_cascade",
    "knapsacks",
    "lot_sizing",
    "server_location",
    "weekly_lake",
    "weekly_lake_optimum",
]
_WEEKS, _YEARLY_DISCOUNT = 52, 0.95
_PRICES, _PLANT_SIZE = np.array([1.0, 4.0, 20.0]), 3  # of the lake's plants; the last has no limit
_GRID = 10  # points to a unit, on which the shocks of `control` lie


def _generator(seed: int, **sizes: int) -> np.random.Generator:
    check_number("seed", seed, 0, whole=True)
    for name, size in sizes.items():
        check_number(name, size, 1, whole=True)
    return np.random.default_rng(seed)


def _equally(stage: Stage, count: int, **changes: Any) -> Node:
    return Node(stage, [Factor(np.full(count, 1 / count), **changes)])


def knapsacks(
    stages: int, outcomes: int, *, items: int = 12, rows: int = 3, seed: int = 0
) -> Problem:
    """Multistage covering knapsacks with random costs (after Zou, Ahmed and Sun, 2019).

    The items picked in a stage are its binary state, and also count toward the next stage's rows.
    """
    rng, nodes = _generator(seed, stages=stages, outcomes=outcomes, items=items, rows=rows), []
    for t in range(stages):
        earlier, own = rng.integers(1, 101, (2, items, rows))
        costs, model = rng.integers(1, 101, (outcomes if t else 1, items)), Builder()
        before = model.columns(items)
        picked = model.columns(items, cost=costs[0], ub=1.0, integer=True)
        need, short = (earlier * (t > 0) + own).sum(axis=0) / 2, model.columns(rows, cost=200.0)
        model.rows(rows, ">=", need, (earlier, before[:, None]), (own, picked[:, None]), (1, short))
        stage = model.stage(state_in=before, state_out=picked)
        nodes.append(_equally(stage, len(costs), c=dict(zip(picked.tolist(), costs.T))))
    return Problem.chain(nodes, initial_state=np.zeros(items))


def lot_sizing(stages: int, outcomes: int = 20, *, products: int = 3, seed: int = 0) -> Problem:
    """Capacitated lot sizing with set-up times and lost sales (Trigeiro, Thomas and McClain, 1989).

    The stocks are continuous states, and the set-ups are integer recourse.
    """
    rng, nodes = _generator(seed, stages=stages, outcomes=outcomes, products=products), []
    holding, setup = rng.uniform(1, 3, products), rng.uniform(60, 200, products)
    capacity, setup_time = 65.0 * products, rng.integers(5, 16, products)
    for t in range(stages):
        demands = rng.uniform(30, 70, products) * rng.uniform(
            0.5, 1.5, (outcomes if t else 1, products)
        )
        model = Builder()
        before = model.columns(products)
        stock = model.columns(products, cost=holding, ub=2 * capacity)
        made, lost = model.columns(products), model.columns(products, cost=30.0)
        is_set_up = model.columns(products, cost=setup, ub=1.0, integer=True)
        balance = model.rows(
            products, "==", demands[0], (1, before), (1, made), (1, lost), (-1, stock)
        )
        model.rows(products, "<=", 0, (1, made), (-capacity, is_set_up))
        model.rows(1, "<=", capacity, (1, made), (setup_time, is_set_up))
        stage = model.stage(state_in=before, state_out=stock)
        nodes.append(
            _equally(stage, len(demands), b=dict(zip(balance.tolist(), demands.round(1).T)))
        )
    return Problem.chain(nodes, initial_state=np.zeros(products))


def _shocks(stages: int, outcomes: int, seed: int) -> Array:
    """In steps of the grid, by stage."""
    rng = _generator(seed, stages=stages, outcomes=outcomes)
    return rng.integers(-_GRID, _GRID + 1, (stages, outcomes))


def control(stages: int, outcomes: int = 10, *, seed: int = 0) -> Problem:
    """Keep a state near 0, from 2, with steps of exactly 1 or -1 (Ahmed, Cabral and da Costa, 2022).

    The state is continuous, and the cost-to-go is not convex.
    """
    shocks, model = _shocks(stages, outcomes, seed) / _GRID, Builder()
    before, state = model.columns(1), model.columns(1, lb=-2 - 2 * stages, ub=2 + 2 * stages)
    is_up, distance = model.columns(1, ub=1.0, integer=True), model.columns(1, cost=1.0)
    model.rows(1, "==", 0, (1, state), (-1, before), (-2, is_up))
    model.rows(2, ">=", 0, (1, distance), ([1, -1], state))
    stage = model.stage(state_in=before, state_out=state)
    return Problem.chain(
        [_equally(stage, outcomes, b={0: own - 1}) for own in shocks], initial_state=[2.0]
    )


def control_optimum(stages: int, outcomes: int = 10, *, seed: int = 0) -> float:
    """The optimum of `control`, whose states all lie on a grid."""
    reach = (2 + 2 * stages) * _GRID
    states, future = np.arange(-reach, reach + 1), np.zeros(2 * reach + 1)
    for shocks in _shocks(stages, outcomes, seed)[::-1]:
        after = (states[:, None, None] + shocks[:, None] + [-_GRID, _GRID]).clip(-reach, reach)
        future = (abs(after) / _GRID + future[after + reach]).min(axis=2).mean(axis=1)
    return float(future[reach + 2 * _GRID])


def server_location(servers: int, clients: int, scenarios: int, *, seed: int = 0) -> Problem:
    """Open servers, and then assign the clients who appear (Ntaimo and Sen, 2005). All is binary."""
    rng = _generator(seed, servers=servers, clients=clients, scenarios=scenarios)
    opening = Stage(rng.integers(40, 81, servers), ub=1, integrality=1, state_out=range(servers))
    demand, model = rng.integers(0, 26, (clients, servers)), Builder()
    is_open = model.columns(servers)
    assigned = model.columns(demand.shape, cost=-demand, ub=1.0, integer=True)
    overflow = model.columns(servers, cost=1000.0)
    capacity = 1.5 * demand.mean(axis=1).sum() / servers
    model.rows(servers, "<=", 0, (demand, assigned), (-capacity, is_open), (-1, overflow))
    present = model.rows(clients, "==", 1, (1, assigned.T))
    appear = dict(zip(present.tolist(), rng.integers(0, 2, (clients, scenarios))))
    return Problem.chain([opening, _equally(model.stage(state_in=is_open), scenarios, b=appear)])


def capacity_acquisition(
    resources: int, tasks: int, periods: int, scenarios: int, *, seed: int = 0
) -> Problem:
    """Buy capacity at a fixed charge, and then assign whole tasks (Ahmed and Garcia, 2003).

    The capacities are continuous states, and the recourse is binary.
    """
    rng = _generator(seed, resources=resources, tasks=tasks, periods=periods, scenarios=scenarios)
    first, shape = Builder(), (resources, periods)
    bought = first.columns(shape, cost=rng.uniform(5, 10, shape), ub=1.0)
    is_bought = first.columns(shape, cost=rng.uniform(10, 50, shape), ub=1.0, integer=True)
    first.rows(shape, "<=", 0, (1, bought), (-1, is_bought))
    seconds, costs = [], rng.uniform(5, 10, (tasks, *shape))
    penalties = rng.uniform(500, 1000, (tasks, periods))
    for sizes in rng.uniform(0.5, 1.5, (scenarios, tasks, 1, periods)):
        model = Builder()
        owned = model.columns(shape)
        assigned = model.columns(costs.shape, cost=costs, ub=1.0, integer=True)
        so_far = -np.tri(periods).T[:, None], owned.T[:, :, None]
        model.rows(shape, "<=", 0, (sizes, assigned), so_far)
        left_out = model.columns(penalties.shape, cost=penalties, ub=1.0)
        model.rows(penalties.shape, "==", 1, (1, left_out), (1, assigned.transpose(1, 0, 2)))
        seconds.append((1 / scenarios, model.stage(state_in=owned.ravel())))
    return Problem.chain([first.stage(state_out=bought.ravel()), seconds])


def _prices(stages: int, levels: int, seed: int) -> tuple[Array, list[Array]]:
    """By stage and level, and the chances of moving between levels."""
    rng, spread = _generator(seed, stages=stages, levels=levels), np.linspace(-1, 1, levels)
    daily = 50 + 20 * np.sin(2 * np.pi * np.arange(stages) / 24) + rng.normal(0, 3, stages)
    nearness = np.exp(-((spread - 0.7 * spread[:, None]) ** 2) / 0.18)
    moves = nearness / nearness.sum(axis=1, keepdims=True)
    return daily[:, None] + 25 * spread, [moves[levels // 2][None], *[moves] * (stages - 1)]


def battery(stages: int, levels: int = 5, *, seed: int = 0) -> Problem:
    """Trade a store of 4 units, one a stage, against a price on a Markov lattice. It is maximised."""
    prices, moves = _prices(stages, levels, seed)
    names: Any = {
        "column_names": ["before", "level", "bought", "sold"],
        "state_in": [0],
        "state_out": [1],
    }
    layers = [
        [
            Stage([0, 0, -p, 0.9 * p], [[-1, 1, -1, 1]], 0, "==", ub=[0, 4, 1, 1], **names)
            for p in own
        ]
        for own in prices
    ]
    return Problem.lattice(layers, moves, initial_state=[0], maximize=True)


def battery_optimum(stages: int, levels: int = 5, *, seed: int = 0) -> float:
    """The optimum of `battery`, for which whole units are best."""
    prices, moves = _prices(stages, levels, seed)
    future = np.zeros((levels, 5))
    for price, chances in zip(prices[::-1, :, None], moves[::-1]):
        ends = np.pad(future, ((0, 0), (1, 1)), constant_values=-np.inf)
        future = chances @ np.max([future, ends[:, 2:] - price, ends[:, :-2] + 0.9 * price], axis=0)
    return float(future[0, 0])


def hydro_cascade(stages: int, outcomes: int = 20, *, lakes: int = 5, seed: int = 0) -> Problem:
    """Lakes along one river, beside thermal plants, with seasonal inflows (Pereira and Pinto, 1991)."""
    rng, nodes = _generator(seed, stages=stages, outcomes=outcomes, lakes=lakes), []
    sizes, usual, yields = rng.uniform([50, 5, 0.6], [200, 20, 1.2], (lakes, 3)).T
    demand = 1.8 * yields @ usual.cumsum()
    for t in range(stages):
        wetness = rng.lognormal(-0.125, 0.5, (outcomes if t else 1, 1)) * (
            1 + 0.6 * np.cos(np.pi * t / 6)
        )
        inflows, model = usual * wetness * rng.uniform(0.8, 1.2, (len(wetness), lakes)), Builder()
        before, volume = model.columns(lakes), model.columns(lakes, ub=sizes)
        released, spilled = model.columns(lakes, ub=1.5 * usual.cumsum()), model.columns(lakes)
        thermal = model.columns(4, cost=[10, 30, 80, 500], ub=demand * np.array([0.2, 0.2, 0.2, 1]))
        water = model.rows(
            lakes, "==", inflows[0], (1, volume), (-1, before), (1, released), (1, spilled)
        )
        model.add(water[1:], -1, np.array([released[:-1], spilled[:-1]]))
        model.rows(1, ">=", demand, (yields, released), (1, thermal))
        stage = model.stage(state_in=before, state_out=volume)
        nodes.append(_equally(stage, len(inflows), b=dict(zip(water.tolist(), inflows.T))))
    return Problem.chain(nodes, initial_state=sizes / 2)


def _weeks(size: int, outcomes: int, seed: int) -> tuple[Array, Array]:
    """Whole inflows by week and outcome, and whole demands by week."""
    rng = _generator(seed, size=size, outcomes=outcomes)
    angle = 2 * np.pi * np.arange(_WEEKS) / _WEEKS
    inflows = 5 + 4 * np.sin(angle)[:, None] + rng.normal(0, 3, (_WEEKS, outcomes))
    return inflows.round().clip(0).astype(int), (9 + 2 * np.cos(angle)).astype(int)


def weekly_lake(size: int = 60, outcomes: int = 5, *, seed: int = 0) -> Problem:
    """One lake, half full, on an endless cycle of 52 weeks that is discounted by 5% a year."""
    A = [[-1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 1]]
    ub, nodes = [0, size, np.inf, _PLANT_SIZE, _PLANT_SIZE, np.inf], []
    for inflows, demand in zip(*_weeks(size, outcomes, seed)):
        stage = Stage(
            [0, 0, 0, *_PRICES], A, [0, demand], ["<=", "=="], ub=ub, state_in=[0], state_out=[1]
        )
        nodes.append(_equally(stage, outcomes, b={0: inflows}))
    return Problem.cycle(
        nodes, discount=_YEARLY_DISCOUNT ** (1 / _WEEKS), initial_state=[size // 2]
    )


def weekly_lake_optimum(size: int = 60, outcomes: int = 5, *, seed: int = 0) -> float:
    """The optimum of `weekly_lake` by value iteration, until MacQueen's bounds on it meet."""
    inflows, demands = _weeks(size, outcomes, seed)
    values, discount = np.zeros(size + 1), _YEARLY_DISCOUNT ** (1 / _WEEKS)
    while True:
        before = values
        for inflow, demand in zip(inflows[::-1], demands[::-1]):
            hydro = np.arange(demand + 1)
            steps = (demand - hydro[:, None] - _PLANT_SIZE * np.arange(3)).clip(0)
            left = np.arange(size + 1)[:, None, None] + inflow[:, None] - hydro
            costs = steps @ np.diff(_PRICES, prepend=0) + discount * values[left.clip(0, size)]
            values = np.where(left >= 0, costs, np.inf).min(axis=2).mean(axis=1)
        if np.ptp(rise := values - before) <= 1e-12 * values.max():
            return float(
                values[size // 2] + rise.mean() * _YEARLY_DISCOUNT / (1 - _YEARLY_DISCOUNT)
            )
