import pytest

import nda
from nda.models.textbook import air_conditioners, newsvendor
from tests import known
from tests.support import SOLVERS, assert_solved, close

pytestmark = pytest.mark.parametrize("solver", SOLVERS)
OPTIMA = {
    "air conditioners": (air_conditioners, 62_500),
    "seats": (known.seats, 9),
    "knapsacks 2": (lambda: known.knapsacks(2), -57),
    "knapsacks 3": (lambda: known.knapsacks(3), -59 - 1 / 3),
    "knapsacks 6": (lambda: known.knapsacks(6), -61 - 2 / 9),
    "generators": (known.generators, 2_079_457.11),
    "feasibility cuts": (known.needs_feasibility_cuts, 30.94),
    "newsvendor": (newsvendor, 2.5 * (60 + 100 + 100) / 3 - 100),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_published_optimum(name, solver):
    make, optimum = OPTIMA[name]
    assert_solved(nda.solve(make(), solver=solver, gap=1e-7), optimum)


@pytest.mark.parametrize("name", [name for name in OPTIMA if name != "generators"])
def test_extensive_form(name, solver):
    make, optimum = OPTIMA[name]
    assert_solved(nda.solve_extensive(make(), solver=solver, gap=1e-7), optimum)


@pytest.mark.parametrize("cuts", ["I", "L", "3SB+I"])
def test_integer_states_are_expanded_and_come_back_whole(cuts, solver):
    result = nda.solve(known.knapsacks(2), solver=solver, cuts=cuts, gap=1e-7)
    assert_solved(result, -57)
    assert result.first_stage.tolist() == [0, 2]
    assert result.decisions[1].x.shape == (4, 6)
    assert result.future_cost(0, [0, 2]) == close(-49)


@pytest.mark.sweep(1)
def test_continuous_state(solver):
    assert_solved(nda.solve(known.continuous_state(), solver=solver, gap=1e-7), -2.8)
    plain = nda.solve(known.continuous_state(), solver=solver, cuts="L")
    assert plain.lower_bound <= -2.8 + 1e-6 and plain.upper_bound >= -2.8 - 1e-6
    assert plain.status == "stalled" and "precision" in plain.message
    expanded = nda.solve(
        known.continuous_state(), solver=solver, precision=1 / 15
    )  # x = (32, 14) / 15
    assert_solved(expanded, -2.8)
    assert expanded.precision == 1 / 15 and "approximation" in expanded.message


def test_a_gap_that_no_linear_cut_closes_is_a_stall(solver):
    assert_solved(nda.solve(known.no_linear_cut(), solver=solver), 1)
    result = nda.solve(known.no_linear_cut(), solver=solver, cuts="L")
    assert result.status == "stalled" and "a pattern with C" in result.message
    assert result.lower_bound == close(1 / 3, 1e-4)
    assert result.upper_bound == close(1)
