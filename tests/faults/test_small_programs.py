"""Small programs with a false, missing or unexplained answer."""

import numpy as np
import pytest
from scipy.optimize import linprog

import nda

INF = np.inf


def two_positions():
    """Two free first decisions, then penalised deviations and up to two lots of 3.

    At (3, 3) the cost is -3 + (2 * 2 + 2) / 2 + 5 * 7 / 2 = 17.5, which scipy's milp confirms as least.
    """

    def settle(costs, first, second, b):
        A = [[*first, 1, -1, 0, 0, 3], [*second, 0, 0, 1, -1, 0]]
        ub, whole = [INF] * 6 + [2], [0] * 6 + [1]
        return nda.Stage([0, 0, *costs], A, b, "==", ub=ub, integrality=whole, state_in=[0, 1])

    one = settle([1, 2, 2, 2, 2], [-1, 0], [-1, 2], [3, 2])
    other = settle([3, 7, 7, 1, 2], [0, 0], [-2, 1], [-5, -3])
    return nda.Problem.chain(
        [nda.Stage([1, -2], lb=-INF, state_out=[0, 1]), [(0.5, one), (0.5, other)]]
    )


@pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive], ids=["nested", "extensive"])
def test_cbc_proves_no_bound_above_the_optimum_when_first_decisions_are_free(solve):
    result = solve(two_positions(), solver="cbc")
    assert result.lower_bound <= 17.5 + 1e-6
    assert result.objective == pytest.approx(17.5, rel=2e-4)


def island(demand, sun):
    """Gas, solar and a leaking cyclic store that stays a fifth full, under a cap on emissions."""
    n = len(demand)
    unit = np.eye(3 + 3 * n)
    size, gas, solar, level = unit[:3], unit[3 : 3 + n], unit[3 + n : 3 + 2 * n], unit[3 + 2 * n :]
    rows = []
    for h in range(n):
        rows += [
            (gas[h] - size[0], "<=", 0),
            (solar[h] - sun[h] * size[1], "<=", 0),
            (level[h] - size[2], "<=", 0),
            (0.2 * size[2] - level[h], "<=", 0),
            (gas[h] + solar[h] + 0.999 * level[h - 1] - level[h], "==", demand[h]),
        ]
    rows.append((0.5 * gas.sum(axis=0), "<=", 20))
    A, sense, b = (np.array(part) for part in zip(*rows))
    c, equal = np.array([100, 60, 20]) @ size + 3 * gas.sum(axis=0), sense == "=="
    optimum = linprog(c, A[~equal], b[~equal], A[equal], b[equal]).fun
    return nda.Stage(c, A, b, sense.tolist()), optimum


@pytest.mark.parametrize(
    "demand, sun",
    [
        ([17, 6, 7, 8, 7, 17, 18, 13, 5], [0, 0, 0.2, 0, 0, 0.4, 0.5, 0, 0.6]),
        (
            [18, 17, 17, 17, 6, 17, 19, 8, 7, 6, 16, 19],
            [0, 0, 0.9, 0, 0, 0.8, 0, 0, 0.8, 0.4, 0, 0.1],
        ),
    ],
    ids=["nine hours", "twelve hours"],
)
def test_a_small_lp_with_a_leaking_store_and_a_cap_is_solved_in_stages(demand, sun):
    model, optimum = island(demand, sun)
    labels = [-1] * 3 + [hour // 3 for hour in range(len(demand))] * 3
    answer = nda.decompose(model, stages=labels).solve()
    assert answer.status == "optimal", answer.message
    assert answer.objective == pytest.approx(optimum, rel=2e-4)


def trading(months, prices, careless):
    """Goods are bought at 5 without limit, and in one outcome of one month sold at 6 without limit."""
    nodes = []
    for month in range(months):
        sales = np.linspace(2, 4, prices if month else 1)
        if month == careless:
            sales[-1] = 6
        stage = nda.Stage(
            [0, 0, 5, -3],
            [[-1, 1, -1, 1]],
            [0],
            "==",
            ub=[0, 10, INF, INF],
            state_in=[0],
            state_out=[1],
            column_names=["before", "stock", "buy", "sell"],
            name=f"month {month}",
        )
        nodes.append(
            nda.Node(stage, [nda.Factor([1 / len(sales)] * len(sales), c={"sell": -sales})])
        )
    return nda.Problem.chain(nodes, initial_state=[0])


def test_an_unbounded_problem_that_is_large_enough_to_be_sampled_is_called_unbounded():
    result = nda.solve(trading(months=12, prices=10, careless=5))
    assert result.status == "unbounded", result.message


def lots():
    """Two continuous first decisions, which each outcome must match with lots of 3. The optimum is -41.5."""

    def match(costs, row, b):
        ub, whole = [INF, INF, 6, 6, 4, 1], [0, 0, 0, 0, 1, 0]
        return nda.Stage(
            [0, 0, *costs], [row], [b], "==", ub=ub, integrality=whole, state_in=[0, 1]
        )

    one = match([-4, -2, -1, 3], [1, 1, 0, 0, -3, 1], 2)
    other = match([4, -3, 3, -4], [2, 1, -1, 0, -3, 1], 0)
    return nda.Problem.chain(
        [nda.Stage([3, -3], ub=6, state_out=[0, 1]), [(0.5, one), (0.5, other)]]
    )


@pytest.mark.parametrize("way", ["checkpoint", "start"])
def test_an_integer_run_that_is_resumed_every_three_iterations_reaches_the_optimum(way, tmp_path):
    problem, result = lots(), None
    whole = nda.solve(problem, max_iterations=15)
    assert whole.status == "optimal" and whole.objective == pytest.approx(-41.5, rel=2e-4)
    for _ in range(15):
        options = {"checkpoint": tmp_path / "run"} if way == "checkpoint" else {"start": result}
        result = nda.solve(problem, max_iterations=3, **options)
        if result.status != "iteration_limit":
            break
    assert result.status == "optimal", [line.family for line in result.history]
    assert result.objective == pytest.approx(-41.5, rel=2e-4)
