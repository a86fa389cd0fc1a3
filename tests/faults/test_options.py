"""Options and plug-ins that must not be ignored, and runs that must not be continued."""

import math

import numpy as np
import pytest

import nda
from nda.models import gtcep
from tests.support import refusal


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-6)


def stock_problem(demands=(1, 9), chances=(0.8, 0.2)):
    """Buy at 1, and then pay 3 for each unit short. By default it costs 5.8, and 9 at worst."""
    buy = nda.Stage([1], ub=10, state_out=[0])
    use = nda.Stage([0, 3], [[1, 1]], [0], ">=", state_in=[0])
    return nda.Problem.chain([buy, nda.Node(use, [nda.Factor(chances, b={0: demands})])])


def even_demands(count):
    return stock_problem(np.linspace(0, 10, count), np.full(count, 1 / count))


class Year:
    """Up to two units of size 2, and a shortfall that costs 3 a unit."""

    block_count, upkeep, allowed = 1, np.zeros(2), np.ones(2, bool)

    def __init__(self, price, demand):
        self.price, self.demand = np.full(2, float(price)), demand

    def block(self, index):
        return nda.Stage([0, 0, 3], [[2, 2, 1]], [self.demand], ">=", state_in=[0, 1])

    def relaxation(self, probes, allowances):
        return self.block(0)

    def probe(self, state, backend):
        return 3 * max(self.demand - 2 * state.sum(), 0), np.zeros(0)


def worst_share(tail):
    """A risk measure whose setting is captured, and is no attribute."""

    class Measure:
        def reweigh(self, probabilities, costs):
            return nda.CVaR(tail).reweigh(probabilities, costs)

    return Measure()


@pytest.mark.parametrize("through", ["start", "checkpoint"])
def test_a_run_under_another_captured_risk_setting_is_not_continued(through, tmp_path):
    problem, path = stock_problem(), tmp_path / "run.checkpoint"
    averse = nda.solve(problem, risk=worst_share(0.1), checkpoint=path)
    assert averse.objective == close(9)
    assert nda.solve(problem, risk=worst_share(1.0)).objective == close(5.8)
    earlier = {through: averse if through == "start" else path}
    with refusal("risk|another problem"):
        nda.solve(problem, risk=worst_share(1.0), **earlier)


def test_a_subclass_of_benders_has_its_own_cut_called():
    calls = []

    class Counting(nda.Benders):
        name = "counting"

        def cut(self, node, state):
            calls.append(state)
            return super().cut(node, state)

    assert nda.solve(stock_problem(), cuts=Counting()).objective == close(5.8)
    assert calls


def test_cost_expansion_does_not_truncate_a_nearly_whole_plan():
    years = [Year(5, 2), Year(4, 4)]
    expansion = nda.Expansion([2], years, [(None, 0, 1.0), (0, 1, 1.0)], identity="two years")
    assert nda.cost_expansion(expansion, [[1], [2]]).objective == close(9)
    assert (nda.cost_expansion(expansion, [[0.9999999], [2]]).objective) == (close(9))


def test_cost_expansion_does_not_ignore_the_risk_measure():
    years = [Year(5, 0), Year(4, 0), Year(4, 4)]
    tree = [(None, 0, 1.0), (0, 1, 0.5), (0, 2, 0.5)]
    expansion, nothing = nda.Expansion([2], years, tree, identity="a fork"), [[0], [0], [0]]
    assert nda.cost_expansion(expansion, nothing).objective == close(6)
    with refusal("risk"):
        nda.cost_expansion(expansion, nothing, risk=nda.CVaR(0.5))


def test_a_stepped_run_saves_its_end(tmp_path):
    problem, path = even_demands(9), tmp_path / "run.checkpoint"
    with nda.Run(problem, checkpoint=path) as run:
        while run.step() is not None:
            pass
        ended = run.result()
    assert ended.status == "optimal" and ended.iterations > 1
    saved = nda.solve(problem, checkpoint=path, max_iterations=0)
    assert (saved.iterations, saved.lower_bound) == (ended.iterations, close(ended.lower_bound))


def test_evaluate_on_a_cycle_fixes_only_the_first_turn():
    # Each turn must spend at least 1, and weighs half as much as the one before.
    turn = nda.Stage([0, 0, 1], [[0, 0, 1]], [1], ">=", ub=[1, 1, 5], state_in=[0], state_out=[1])
    problem = nda.Problem.cycle([turn], discount=0.5, initial_state=[0])
    options = {"max_iterations": 50, "sampling": nda.Sampling(simulations=20)}
    assert nda.solve(problem, **options).lower_bound == pytest.approx(2, rel=0.01)
    assert (nda.evaluate(problem, {2: 3}, **options).lower_bound) == (pytest.approx(4, rel=0.01))


def test_strategy_switches_reach_the_first_guess():
    sweeps = []

    class Watched(nda.get_backend("highs")):
        def rhs_response(self, *args, **kwargs):  # what a sweep asks of a back end
            sweeps.append(1)
            return super().rhs_response(*args, **kwargs)

    def count(**switches):
        sweeps.clear()
        result = nda.solve(even_demands(1200), solver=Watched, strategy=nda.Strategy(**switches))
        assert result.status == "optimal"
        return len(sweeps)

    assert count() > 0
    assert count(first_guess=False, basis_sweep=False) == 0
    assert count(basis_sweep=False) == 0


def test_a_family_is_as_exact_under_another_name():

    class Renamed(nda.IntegerOptimality):
        name = "mine"

    # Buy up to 3 whole units at 1. What is short of 3 comes in packs of 2, at 1.5 each.
    buy = nda.Stage([1], ub=3, integrality=1, state_out=[0])
    use = nda.Stage([0, 1.5], [[1, 2]], [3], ">=", ub=9, integrality=1, state_in=[0])
    problem = nda.Problem.chain([buy, use])
    for family in (nda.IntegerOptimality(), Renamed()):
        result = nda.solve(problem, cuts=family, max_iterations=50)
        assert (family.name, result.status, result.objective) == (
            family.name,
            "optimal",
            close(2.5),
        )


def test_a_future_bound_of_minus_infinity_is_no_bound():
    assert (nda.solve(stock_problem(), future_bound=-math.inf, time_limit=10).objective) == (
        close(5.8)
    )


def test_equal_sampling_settings_give_the_same_run():
    first = nda.Stage([1], ub=10, state_out=[0])
    month = nda.Stage([0, 0.1, 3], [[1, -1, 1]], [0], ">=", ub=10, state_in=[0], state_out=[1])
    random = nda.Node(month, [nda.Factor([0.5, 0.5], b={0: [1, 3]})])
    problem = nda.Problem.chain([first, *[random] * 4])

    def bounds(sampling):
        result = nda.solve(problem, sampling=sampling, max_iterations=3)
        return [(line.lower_bound, line.cuts_added) for line in result.history]

    unsaid, one = nda.Sampling(), nda.Sampling(paths=1)
    assert unsaid != one and bounds(unsaid) != bounds(one)
    assert unsaid == nda.Sampling(paths=None) and bounds(unsaid) == bounds(nda.Sampling(paths=None))


def test_a_speed_switch_does_not_change_the_planners_method():

    def kinds(**options):
        return {line.family for line in gtcep.solve("garver", max_iterations=1, **options).history}

    priced = kinds(method="priced")
    assert kinds() == priced != kinds(method="nested")
    with refusal("strategy|cache"):
        (kinds(strategy=nda.Strategy(cache=False)))
