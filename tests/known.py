"""Small problems with published optima: from the examples of SDDP.jl, msppy and DSP."""

import itertools

import numpy as np

from nda import Factor, Node, Problem, Stage

INF = np.inf


def even(stages):
    return [(1 / len(stages), stage) for stage in stages]


def seats():
    """9, maximised."""

    def request(price, wanted):
        A = np.column_stack([-np.eye(2), np.eye(2), wanted])
        return Stage(
            [0, 0, 0, 0, price], A, 0, "==", ub=1, integrality=1, state_in=[0, 1], state_out=[2, 3]
        )

    stages = [request(3, [1, 1]), request(3, [1, 0]), request(6, [0, 1])]
    return Problem.chain(stages, initial_state=[1, 1], maximize=True)


def knapsacks(count):
    """-57, -59.3333 and -61.2222 for 2, 3 and 6."""
    first = Stage([-1.5, -4], ub=5, integrality=1, state_out=[0, 1])
    A = [[1, 0, 2, 3, 4, 5], [0, 1, 6, 1, 3, 2]]
    second = Stage([0, 0, -16, -19, -23, -28], A, [5, 5], ub=1, integrality=1, state_in=[0, 1])
    sizes = [Factor([1 / count] * count, b={row: np.linspace(5, 15, count)}) for row in (0, 1)]
    return Problem.chain([first, Node(second, sizes)])


def generators():
    """2,079,457.11."""
    demands = [[5], [4, 3, 1, 3, 0, 9, 8, 17], [0, 9, 4, 2, 19, 19, 13, 7]]
    demands += [[25, 11, 4, 14, 4, 6, 15, 12], [6, 7, 5, 3, 8, 4, 17, 13]]

    def stage(t, demand):
        price = 0.99**t
        A = np.vstack(
            [
                np.hstack([np.eye(5), -np.eye(5), np.zeros((5, 2))]),
                [0] * 5 + [-1] * 5 + [1, 0],
                [0] * 10 + [-1, -1],
            ]
        )
        return Stage(
            [-1e4 * price] * 5 + [1e4 * price] * 5 + [4 * price, 5e5],
            A,
            [0] * 6 + [-demand / 2],
            ub=[1] * 10 + [INF] * 2,
            integrality=[1] * 10 + [0, 0],
            state_in=range(5),
            state_out=range(5, 10),
        )

    stages = [even([stage(t, demand) for demand in listed]) for t, listed in enumerate(demands)]
    return Problem.chain(stages, initial_state=np.zeros(5))


def continuous_state():
    """-2.8."""
    first = Stage([-2.5, -2], [[4, 5], [1, 1]], [15, 1.5], ["<=", ">="], state_out=[0, 1])
    A = [[-1, -2, 2, 3], [-2, -1, 4, 1]]
    second = [
        Stage([0, 0, 4.4, 3], A, h, ">=", integrality=1, state_in=[0, 1])
        for h in ([-2.8, -1.2], [-2, -3])
    ]
    return Problem.chain([first, even(second)])


def needs_feasibility_cuts():
    """30.94."""
    A = [[-1, 0, 3, 2], [0, -1, 2, 5]]
    second = [
        Stage([0, 0, -15, -12], A, 0, lb=[0, 0, 0.8 * a, 0.8 * b], ub=[0, 0, a, b], state_in=[0, 1])
        for a, b in itertools.product((4, 6), (4, 8))
    ]
    return Problem.chain([Stage([3, 2], state_out=[0, 1]), even(second)])


def no_linear_cut():
    """1, where linear cuts reach 1/3."""
    first = Stage([0, 1], [[1, -1], [-1, -1]], 0, lb=[-1, 0], ub=[0.5, INF], state_out=[0])
    A = [[1, 1, 3], [-1, 1, -3]]
    second = Stage(
        [0, 1, 0],
        A,
        [1, -2],
        ">=",
        lb=[0, -INF, 0],
        ub=[0, INF, 1],
        integrality=[0, 0, 1],
        state_in=[0],
    )
    return Problem.chain([first, second])


def no_end():
    """119.16667: a reservoir that follows itself for ever."""
    A = [[-1, 1, 1, 1, 0], [0, 0, 1, 0, 1]]
    lb, ub = [0, 5, 0, 0, 0], [0, 15, INF, INF, INF]
    stage = Stage([0, 0, 0, 10, 1], A, 0, "==", lb=lb, ub=ub, state_in=[0], state_out=[1])
    weather = Factor([1 / 3] * 3, b={0: [0, 5, 10], 1: [7.5, 5, 2.5]})
    return Problem.cycle([Node(stage, [weather])], discount=0.9, initial_state=[10])


def _prices(stages, levels):
    """A price that swings by the stage and wanders over some levels; and its transitions."""
    grid = np.linspace(-1, 1, levels)
    moves = np.exp(-4 * (grid - 0.6 * grid[:, None]) ** 2)
    moves /= moves.sum(axis=1, keepdims=True)
    prices = [np.array([30.0])] + [40 + 12 * np.sin(t) + 15 * grid for t in range(1, stages)]
    return prices, [np.ones((1, 1)), moves[[levels // 2]]] + [moves] * (stages - 2)


def battery(stages, levels):
    """A store of 3 that buys or sells up to 1 in each stage, and loses a tenth of a sale."""
    prices, moves = _prices(stages, levels)
    options = {"ub": [0, 3, 1, 1], "state_in": [0], "state_out": [1]}
    layers = [
        [Stage([0, 0, -p, 0.9 * p], [[-1, 1, -1, 1]], [0], "==", **options) for p in layer]
        for layer in prices
    ]
    return Problem.lattice(layers, moves, initial_state=[0], maximize=True)


def battery_optimum(stages, levels):
    """By dynamic programming over whole units, which are optimal."""
    value = np.zeros((levels, 4))
    for prices, moves in reversed([*zip(*_prices(stages, levels))]):
        best = value.copy()
        best[:, :-1] = np.maximum(best[:, :-1], value[:, 1:] - prices[:, None])
        best[:, 1:] = np.maximum(best[:, 1:], value[:, :-1] + 0.9 * prices[:, None])
        value = moves @ best
    return float(value[0, 0])


SHOCKS = np.array([-0.31, 0.1, 0.27])


def control(stages):
    """Keep a state near 0 by steps of exactly 1 (Ahmed, Cabral and da Costa, 2022)."""
    A = [[-1, 1, -2, 0], [0, 1, 0, -1], [0, -1, 0, -1]]
    stage = Stage(
        [0, 0, 0, 1], A, 0, ["==", "<=", "<="], lb=[0, -6, 0, 0], ub=[0, 6, 1, INF],
        integrality=[0, 0, 1, 0], state_in=[0], state_out=[1],
    )  # fmt: skip
    node = Node(stage, [Factor([1 / 3] * 3, b={0: SHOCKS - 1})])
    return Problem.chain([node] * stages, initial_state=[2])


def control_cost(stages, x):
    """The least cost of so many stages of `control`, by trying everything."""
    if not stages:
        return 0.0
    ends = [
        [x + step + shock for step in (-1, 1) if abs(x + step + shock) <= 6] for shock in SHOCKS
    ]
    return np.mean([min(abs(y) + control_cost(stages - 1, y) for y in own) for own in ends])
