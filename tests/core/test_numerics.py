"""Numbers of very different sizes, and answers that are none. The optima are worked out by hand."""

import dataclasses
import typing

import numpy as np
import pytest

import nda
from nda import Factor, Node, Problem, Stage
from nda.models.textbook import air_conditioners, newsvendor
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.highs import HighsModel
from nda.solvers.protocol import Limits, Solution, SolveStatus
from tests import differential, differential_features
from tests.support import SOLVERS, assert_solved, close

INF = np.inf
WAYS = pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive])
ON_BOTH = pytest.mark.parametrize("solver", SOLVERS)


def then(first, last, **options):
    return Problem.chain([first, last], **options)


def fixed(value):
    return Stage([0], lb=value, ub=value, state_out=[0])


def shortage(penalty, unit=1.0):
    """Water for 100 of a demand of 120. Thermal power costs 2, then 5, so the optimum is 40."""

    def month(price):
        A, ub = [[-1, 1, unit, 0, 0], [0, 0, 1, 1, 1]], [0, 150 * unit, INF, 25, INF]
        c = [0, 0, 0, price, penalty]
        return Stage(c, A, [0, 60], ["<=", "=="], ub=ub, state_in=[0], state_out=[1])

    return Problem.chain([month(2), month(5)], initial_state=[100 * unit])


@ON_BOTH
@WAYS
@pytest.mark.parametrize("penalty", [1e3, 1e8, 1e9, 1e10])
def test_a_penalty_that_is_never_paid(penalty, solve, solver):
    assert_solved(solve(shortage(penalty), solver=solver, gap=1e-7), 40)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_results_come_back_in_the_users_units(unit):
    result = nda.solve(shortage(1e4, unit), gap=1e-8)
    assert result.objective == close(40) and result.first_stage[1] / unit == close(60)
    nu, pi = result.cuts(0)
    assert max(nu + pi @ [60 * unit]) == close(0) and result.future_cost(0, [60 * unit]) == close(0)
    assert 0 < max(nu + pi @ [50 * unit]) <= 50 + 1e-6


@ON_BOTH
@WAYS
@pytest.mark.parametrize("size", [1e6, 1e8])
def test_a_big_m_switch_cannot_be_nearly_off(size, solve, solver):
    A = [[-1, 1, 0], [0, 1, -size]]
    last = Stage(
        [0, 1, 30], A, 0, [">=", "<="], ub=[0, INF, 1], integrality=[0, 0, 1], state_in=[0]
    )
    assert_solved(solve(then(fixed(0.02), last), solver=solver), 30.02)


@ON_BOTH
@WAYS
@pytest.mark.parametrize("far", [1e12, 1e16, 1e18])
def test_far_bounds_that_stand_for_none(far, solve, solver):
    last = Stage([0, -3, 0.01], [[-1, 1, 0], [0, 1, 0]], [0, 70], ub=far, state_in=[0])
    assert_solved(solve(then(Stage([1], ub=far, state_out=[0]), last), solver=solver), -140)


def test_a_slack_cannot_earn_by_going_below_zero():
    last = Stage([0, 1, 1e8], [[3, -1, -1]], [4], ub=[0, 3, INF], state_in=[0])
    assert_solved(nda.solve(then(Stage([-5], ub=10, state_out=[0]), last)), -26 / 3)


@ON_BOTH
@WAYS
def test_an_entry_that_a_solver_would_drop(solve, solver):
    last = Stage([0, 1], [[1e-13, 1]], [5], ">=", state_in=[0])
    assert_solved(solve(then(fixed(3e13), last), solver=solver), 2)


