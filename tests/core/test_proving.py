"""`prove=True`: both bounds of a sampled run hold in every iteration, and meet."""

import math

import numpy as np
import pytest

import nda
from nda.models.textbook import air_conditioners, hydrothermal
from tests import known
from tests.support import assert_solved, close, command, random_lp

PROVE = {"prove": True, "sampling": True, "gap": 1e-7}
RISKS = None, nda.CVaR(0.3, 0.7), nda.WorstCase(), nda.TotalVariation(0.2)


@pytest.mark.parametrize("seed", range(12))
def test_chains_with_any_randomness_recourse_and_risk(seed):
    kinds, risk = ("b", "bT", "W", "c", "u")[seed % 5], RISKS[seed % 4]
    problem = random_lp(seed, stages=4, outcomes=2, complete=seed % 3 == 0, kinds=kinds)
    exact, result = nda.solve_extensive(problem, risk=risk), nda.solve(problem, risk=risk, **PROVE)
    if exact.status == "infeasible":
        assert result.status == "infeasible"
    else:
        assert_solved(result, exact.objective)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_lattice_that_is_maximised(workers):
    options = {"executor": nda.ProcessExecutor(2)} if workers > 1 else {}
    assert_solved(nda.solve(known.battery(6, 4), **PROVE, **options), known.battery_optimum(6, 4))


def test_a_cycle_with_a_published_value():
    result = nda.solve(known.no_end(), prove=True, gap=1e-6)
    assert result.status == "optimal" and result.objective == close(119.16667)
    assert all(line.upper_bound >= 119.16666 for line in result.history)


def two_months(discount):
    def month(price):
        A, columns = [[-1, 1, 1, 0], [0, 0, 1, 1]], {"state_in": [0], "state_out": [1]}
        stage = nda.Stage([0, 0, 0, price], A, [0, 3], ["<=", "=="], ub=[0, 4, 3, 3], **columns)
        return nda.Node(stage, [nda.Factor([0.5, 0.5], b={0: [0, 4]})])

    return nda.Problem.cycle([month(1), month(4)], discount=discount, initial_state=[2])


@pytest.mark.parametrize("worst", [False, True])
def test_a_cycle_against_dynamic_programming(worst):
    values, volumes = np.zeros(5), np.arange(5)
    for price in [4, 1] * 400:
        used = (volumes[:, None, None] + np.array([0, 4])[:, None] - volumes).clip(max=3)
        costs = np.where(used >= 0, price * (3 - used) + 0.95 * values, np.inf).min(axis=2)
        values = (
            0.25 * costs.mean(axis=1) + 0.75 * costs.max(axis=1) if worst else costs.mean(axis=1)
        )
    result = nda.solve(
        two_months(0.95), prove=True, gap=1e-6, risk=nda.CVaR(0.5, 0.75) if worst else None
    )
    assert_solved(result, values[2])


@pytest.mark.parametrize("spills", [True, False])
def test_twelve_states_need_neither_corners_nor_a_slope(spills):
    rng, one = np.random.default_rng(0), np.eye(12)
    A = np.block([[-one, one, one, np.zeros((12, 1))], [np.zeros((1, 24)), np.ones((1, 13))]])
    sense, columns = (
        ["<=" if spills else "=="] * 12 + [">="],
        {"state_in": range(12), "state_out": range(12, 24)},
    )
    ub = np.repeat([np.inf if spills else 3, 2, np.inf], [24, 12, 1])
    stages = [
        nda.Stage(
            np.r_[[0] * 24, rng.random(12), price], A, [0] * 12 + [14], sense, ub=ub, **columns
        )
        for price in (2, 3, 5, 9)
    ]
    inflows = [
        nda.Factor([0.5, 0.5], b=dict(enumerate(rng.uniform(0, 1.5, (12, 2))))) for _ in stages
    ]
    problem = nda.Problem.chain(
        [nda.Node(s, [f]) for s, f in zip(stages, inflows)], initial_state=[1] * 12
    )
    assert_solved(nda.solve(problem, **PROVE), nda.solve_extensive(problem).objective)


def test_a_trained_policy_is_proven_saved_and_continued(tmp_path):
    problem, path = hydrothermal(4, 5), tmp_path / "run.checkpoint"
    optimum, trained = (
        nda.solve_extensive(problem).objective,
        nda.solve(problem, sampling=True, max_iterations=3),
    )
    assert trained.upper_bound == math.inf and "proven to be at least" in trained.message
    first = nda.solve(problem, start=trained, max_iterations=0, checkpoint=path, **PROVE)
    assert (
        first.iterations == 3 and optimum - 1e-7 <= first.upper_bound == first.objective < math.inf
    )
    first.save(tmp_path / "result.nda")
    assert nda.load_result(tmp_path / "result.nda").upper_bound == first.upper_bound
    assert_solved(nda.solve(problem, checkpoint=path, **PROVE), optimum)


