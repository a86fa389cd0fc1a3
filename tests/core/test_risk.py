"""Risk measures by node, in both methods; and the figures that studies report."""

import math
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import linprog

import nda
from nda.models.textbook import hydrothermal, newsvendor
from tests import known
from tests.support import RandomProgram, assert_solved, close, random_lp


@pytest.mark.parametrize("radius", [0, 0.15, 0.6, 1])
def test_total_variation_is_the_worst_mean_in_its_ball(radius):
    rng, one = np.random.default_rng(0), np.eye(5)
    chances, costs = rng.dirichlet(np.ones(5)), rng.normal(size=5)
    # Columns: the probability that each outcome gains, and that it loses.
    best = linprog(
        np.r_[-costs, costs],
        [[1] * 5 + [0] * 5],
        [radius],
        [[1] * 5 + [-1] * 5],
        [0],
        [(0, None)] * 5 + [(0, p) for p in chances @ one],
    )
    assert nda.TotalVariation(radius).reweigh(chances, costs) @ costs == close(
        chances @ costs - best.fun
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_extensive_form_under_risk_against_brute_force(seed):
    program = RandomProgram(seed, width=1 + seed % 2)
    assert_solved(
        nda.solve_extensive(program.problem(), risk=nda.CVaR(0.4, 0.6), gap=1e-9),
        program.optimum((0.4, 0.6)),
    )
    assert_solved(
        nda.solve_extensive(program.problem(), risk=nda.WorstCase(), gap=1e-9),
        program.optimum((1e-9, 1)),
    )


@pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive])
@pytest.mark.parametrize(
    ("risk", "value"),
    [
        ([None, nda.WorstCase()], 1 + 30),
        ({0: nda.WorstCase()}, 2 + 20),
        ([nda.TotalVariation(0.25), None, None], 1.5 + 20),
    ],
)
def test_a_measure_for_each_stage(solve, risk, value):
    stages = [
        nda.Node(nda.Stage([0]), [nda.Factor([0.5, 0.5], offset=costs)])
        for costs in ([0, 2], [10, 30])
    ]
    assert_solved(solve(nda.Problem.chain([nda.Stage([0]), *stages]), risk=risk), value)


@pytest.mark.parametrize("seed", range(3))
def test_both_methods_agree_on_blocks_and_random_costs(seed):
    problem, risk = random_lp(seed, kinds="cb"), [nda.TotalVariation(0.3), nda.CVaR(0.2, 0.5)]
    first, *later = problem.nodes.values()
    for own in (
        problem,
        nda.Problem(
            dict(enumerate([first, *later])),
            [nda.Edge(None, 0), nda.Edge(0, 1), nda.Edge(0, 2, block=True)],
            initial_state=[1, 0],
        ),
    ):
        assert_solved(
            nda.solve(own, risk=risk, gap=1e-8), nda.solve_extensive(own, risk=risk).objective
        )


@pytest.mark.parametrize(
    "risk", [{"nowhere": nda.WorstCase()}, [nda.WorstCase()] * 9, [3, 4], nda.CVaR]
)
def test_bad_risk(risk):
    with pytest.raises(nda.InputError, match="risk"):
        nda.solve(hydrothermal(3, 2), risk=risk)


class WorstOfTwo:
    """A coherent measure that can lie below the mean."""

    def reweigh(self, probabilities, costs):
        choices = [[0.9, 0.1], [0.8, 0.2]] if len(costs) == 2 else [probabilities]
        return max(np.array(choices), key=lambda chances: chances @ costs)


def test_floors_hold_under_a_measure_below_the_mean():
    stages = [nda.Stage([1], lb=cost, ub=cost) for cost in (0, 0, 0, 100)]
    tree = nda.Problem.tree(stages, [None, 0, 1, 1], [1, 1, 0.5, 0.5])
    assert nda.solve(tree, risk=WorstOfTwo(), sampling=True, max_iterations=9).lower_bound == close(
        20
    )
    edges = [nda.Edge(None, 0), nda.Edge(0, 2, 0.5), nda.Edge(0, 3, 0.5)]
    edges += [nda.Edge(k, 0, discount=0.5) for k in (2, 3)]
    cycle = nda.Problem({k: stages[k] for k in (0, 2, 3)}, edges)
    assert_solved(nda.solve(cycle, risk=WorstOfTwo(), prove=True, gap=1e-7), 40)
    with pytest.raises(nda.InputError, match="WorstOfTwo"):
        nda.solve_extensive(tree, risk=WorstOfTwo())


