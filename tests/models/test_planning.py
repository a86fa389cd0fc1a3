import itertools

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion
from tests.models.rules import check_rules
from tests.models.small import Plain, small_case
from tests.support import SOLVERS, assert_solved, close

STRUCTURES = ["shared", "adaptive", "foresight"]


def assert_planned(result, optimum):
    assert_solved(result, optimum)
    assert check_rules(result) == close(optimum)
    assert sum(result.costs.values()) == close(optimum)


@pytest.mark.parametrize("method", ["auto", "extensive", "nested", "master"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_garver(solver, method):
    if (solver, method) == ("cbc", "master"):
        pytest.skip("minutes of CBC masters; HiGHS covers the method")
    result = gtcep.solve("garver", solver=solver, method=method, gap=1e-6)
    assert_planned(result, 110)
    assert [(row["asset"], row["new_units"]) for row in result.plan] == [("3-5", 1), ("4-6", 3)]


@pytest.mark.parametrize(
    ("structure", "optimum"), list(zip(STRUCTURES, [2958.901565, 2897.494342, 2846.011802]))
)
@pytest.mark.sweep(1)
def test_ieee6_mini_reaches_its_reference_optimum(structure, optimum):
    assert_planned(gtcep.solve("ieee6-mini", structure=structure, gap=1e-6), optimum)


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_against_the_model_written_plainly(seed, extras):
    case = small_case(seed, extras=extras)
    assert_planned(gtcep.solve(case, gap=1e-7), Plain(case).optimum())


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("method", ["priced", "nested", "master"])
def test_every_method_agrees_with_the_extensive_form(method, structure):
    case = small_case(5, extras=True)
    whole = gtcep.solve(case, structure=structure, method="extensive", gap=1e-7)
    assert check_rules(whole) == close(whole.objective)
    assert_planned(gtcep.solve(case, structure=structure, method=method, gap=1e-7), whole.objective)


@pytest.mark.parametrize("seed", range(3))
def test_every_relaxation_is_below_the_true_cost_at_every_plan(seed):
    expansion = as_expansion(System(small_case(seed, extras=True)), "shared")
    year, backend = expansion.periods[1], nda.get_backend("highs")
    plans = np.array(list(itertools.product(*(range(n + 1) for n in expansion.max_units))))
    states = expansion.state(
        plans[np.random.default_rng(seed).choice(len(plans), 12, replace=False)]
    )
    probes = [year.probe(state, backend) for state in states]

    def cost(stage, state):
        return nda.solve_extensive(nda.Problem.chain([stage], initial_state=state), gap=0).objective

    allowance = 0.02 * probes[0][0]
    fitted = year.relaxation([probes[0][1]], np.array([allowance]))
    assert cost(fitted, states[0]) >= probes[0][0] - allowance
    for state, (fine, _) in zip(states, probes):
        exact = sum(cost(year.block(k), state) for k in range(year.block_count))
        assert (
            max(cost(fitted, state), cost(year.relaxation([], []), state))
            <= fine + 1e-6
            <= exact + 2e-6
        )


def test_a_hard_reserve_is_held_or_named():
    case = small_case(0)
    case.reserve_shortfall_cost = None
    assert_planned(
        gtcep.solve(case, gap=1e-7), gtcep.solve(case, method="extensive", gap=1e-7).objective
    )
    case.reserve_fraction = 0.5
    case.demand[2031] *= 4
    result = gtcep.solve(case)
    assert result.status == "infeasible" and "reserve" in result.message and result.plan == []
    assert (
        "year 2031, scenario 's" in gtcep.evaluate(case, []).message
        or "year 2030" in gtcep.evaluate(case, []).message
    )


@pytest.mark.parametrize("method", ["priced", "nested", "master", "extensive"])
def test_a_single_bus_with_nothing_to_build(method):
    case = small_case(1, scenarios=1)
    case.buses, case.lines, case.renewables = {"a": 1.0}, {}, {}
    case.thermal = {"old": case.thermal["old"]}
    assert_planned(gtcep.solve(case, method=method, gap=1e-7), Plain(case).optimum())


def test_a_case_changed_in_python_is_checked_again():
    case = gtcep.load_case("garver")
    case.lines["3-5"].investment_musd = 25
    assert gtcep.solve(case).objective == close(115)
    case.thermal["G1"].bus = "9"
    with pytest.raises(
        nda.InputError, match=r"case.thermal\['G1'\], column bus: there is no bus '9'"
    ):
        gtcep.solve(case)


def test_workers_change_no_plan_and_runs_repeat():
    case = small_case(2, years=3)
    runs = [gtcep.solve(case, executor=nda.ProcessExecutor(2), gap=1e-7) for _ in range(2)]
    assert_planned(runs[0], gtcep.solve(case, gap=1e-7).objective)
    first, second = ([(h.lower_bound, h.upper_bound) for h in run.history] for run in runs)
    assert first == second


@pytest.mark.parametrize("structure", STRUCTURES)
def test_evaluating_the_best_plan_gives_the_optimum(structure):
    case = small_case(3, years=3)
    best = gtcep.solve(case, structure=structure, method="extensive", gap=1e-7)
    assert_planned(gtcep.evaluate(case, best.plan, structure=structure, gap=1e-7), best.objective)


def test_evaluating_under_other_scenarios():
    case, other = small_case(3), small_case(4, scenarios=3)
    result = gtcep.evaluate(
        case, [{"year": 2030, "asset": "bc", "new_units": 1}], scenarios=other, gap=1e-7
    )
    assert result.case.scenarios == other.scenarios and result.evaluated
    assert check_rules(result) == close(result.objective)


def test_a_plan_s_broken_rules_are_all_named(tmp_path):
    rows = (
        "2030,slow,1",
        "2030,bc,2",
        "2031,bc,1",
        "2031,quik,1",
        "2040,ab,1",
        "2031,ab,-1",
        "2031,ac,x",
    )
    (plan := tmp_path / "plan.csv").write_text("\n".join(["year,asset,new_units", *rows]))
    with pytest.raises(gtcep.FaultsError) as caught:
        gtcep.evaluate(small_case(0, extras=True), plan)
    words = {
        2: "earliest_year",
        4: "max_new is 2",
        5: "mean 'quick'",
        6: "outside",
        7: "never goes away",
        8: "a number",
    }
    assert [fault.line for fault in caught.value.faults] == list(words)
    assert all(words[fault.line] in fault.message for fault in caught.value.faults)


@pytest.mark.parametrize("cuts", ["I+3SB", "3SB+I"])
def test_the_papers_patterns_cut_on_relaxations_and_cost_on_blocks(cuts):
    case = small_case(1)
    optimum = gtcep.solve(case, method="extensive", gap=1e-8).objective
    early = gtcep.solve(case, cuts=cuts, max_iterations=2)
    assert early.lower_bound <= optimum + 1e-6 and "costing" in early.counters.by_family
    assert gtcep.evaluate(case, early.plan, gap=1e-8).objective <= early.objective + 1e-6
    assert_solved(gtcep.solve(case, cuts=cuts, gap=1e-7), optimum)


def test_priced_bounds_are_cuts_that_start_a_nested_run():
    case = small_case(1)
    optimum = gtcep.solve(case, method="extensive", gap=1e-8).objective
    priced = gtcep.solve(case, max_iterations=2)
    nu, pi = priced.cuts(0)
    assert len(nu) == len(pi) > 0
    whole = gtcep.compile_case(case)
    exact = nda.solve(whole, gap=1e-8)
    state = exact.first_stage[whole.nodes[0].stage.state_out]
    future = optimum - exact.decisions[0].cost[0]
    assert 0.5 * future < priced.future_cost(0, state) <= future + 1e-6
    nested = gtcep.solve(case, cuts="3SB+I", start=priced, gap=1e-7)
    assert nested.history[0].lower_bound >= priced.lower_bound - 1e-9
    assert_solved(nested, optimum)