def test_it_says_why_it_cannot_apply():
    with pytest.raises(nda.InputError, match="integers after the first stage"):
        nda.solve(air_conditioners(), **PROVE)
    stage = nda.Stage([1], np.ones((6, 1)), 0, ">=")
    wide = nda.Node(stage, [nda.Factor([0.1] * 10, b={row: range(10)}) for row in range(6)])
    with pytest.raises(nda.InputError, match="optimality_gap"):
        nda.solve(nda.Problem.chain([wide]), prove=True)
    assert_solved(nda.solve(air_conditioners(), prove=True), 62_500)  # its tree is visited anyway


def test_the_command_proves(tmp_path):
    nda.write_sof(known.no_end(), tmp_path / "cycle.sof.json")
    assert (
        '"status": "optimal"'
        in command("solve", tmp_path / "cycle.sof.json", "--prove", "--json").stdout
    )


def test_a_sampled_run_estimates_its_gap():
    result = nda.solve(
        hydrothermal(8, 6), sampling=True, max_iterations=12, strategy=nda.Strategy.textbook()
    )
    gap, cost = result.gap_estimate, result.simulate(20_000).estimate
    assert (
        gap.low < cost.high / result.lower_bound - 1
        and cost.low / result.lower_bound - 1 < gap.high
    )
    assert f"gap is estimated at {gap.mean:.2%}" in result.message


def test_a_risk_averse_run_describes_its_policy():
    result = nda.solve(
        hydrothermal(4, 6), sampling=True, risk=nda.CVaR(0.2, 0.5), max_iterations=20
    )
    own, paths = result.distribution, result.simulate(20_000)
    assert abs(own.mean - paths.estimate.mean) < 3 * paths.values.std() / own.paths**0.5
    assert own.tail_mean >= own.quantiles[0.95] >= own.quantiles[0.5] and own.tail_mean > own.mean
    assert result.objective is None and "not the nested risk" in result.message


def test_a_long_cycle_has_no_estimate_from_paths_that_were_cut_short():
    result = nda.solve(two_months(0.99999), time_limit=1)
    assert result.estimate is None and "cut short" in result.message


def test_a_horizon_and_given_paths_on_a_markov_cycle():
    nodes = {name: nda.Stage([price], lb=1) for name, price in (("wet", 1), ("dry", 8))}
    edges = [
        nda.Edge(None, "wet"),
        *(nda.Edge(a, b, 0.5, discount=0.5) for a in nodes for b in nodes),
    ]
    result = nda.solve(nda.Problem(nodes, edges), max_iterations=5)
    assert set(result.simulate(50, horizon=2).values.round(9)) == {1.5, 5}
    assert result.simulate(scenarios=[["wet", ("dry", 0), {"dry": 0}]]).values == close([7])
    with pytest.raises(nda.InputError, match="can only be at node 'wet'"):
        result.simulate(scenarios=[["dry"]])


def test_a_cycle_that_runs_dry_is_not_called_close():
    drain = nda.Stage([0, 1], [[-1, 1]], [-1], "==", ub=[0, 40], state_in=[0], state_out=[1])
    problem = nda.Problem.cycle([drain], discount=0.5, initial_state=[40])
    assert nda.solve(problem, max_iterations=200).status == "infeasible"
    assert nda.solve(problem, prove=True, max_iterations=20).upper_bound == math.inf


def test_eight_states_of_which_four_have_no_upper_bound():
    """Stores, and inflows that remember. With no inflow at all there is no way on."""
    rng, one, none = np.random.default_rng(0), np.eye(4), np.zeros((4, 4))
    stage = nda.Stage(
        np.r_[np.zeros(16), 1, 2, 3, 4],
        np.block([[-one, none, one, -one, -one], [none, -one / 2, none, one, none]]),
        [-5] * 4 + [0] * 4,
        ["<="] * 4 + ["=="] * 4,
        ub=[0] * 8 + [6] * 4 + [np.inf] * 8,
        state_in=range(8),
        state_out=range(8, 16),
    )
    shocks = [{4 + k: rng.uniform(-0.2, 3, 3) for k in range(4)} for _ in range(3)]
    nodes = [nda.Node(stage, [nda.Factor([1 / 3] * 3, b=own)]) for own in shocks]
    problem = nda.Problem.chain(nodes, initial_state=[2] * 4 + [6] * 4)
    assert_solved(nda.solve(problem, **PROVE), nda.solve_extensive(problem).objective)
