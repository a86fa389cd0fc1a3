"""`auto` shares its time with the extensive form, and a simulation follows whichever plan was found."""

import itertools
import sys

import numpy as np
import psutil
import pytest

import nda
from nda.core.auto import tuning
from nda.solvers.checks.whole import solve_reporting
from tests import known
from tests.support import SOLVERS, RandomProgram, assert_solved, close, random_lp

ALONE = nda.Strategy(extensive=False)


def capacities(outcomes=12, seed=0, fixed_cost=0.0):
    """Three capacities, each of which earns 3 if its job fits; and the optimum. Cuts close it slowly."""
    rng, one = np.random.default_rng(seed), np.eye(3)
    prices, sizes = rng.uniform(1, 2, 3), rng.uniform(0.5, 1.5, (outcomes, 3))
    kinds, costs = np.repeat([0, 1], 3), np.append(prices, [fixed_cost] * 3)
    first = nda.Stage(
        costs, np.c_[one, -2 * one], 0, ub=2 - kinds, integrality=kinds, state_out=range(3)
    )
    job = nda.Stage(-3 * kinds, np.c_[-one, one], 0, ub=1, integrality=kinds, state_in=range(3))
    needs = nda.Factor([1 / outcomes] * outcomes, A={(k, 3 + k): sizes[:, k] for k in range(3)})
    totals = fixed_cost + prices * sizes - 3 * (sizes <= sizes[:, None]).mean(axis=1)
    return nda.Problem.chain([first, nda.Node(job, [needs])]), totals.min(axis=0, initial=0).sum()


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(tuning, "HEAD_START", 0.0)


def families(result):
    return {line.family for line in result.history}


def every_path(problem):
    """All scenarios of a chain with one factor a stage, and their probabilities."""
    chances = [(node.outcomes.probabilities or [[1.0]])[0] for node in problem.nodes.values()]
    paths = list(itertools.product(*(range(len(own)) for own in chances)))
    return paths, [np.prod([own[k] for own, k in zip(chances, path)]) for path in paths]


def assert_follows_its_plan(result):
    paths, chances = every_path(result.problem)
    found = result.simulate(scenarios=paths, duals=True)
    assert found.values @ chances == close(result.objective)
    for name, own in result.decisions.items():
        assert {tuple(x) for x in found.decisions[name].x.round(6)} == {
            tuple(x) for x in own.x.round(6)
        }


@pytest.mark.parametrize(("solver", "workers"), [*((name, 1) for name in SOLVERS), ("highs", 2)])
def test_the_extensive_form_finishes_what_cuts_do_slowly(solver, workers, at_once):
    (problem, optimum), children = capacities(), psutil.Process().children()
    result = nda.solve(problem, gap=1e-7, solver=solver, workers=workers)
    assert_solved(result, optimum)
    assert result.history[-1].family == "extensive" and len(families(result)) > 1
    assert set(psutil.Process().children()) <= set(children)
    assert_follows_its_plan(result)


def test_a_stepped_run_hands_out_every_line(at_once):
    with nda.Run(capacities()[0], gap=1e-7) as run:
        assert list(iter(run.step, None)) == run.result().history


@pytest.mark.parametrize(
    "options", [{"cuts": "C"}, {"sampling": True}, {"strategy": ALONE}, {"risk": nda.CVaR(0.5)}]
)
def test_a_run_gets_what_it_asks_for(options, at_once):
    problem = capacities(40)[0]
    result = nda.solve(problem, time_limit=1.5, **options)
    assert "extensive" not in families(result) | set(result.counters.by_family)


def test_a_back_end_that_stays_in_this_process_takes_over_at_the_end(at_once, monkeypatch):
    class Local(nda.get_backend("highs")):
        pass

    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    monkeypatch.setattr(tuning, "LAST_PATIENCE", (0.9, 0.5))
    problem, optimum = capacities()
    assert_solved(result := nda.solve(problem, gap=1e-7, solver=Local), optimum)
    assert result.history[-1].family == "extensive"


@pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive])
@pytest.mark.parametrize("seed", range(6))
def test_a_simulation_follows_the_plan(solve, seed, tmp_path):
    problem = random_lp(seed) if seed % 2 else RandomProgram(seed, top=2).problem()
    solve(problem, gap=0.2 * (seed < 3)).save(tmp_path / "result.nda")
    assert_follows_its_plan(nda.load_result(tmp_path / "result.nda"))


def test_a_plan_that_ties_with_a_bad_one_under_the_cuts():
    first = nda.Stage([0], ub=1, state_out=[0], offset=1)
    store = nda.Stage([0, 0], ub=[0, 10], state_in=[0], state_out=[1])
    miss = nda.Stage([0, 1], [[-1, 1], [1, 1]], [-5, 5], ">=", state_in=[0])
    assert nda.solve(nda.Problem.chain([first, store, miss])).simulate(1).values == close([1])


def test_a_plan_on_a_lattice():
    result = nda.solve_extensive(known.battery(4, 3))
    estimate = result.simulate(4000).estimate
    assert (
        estimate.low <= result.objective == close(known.battery_optimum(4, 3))
        and result.objective <= estimate.high
    )


def test_the_extensive_form_has_no_policy_for_other_data():
    with pytest.raises(nda.NdaError, match="no cuts"):
        nda.solve_extensive(random_lp(1)).simulate(problem=random_lp(2))


@pytest.mark.parametrize("seed", range(3))
def test_dual_decomposition_reaches_the_bound_of_the_scenarios_convex_hulls(seed):
    problem, optimum = capacities(6, seed, fixed_cost=0.3)
    prices, [sizes] = problem.nodes[0].stage.c[:3], problem.nodes[1].outcomes.tables
    hulls = 0.3 + prices * sizes - 3 * np.minimum(sizes[:, None] / sizes, 1).mean(axis=1)
    dual = nda.solve(problem, cuts="D", max_iterations=12)
    assert dual.lower_bound == close(hulls.min(axis=0, initial=0).sum(), 1e-2)
    assert dual.lower_bound - 1e-7 <= optimum <= dual.upper_bound + 1e-7
    nu, pi = dual.cuts(0)
    for x in np.random.default_rng(0).uniform(0, 2, (5, 3)):
        plan = nda.evaluate(problem, [*x, 1, 1, 1])
        assert (nu + pi @ x).max() <= plan.objective - plan.decisions[0].cost[0] + 1e-7


@pytest.mark.parametrize("on", [True, False])
def test_auto_starts_on_dual_decomposition(on):
    problem, optimum = capacities(4)
    result = nda.solve(problem, strategy=nda.Strategy(dual_decomposition=on), max_iterations=25)
    assert ("D" in families(result)) == on
    assert result.lower_bound - 1e-7 <= optimum <= result.upper_bound + 1e-7


def test_dual_decomposition_elsewhere_is_lagrangian():
    program = RandomProgram(1)
    assert nda.solve(program.problem(), cuts="D", gap=1e-7).lower_bound == close(program.optimum())


def test_the_extensive_form_reports_its_bound_before_it_ends():
    program, news = nda.extensive_form(capacities()[0]).program(), []
    found, _ = solve_reporting(news.append, nda.get_backend("highs"), program, nda.Limits())
    bounds = [each.bound for each, _ in news if each.bound > -np.inf]
    assert bounds and max(bounds) <= found.objective + 1e-6