def test_a_measure_with_other_captured_settings_does_not_continue_a_run():
    def captured(tail):
        return type("Measure", (), {"reweigh": staticmethod(nda.CVaR(tail).reweigh)})()

    first = nda.solve(hydrothermal(3, 4), risk=captured(0.1))
    assert nda.solve(hydrothermal(3, 4), risk=captured(0.1), start=first).status == "optimal"
    with pytest.raises(nda.InputError, match="other settings"):
        nda.solve(hydrothermal(3, 4), risk=captured(0.9), start=first)


def farmer():
    """The farmer of Birge and Louveaux, Introduction to Stochastic Programming, section 1.1."""
    plant = nda.Stage([150, 230, 260], [[1, 1, 1]], [500], state_out=range(3))
    A = np.c_[
        np.diag([2.5, 3, 20]), [[1, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]]
    ]
    costs, ub = [0, 0, 0, 238, 210, -170, -150, -36, -10], [np.inf] * 7 + [6000, np.inf]
    trade = nda.Stage(costs, A, [200, 240, 0], ">=", ub=ub, state_in=range(3))
    yields = nda.Factor(
        [1 / 3] * 3, A={(k, k): A[k, k] * np.array([0.8, 1, 1.2]) for k in range(3)}
    )
    return nda.Problem.chain([plant, nda.Node(trade, [yields])])


def test_the_published_figures_of_the_farmer():
    found = nda.value_of_information(farmer(), gap=1e-9)
    assert (found.optimum, found.wait_and_see, found.mean_value, found.mean_value_cost) == close(
        (-108_390, -115_405.56, -118_600, -107_240)
    )
    assert (found.evpi, found.vss) == close((7015.556, 1150)) and not found.estimates


def test_the_figures_when_maximising_sampling_and_infeasible():
    sold = nda.value_of_information(nda.solve(newsvendor()))
    assert sold.wait_and_see > sold.optimum >= sold.mean_value_cost and sold.evpi > 0 <= sold.vss
    exact, sampled = (nda.value_of_information(known.battery(4, 5), paths=n) for n in (125, 100))
    assert (
        sampled.estimates["wait_and_see"].low
        < exact.wait_and_see
        < sampled.estimates["wait_and_see"].high
    )
    assert nda.value_of_information(known.needs_feasibility_cuts()).vss == math.inf


def test_replications_bracket_the_optimum_of_a_problem_that_was_sampled():
    """Six products, each bought at 1 or lacking at 3. Demand is 0 to 9, so 6 of each costs 7.8."""
    buy = nda.Stage([1] * 6, ub=9, state_out=range(6))
    use = nda.Stage([0] * 6 + [3] * 6, np.c_[np.eye(6), np.eye(6)], 0, ">=", state_in=range(6))
    demands = [nda.Factor([0.1] * 10, b={k: range(10)}) for k in range(6)]
    poor = nda.solve(
        nda.Problem.chain([buy, nda.Node(use, demands)]), sampling=nda.Sampling(outcomes=2)
    )
    loss = sum(x + 3 * np.maximum(np.arange(10) - x, 0).mean() - 7.8 for x in poor.first_stage)
    found = nda.optimality_gap(poor, replications=5, outcomes=35)
    assert loss > 0.5 and found.mean == close(loss, 0.1) and found.high >= found.mean
    assert found.optimum[0] < 46.8 < poor.estimate.low < found.optimum[1]
    with mock.patch("nda.studies.solve", wraps=nda.solve) as solve:
        limited = nda.optimality_gap(poor, replications=5, outcomes=35, time_limit=5000)
    shares = [call.kwargs["time_limit"] for call in solve.call_args_list]
    assert limited == found and shares == pytest.approx(5000 / np.arange(5, 0, -1), rel=0.1)
    assert nda.optimality_gap(poor, replications=2, outcomes=35, time_limit=0).high == math.inf
