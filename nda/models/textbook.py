"""Small textbook models to start from."""

import numpy as np

from nda import Factor, Node, Problem, Stage
from nda.errors import check_number

__all__ = ["air_conditioners", "hydrothermal", "newsvendor"]


def newsvendor(
    demands: tuple[float, ...] = (60, 100, 140), cost: float = 1.0, price: float = 2.5
) -> Problem:
    """Order before the demand is known, then sell; the demands are equally likely."""
    order = Stage([-cost], state_out=[0], name="order", column_names=["ordered"])
    sell = Stage(
        [0, price],
        [[-1, 1], [0, 1]],
        [0, demands[0]],
        state_in=[0],
        name="sell",
        column_names=["ordered", "sold"],
        row_names=["stock", "demand"],
    )
    demand = Factor(np.full(len(demands), 1 / len(demands)), b={1: demands})
    return Problem.chain([order, Node(sell, [demand])], maximize=True)


def air_conditioners() -> Problem:
    """Three months of production in whole units, with overtime and stock: optimum 62,500.

    The data are those of the example in SDDP.jl.
    """

    def month(demand: int) -> Stage:
        return Stage(
            [0, 50, 100, 300],
            [[1, -1, 1, 1]],
            [demand],
            "==",
            ub=[np.inf, 100, 200, np.inf],
            integrality=1,
            state_in=[0],
            state_out=[1],
            column_names=["last stock", "stock", "regular", "overtime"],
        )

    uncertain = [(0.5, month(100)), (0.5, month(300))]
    return Problem.chain([month(100), uncertain, uncertain], initial_state=[0])


def hydrothermal(
    stages: int = 24, outcomes: int = 20, reservoirs: int = 4, seed: int = 0
) -> Problem:
    """Meet a seasonal demand from a cascade of reservoirs and three thermal plants.

    A stage is a month. Inflows are seeded, lognormal and equally likely; the first month's are known.
    """
    for name, value in {"stages": stages, "outcomes": outcomes, "reservoirs": reservoirs}.items():
        check_number(name, value, 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    rng, n = np.random.default_rng(seed), reservoirs
    capacity, inflow = rng.uniform(150, 300, n), rng.uniform(15, 35, n)
    yields = rng.uniform(0.8, 1.2, n)
    river = np.cumsum(inflow)
    demand = 1.5 * float(yields @ river)
    # Water that a reservoir turbines or spills reaches the next.
    release = np.eye(n) - np.eye(n, k=-1)
    A = np.block(
        [
            [-np.eye(n), np.eye(n), release, release, np.zeros((n, 4))],
            [np.zeros(2 * n), yields, np.zeros(n), np.ones(4)],
        ]
    )
    parts = "last volume", "volume", "turbined", "spilled"
    names = [f"{part} {k}" for part in parts for k in range(n)]
    nodes = []
    for month in range(stages):
        season = np.cos(2 * np.pi * month / 12)
        stage = Stage(
            np.append(np.zeros(4 * n), [20, 50, 120, 1000]),
            A,
            np.append(inflow * (1 + 0.6 * season), demand * (1 - 0.1 * season)),
            "==",
            ub=np.concatenate(
                [capacity, capacity, 1.6 * river, np.full(n, np.inf), [0.2 * demand] * 3, [np.inf]]
            ),
            state_in=np.arange(n),
            state_out=n + np.arange(n),
            column_names=[*names, "base", "mid", "peak", "deficit"],
        )
        weather = np.exp(0.35 * rng.normal(size=outcomes) + 0.2 * rng.normal(size=(n, outcomes)))
        inflows = Factor(
            np.full(outcomes, 1 / outcomes), b=dict(enumerate(stage.b[:n, None] * weather))
        )
        nodes.append(Node(stage, [inflows] if month else []))
    return Problem.chain(nodes, initial_state=capacity / 5)
