"""Problems without guessed bounds, without an optimum, and with a solver that fails."""

from dataclasses import replace

import numpy as np
import pytest

import nda
from nda import Factor, Node, Problem, Stage
from nda.models.textbook import air_conditioners, hydrothermal, newsvendor
from tests.support import SOLVERS, RandomProgram, assert_solved, close

INF = np.inf
both_solvers = pytest.mark.parametrize("solver", SOLVERS)


def carry(**options):
    return Stage([0], state_in=[0], state_out=[0], **options)


@both_solvers
@pytest.mark.parametrize("target", [-7, 3e6])
def test_free_states_and_a_first_stage_that_starts_unbounded(target, solver):
    first = Stage([-1], lb=-INF, state_out=[0])
    last = Stage([0, 3], [[-1, 1], [1, 1]], [-target, target], ">=", lb=-INF, state_in=[0])
    assert_solved(
        nda.solve(Problem.chain([first, carry(), last]), solver=solver, gap=1e-8), -target
    )


@both_solvers
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("integer", [0, 1])
def test_unbounded_along_a_state_or_within_a_stage(solver, maximize, integer):
    sign = -1 if maximize else 1
    buy = Stage([sign], integrality=integer, state_out=[0])
    sell = Stage([0, -2 * sign], [[-1, 1]], [0], integrality=integer, state_in=[0])
    free_lunch = Stage([0, -sign], integrality=integer, state_in=[0])
    for last in (sell, free_lunch):
        problem = Problem.chain([buy, carry(), last], maximize=maximize)
        for result in (
            nda.solve(problem, solver=solver),
            nda.solve_extensive(problem, solver=solver),
        ):
            assert result.status == "unbounded"
            assert result.lower_bound == result.upper_bound == -sign * INF


@both_solvers
def test_a_ray_in_one_outcome_does_not_hide_infeasibility_in_another(solver):
    ray, wall = Stage([0, -1], state_in=[0]), Stage([0], [[1]], [2], ">=", state_in=[0])
    problem = Problem.chain([Stage([1], ub=1, state_out=[0]), [(0.5, ray), (0.5, wall)]])
    assert nda.solve(problem, solver=solver).status == "infeasible"


@both_solvers
def test_infeasibility_names_stage_outcome_and_rows(solver):
    rows = ["harmless", "capacity", "demand"]
    last = Stage(
        [0, 1],
        [[0, 1], [-1, 1], [0, 1]],
        [99, 0, 1],
        ["<=", "<=", ">="],
        state_in=[0],
        name="winter",
        row_names=rows,
    )
    winter = Node(last, [Factor([0.5, 0.3, 0.2], b={2: [1, 2, 9]})])
    result = nda.solve(
        Problem.chain([Stage([1], ub=5, state_out=[0]), carry(), winter]), solver=solver
    )
    assert result.status == "infeasible"
    assert "stage 'winter', outcome 2, rows capacity, demand" in result.message


@both_solvers
def test_no_good_cuts_where_only_integrality_is_at_fault(solver):
    first = Stage([-1, -2, -4], ub=1, integrality=1, state_out=[0, 1, 2])
    parity = Stage([0, 0, 0, 0], [[1, 1, 1, -2]], [0], "==", integrality=1, state_in=[0, 1, 2])
    assert_solved(nda.solve(Problem.chain([first, parity]), solver=solver), -6)


def test_what_has_probability_zero_need_not_be_feasible():
    last = Node(Stage([0], [[1]], [1], ">=", state_in=[0]), [Factor([1, 0], b={0: [1, 9]})])
    problem = Problem.chain([Stage([1], ub=5, state_out=[0]), last])
    assert nda.solve(problem).objective == nda.solve_extensive(problem).objective == 1


def test_an_optimum_of_zero():
    problem = Problem.chain(
        [
            Stage([1], ub=1, state_out=[0], offset=-0.3),
            Stage([0, 3], [[1, 1]], [0.3], ">=", state_in=[0]),
        ]
    )
    assert_solved(nda.solve(problem), 0)