def test_a_dive_is_checked_too():
    class Year:
        block_count, upkeep, allowed, price = 1, np.zeros(1), np.ones(1, bool), np.array([70.0])

        def block(self, index):
            A, kinds = [[0.5, 1, 0], [0, 1, -1e7]], [0, 0, 1]
            options = {"ub": [1, INF, 1], "integrality": kinds, "state_in": [0]}
            return Stage([0, 1, 500], A, [0.5, 0], [">=", "<="], **options)

        def relaxation(self, probes, allowances):
            return dataclasses.replace(self.block(0), integrality=0)

        def probe(self, state, backend):
            return 0.500025 * (1 - state[0]), np.zeros(0)

    expansion = nda.Expansion([1], [Year()], [(None, 0, 1.0)], identity="a switch")
    assert nda.solve_expansion(expansion).objective == close(70)


def test_a_rare_outcome_does_not_widen_the_gap_near_zero():
    last = Node(
        Stage([0, 1e6], [[1, 1]], [0], ">=", state_in=[0]),
        [Factor([1 - 1e-7, 1e-7], b={0: [0, 2]})],
    )
    assert_solved(nda.solve(then(Stage([0], ub=2, state_out=[0]), last)), 0)


def test_outcomes_that_were_not_tried_are_not_infeasible():
    middle = Node(
        Stage([0, 2], ub=30, state_in=[0], state_out=[1]), [Factor([0.5, 0.5], lb={1: [0, 12]})]
    )
    last = Node(
        Stage([0], [[1]], [0], ">=", state_in=[0]), [Factor([1 / 8] * 8, b={0: range(1, 9)})]
    )
    assert_solved(nda.solve(Problem.chain([fixed(0), middle, last])), 20)


def test_a_path_costs_the_same_alone_and_among_dead_ends():
    last = Node(
        Stage([0], [[1]], [0], ">=", state_in=[0]), [Factor([1 / 8] * 8, b={0: [4] * 6 + [0] * 2})]
    )
    result = nda.solve(then(Stage([1], ub=4, state_out=[0]), last), max_iterations=0)
    values = result.simulate(scenarios=[[0, k] for k in range(8)]).values
    assert values.tolist() == [INF] * 6 + [0, 0]


def test_a_simulation_hands_on_a_state_that_training_never_met():
    middle = Node(
        Stage([0, -1], ub=2, state_in=[0], state_out=[1]), [Factor([1, 0], ub={1: [2, 6]})]
    )
    result = nda.solve(Problem.chain([fixed(0), middle, Stage([0.5], state_in=[0])]))
    assert result.simulate(scenarios=[[0, 1, 0]]).values == close([-3])


@ON_BOTH
@WAYS
@pytest.mark.parametrize("integer", [0, 1])
def test_unbounded_is_called_unbounded(integer, solve, solver):
    first = Stage([1], integrality=integer, state_out=[0])
    last = Stage([0, -2], [[-1, 1]], [0], integrality=integer, state_in=[0])
    assert solve(then(first, last), solver=solver).status == "unbounded"


def test_a_stage_without_rows_in_the_extensive_form():
    alone = Node(Stage([0], ub=2), [Factor([0.25, 0.75], c={0: [-4, 1]})])
    assert_solved(nda.solve_extensive(Problem.chain([alone])), -2)


def test_cuts_with_binary_digits_can_start_a_run():
    cuts = nda.solve(air_conditioners(), cuts="L").cuts(0)
    assert_solved(nda.solve(air_conditioners(), cuts="L", start={0: cuts}), 62_500)


def test_a_risk_measure_that_is_a_tuple():
    class Worst(typing.NamedTuple):
        tail: float

        def reweigh(self, probabilities, costs):
            return nda.CVaR(self.tail, 1).reweigh(probabilities, costs)

    expected = nda.solve(newsvendor(), risk=nda.CVaR(0.5, 1)).objective
    assert nda.solve(newsvendor(), risk=Worst(0.5)).objective == close(expected)


def test_a_range_that_no_units_mend_is_named_once(warned):
    names = ["stock", "cheap", "dear"]
    last = Stage(
        [0, 1e-4, 1e12], [[1, 1, 1]], [2], ">=", ub=[0, 5, 5], state_in=[0], column_names=names
    )
    nda.solve(then(fixed(1), last))
    assert ["'dear' in stage 1" in text for text in warned()] == [True]


