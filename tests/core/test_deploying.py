"""Policies as they are deployed: looking ahead, weak discounts, rolling horizons and replays."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nda
from nda.core.speedups.turns import Turns
from nda.models import library
from nda.report import render_report
from tests.differential import cost_of_deciding
from tests.support import close


@pytest.mark.parametrize("seed", range(2))
def test_a_saved_policy_costs_its_objective_also_on_data_that_differ_by_a_hair(seed, tmp_path):
    problem = library.lot_sizing(3, 2, products=2, seed=seed)
    nda.solve(problem).save(tmp_path / "result.nda")
    result = nda.load_result(tmp_path / "result.nda")
    assert cost_of_deciding(result) == close(result.objective, 2e-4)
    moved = {
        k: nda.Node(n.stage, n.outcomes.multiplied(1 + 1e-7)) for k, n in problem.nodes.items()
    }
    paths = [[0, *own] for own in itertools.product((0, 1), repeat=2)]
    found = result.simulate(scenarios=paths, problem=problem.with_nodes(moved))
    assert found.values.mean() == close(result.objective, 1e-3)
    first = result.decisions[0]
    assert first.cost[0] + result.future_cost(0, first.state_out[0]) == close(
        result.objective, 2e-4
    )


def two_seasons(discount):
    """A lake of 4 whole units, and its optimum by value iteration."""
    inflows, prices, stages, values = ([3, 1], [0, 1]), (1, 5), [], np.zeros(5)
    for inflow, price in zip(inflows, prices):
        A, states = [[-1, 1, 1, 0], [0, 0, 1, 1]], {"state_in": [0], "state_out": [1]}
        stage = nda.Stage([0, 0, 0, price], A, [0, 2], ["<=", "=="], ub=[0, 4, 2, 2], **states)
        stages.append(nda.Node(stage, [nda.Factor([0.5, 0.5], b={0: inflow})]))
    for inflow, price in [*zip(inflows, prices)][::-1] * 3000:
        left = np.arange(5)[:, None, None] + np.array(inflow)[:, None] - np.arange(3)
        costs = price * (2 - np.arange(3)) + discount * values[left.clip(0, 4)]
        values = np.where(left >= 0, costs, np.inf).min(axis=2).mean(axis=1)
    return nda.Problem.cycle(stages, discount=discount, initial_state=[2]), values[2]


@pytest.mark.parametrize("turns", [True, False])
def test_turns_lift_a_weakly_discounted_cycle_and_never_too_far(turns, monkeypatch):
    (problem, optimum), calls, turn = two_seasons(0.99), [], Turns._turn
    monkeypatch.setattr(Turns, "_turn", lambda *args: calls.append(turn(*args)))
    options = {"strategy": nda.Strategy(turns=turns), "sampling": nda.Sampling(simulations=2)}
    result = nda.solve(problem, max_iterations=1, **options)
    assert result.lower_bound <= optimum * (1 + 1e-8) and bool(calls) == turns
    assert (result.lower_bound >= 0.995 * optimum) == turns


def window(first, count, offset=0.0):
    whole = library.hydro_cascade(8, 2, lakes=2)
    nodes = [nda.Node(replace(n.stage, offset=offset), n.factors) for n in whole.nodes.values()]
    return nda.Problem.chain(
        nodes[first : first + count], initial_state=whole.initial_state, discount=0.9
    )


@pytest.mark.parametrize("offset", [0.0, -3000.0, 3000.0])
@pytest.mark.parametrize("risk", [None, nda.CVaR(0.5, 0.5)])
def test_cuts_are_kept_when_the_horizon_rolls_and_stay_true(offset, risk):
    last, later = nda.solve(window(0, 5, offset), risk=risk), window(1, 6, offset)
    optimum = nda.solve_extensive(later, risk=risk).objective
    with nda.Run(later, start=last, risk=risk, gap=1e-7) as run:
        assert len(run.result().cuts(0)[0]) and not len(run.result().cuts(4)[0])
        result = run.finish()
    assert result.objective == close(optimum) and result.lower_bound <= optimum + 1e-6 * abs(
        optimum
    )


def month(t, inflow):
    A, states = [[-1, 1, 1, 0], [0, 0, 1, 1]], {"state_in": [0], "state_out": [1]}
    return nda.Stage([0, 0, 0, 3 - t], A, [inflow[0], 5], "==", ub=[0, 30, 5, 5], **states)


@pytest.mark.parametrize("order", [0, 1])
def test_a_long_record_is_one_story_and_foresight_is_never_dearer(order):
    process = nda.fit_par(np.random.default_rng(0).uniform(2, 9, 60), 2, order=order, outcomes=3)
    result = nda.solve(process.problem(month, 2, initial_state=[0]))
    record = [1.0, 12, 0, 1, 4, 4]
    found = result.replay(record, carry=True, foresight=True, build=month)
    assert found.decisions[0].state[:, 0] == close([0, *found.decisions[1].state_out[:2, 0]])
    assert found.values == close([12, 4, 5]) and found.foresight == close([12, 4, 5])
    assert result.replay(np.reshape(record, (3, 2))).values == close([12, 23, 5])


def test_daily_data_and_marks_for_gaps():
    days = pd.date_range("2000-10-01", "2010-09-30")
    flows = pd.Series(days.month * np.random.default_rng(0).uniform(0.9, 1.1, len(days)), days)
    flows.iloc[[5, 400]] = -999
    assert nda.fit_par(flows, 12, missing=-999).mean[:, 0] == pytest.approx(
        np.arange(1, 13), rel=0.02
    )


def test_the_page_of_a_sampled_result_says_only_what_is_so():
    result = nda.solve(
        library.hydro_cascade(8, 6, lakes=2),
        max_iterations=30,
        sampling=nda.Sampling(simulations=50),
    )
    page = render_report(result)
    assert "95% interval" in page and "The lower bound is proven." in page
    assert "upper bound" not in page and "turns" not in page