def test_a_given_bound_is_used_or_disproved():
    assert (
        nda.solve(newsvendor(), future_bound=1000, max_iterations=1, cuts="B").upper_bound <= 1000
    )
    assert_solved(nda.solve(newsvendor(), future_bound=1000, gap=1e-8), 350 / 3)
    with pytest.raises(nda.InputError, match=r"future_bound=1e\+06 is not valid"):
        nda.solve(air_conditioners(), future_bound=1e6)


def test_invalid_given_cuts_are_noticed():
    with pytest.raises(nda.SolverError, match="not valid"):
        nda.solve(air_conditioners(), start={0: ([1e6], [[0]])})


def test_bad_scaling_warns_once(warned):
    wide = Stage([1e-7, 1e7], [[1, 1]], [1], ">=")
    assert nda.solve(Problem.chain([wide, wide])).objective == pytest.approx(2e-7)
    assert ["badly scaled" in text for text in warned()] == [True]


def flaky(fails):
    """A back end that fails whenever `fails(attempt)` says so."""

    class Flaky(nda.get_backend("highs")):
        def solve(self, limits, *, attempt=0, **options):
            if fails(attempt):
                return nda.Solution(nda.SolveStatus.FAILED)
            return super().solve(limits, attempt=attempt, **options)

    return Flaky


def test_failed_solves_are_retried():
    program = RandomProgram(0)
    solver = flaky(lambda attempt: attempt < 3)
    assert_solved(nda.solve(program.problem(), solver=solver, gap=1e-8), program.optimum())


def test_a_lasting_failure_keeps_the_work_and_the_subproblem(tmp_path):
    seen, program = [], RandomProgram(0, states=3)
    solver = flaky(lambda _: len(seen) >= 1)
    with pytest.raises(nda.SolverError, match=r"failed on stage \d") as caught:
        nda.solve(
            program.problem(),
            cuts="I",
            solver=solver,
            callback=seen.append,
            checkpoint=tmp_path / "run",
        )
    error = caught.value
    assert error.result.status == "failed" and error.result.objective == seen[-1].upper_bound
    assert len(error.result.cuts(0)[0]) > 0
    nda.write_mps(error.stage, tmp_path / "failed.mps")
    assert (tmp_path / "failed.mps").read_text().endswith("ENDATA\n")
    assert_solved(nda.solve(program.problem(), start=error.result, gap=1e-8), program.optimum())
    assert_solved(
        nda.solve(program.problem(), checkpoint=tmp_path / "run", gap=1e-8), program.optimum()
    )


def test_continuous_states_that_equations_make_whole_count_as_integer():
    nodes = {}
    for name, node in air_conditioners().nodes.items():
        nodes[name] = Node(replace(node.stage, integrality=[0, 0, 1, 1]), node.factors)
    assert_solved(nda.solve(air_conditioners().with_nodes(nodes), cuts="L", gap=1e-8), 62_500)


def test_a_huge_product_of_outcomes_is_sampled_and_labelled():
    count = 60  # newsvendors, each with two demands: order 10, for a profit of 4 each
    order = Stage([-1] * count, state_out=range(count))
    A = np.block([[-np.eye(count), np.eye(count)], [np.zeros((count, count)), np.eye(count)]])
    sell = Stage([0] * count + [1.4] * count, A, 0, state_in=range(count))
    demands = [Factor([0.5, 0.5], b={count + k: [10, 30]}) for k in range(count)]
    problem = Problem.chain([order, Node(sell, demands)], maximize=True)
    result = nda.solve(problem, sampling=nda.Sampling(outcomes=20, simulations=50))
    assert result.status == "sampled" and result.lower_bound == -INF
    assert result.upper_bound == close(8 * count)  # the mean-value problem
    assert result.sample_bound == close(4 * count, 1e-3) and result.objective == close(
        4 * count, 1e-3
    )
    with pytest.raises(nda.InputError, match="allow sampling"):
        nda.solve(problem, sampling=False)


def test_a_sampled_run_says_when_the_clock_left_it_without_an_estimate():
    result = nda.solve(hydrothermal(5, 3), sampling=True, time_limit=0)
    assert result.status == "time_limit" and result.estimate is None and result.objective is None
    assert "no time was left to simulate" in result.message
    finished = nda.solve(hydrothermal(5, 3), sampling=True, max_iterations=2)
    assert finished.message.endswith("; the objective is a statistical estimate")