@pytest.mark.parametrize("lie", ["duals", "plan", "value"])
def test_a_solver_that_errs_proves_nothing_false(lie):
    class Careless(HighsModel):
        def solve(self, limits, **options):
            found = super().solve(limits, **options)
            if found.row_duals is not None:
                found.row_duals = found.row_duals * (1.3 if lie == "duals" else 1)
                found.x = found.x * (0.9 if lie == "plan" else 1)
                found.objective = found.bound = found.objective + 7 * (lie == "value")
            return found

    result = nda.solve(shortage(1e3), solver=Careless, max_iterations=30)
    assert result.lower_bound - 1e-6 <= 40 <= result.upper_bound + 1e-6
    assert result.status == "optimal" if lie == "value" else result.gap >= 0
    assert lie != "plan" or (result.status == "stalled" and "stage 0" in result.message)


def test_a_slightly_wrong_answer_is_polished_before_the_program_is_loaded_again():
    class Loose(HighsModel):
        loaded = 0

        def __init__(self, program):
            super().__init__(program)
            Loose.loaded += 1

        def solve(self, limits, **options):
            error = 0 if self._is_polishing else 1e-5
            found = super().solve(limits, **options)
            return dataclasses.replace(found, x=found.x * (1 - error))

    # The rows meet at (8/5, 6/5).
    program = Stage([1, 1], [[1, 2], [3, 1]], [4, 6], ">=").program()
    model = CheckedModel(Loose, program)
    for _ in range(2):
        found = model.solve(Limits())
        assert [found.bound, *found.x] == pytest.approx([2.8, 1.6, 1.2], abs=1e-9)
    assert Loose.loaded == 1


def test_a_state_that_is_feasible_within_tolerance_is_solved_though_a_solver_refuses_it():
    class Strict(HighsModel):
        """Like a presolve with no tolerance, on programs that have costs."""

        def __init__(self, program):
            super().__init__(program)
            self.is_strict = program.A.shape == (2, 2) and program.c.any()

        def solve(self, limits, *, attempt=0, **options):
            if self.is_strict and not attempt:
                return Solution(SolveStatus.INFEASIBLE)
            return super().solve(limits, attempt=attempt, **options)

    last = Stage([0, 7], [[1, 0], [-1, 1]], [1, 2], ["<=", ">="], state_in=[0])
    result = nda.solve(then(fixed(1 + 2e-8), last), solver=Strict)
    assert result.status == "optimal" and result.objective == close(21)


# The barrier, and twice cells, on far bounds; and a column that only a big-M row holds.
# Linear cuts cannot close these gaps, so only their bounds are checked.
OPEN = dict.fromkeys((30, 45, 50, 55, 75), ("open", "open"))
RARE = {
    30592: ("barrier", "highs"),
    587: ("auto", "highs"),
    915: ("C", "highs"),
    2071: ("C", "highs"),
}


@pytest.mark.parametrize("seed", [*range(0, 12 * len(differential.METHODS), 5), *RARE])
def test_random_problems_as_given_and_in_harmful_units(seed):
    assert differential.trial(seed, RARE.get(seed)) == OPEN.get(seed, ("solved", "solved"))


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.sweep(6)
def test_features_by_difference(seed):
    is_sampled = differential_features.FEATURES[seed % 6].__name__ in ("custom_risk", "cycle")
    assert differential_features.trial(seed) in ("solved", "open")[: 1 + is_sampled]


def test_the_reference_outlasts_a_false_optimum_of_its_own_solver():
    instance = differential.Instance(21873)  # without presolve, SciPy stops at -6.139
    assert instance.optimum() == pytest.approx(-45.9175)
    assert differential.verdict(instance, instance.optimum(), "L", "cbc") == "solved"
