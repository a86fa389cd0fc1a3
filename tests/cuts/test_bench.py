"""Cuts with kinks, the check for false cuts, comparisons, and the library."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest

import nda
from nda.models import library
from nda.report import plot_profile
from tests import known
from tests.support import close

SMALL = {
    "control": library.control(3, 2),
    "knapsacks": library.knapsacks(3, 2, items=3),
    "lots": library.lot_sizing(2, 2, products=2),
}


@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_relu_cuts_prove_what_no_linear_cut_can(solver):
    result = nda.solve(known.no_linear_cut(), cuts="R", solver=solver)
    assert result.status == "optimal" and result.objective == close(1, 1e-4)
    assert nda.solve(known.no_linear_cut(), cuts="N", solver=solver).lower_bound == close(
        1 / 3, 1e-3
    )


def test_kinks_go_through_workers_checkpoints_and_results(tmp_path):
    problem, optimum = library.control(3, 3, seed=1), library.control_optimum(3, 3, seed=1)
    nda.solve(problem, cuts="R", max_iterations=2, checkpoint=tmp_path / "run")
    result = nda.solve(
        problem, cuts="R", checkpoint=tmp_path / "run", executor=nda.ProcessExecutor(2)
    )
    assert result.status == "optimal" and result.objective == close(optimum, 1e-4)
    nu, pi, bend, at = result.kinked_cuts(0)
    for state in np.linspace(-1, 4, 11):
        assert (nu + pi @ [state] + (bend * abs(state - at))[:, 0]).max() <= result.future_cost(
            0, [state]
        ) + 1e-6


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("family", ["B", "SB", "I", "L", "C", "D", "R", "N"])
def test_no_built_in_family_has_a_fault(family, name):
    assert nda.check_cuts(SMALL[name], family, iterations=2, states=3) == []


@dataclass
class Hopeful:
    """The LP's slope through the MIP's value, which is a classical mistake."""

    name = "hopeful"

    def cut(self, node, state):
        slope = node.solve(state, relax=True).vector
        return nda.Cut(node.solve(state).bound - slope @ state, slope)


def test_a_false_cut_is_found_with_its_place_and_its_excess():
    [fault, *_] = nda.check_cuts(known.no_linear_cut(), Hopeful(), states=20)

    def value(x):
        return max(1 - abs(x), 0)

    assert fault.node == 1 and fault.excess > 0.1
    assert fault.excess == close(value(fault.trial[0]) - value(fault.state[0]))


def test_several_cuts_and_what_a_subproblem_tells():
    seen = []

    class Both:
        name, exact_at = "both", "binary"

        def cut(self, node, state):
            seen.append((node.iteration, node.probability, node.estimate, node.solve(state).bound))
            return [nda.Benders().cut(node, state), nda.IntegerOptimality().cut(node, state)]

    problem = library.knapsacks(2, 4, items=4)
    result = nda.solve(problem, cuts=nda.Pattern(["B", Both()]), gap=1e-8)
    assert result.status == "optimal" and result.objective == close(
        nda.solve_extensive(problem).objective
    )
    assert seen[0][0] == 2
    assert all(
        chance == 0.25 and 0 <= estimate <= value + 1e-6 for _, chance, estimate, value in seen
    )


@pytest.mark.parametrize("module", [nda.cuts.relu, nda.cuts.normalised])
def test_the_new_families_need_nothing_of_the_engine(module):
    assert "nda.core" not in inspect.getsource(module)


class Failing:
    name = "failing"

    def cut(self, node, state):
        raise ZeroDivisionError("oops")


def test_a_comparison_survives_a_failure_resumes_and_is_drawn(tmp_path, monkeypatch):
    problems, settings = (
        {"news": nda.models.textbook.newsvendor()},
        {"B": {"cuts": "B"}, "bad": {"cuts": Failing()}},
    )
    runs = nda.compare(problems, settings, time_limit=20, store=tmp_path / "runs.json")
    table = runs.table()
    assert table["label"] == ["extensive form", "B", "bad"] and all(table["agrees"])
    assert table["status"] == ["optimal", "optimal", "failed"] and "oops" in table["message"][2]
    monkeypatch.setattr("nda.bench.comparing.Background", None)
    again = nda.compare(problems, {"B": {"cuts": "B"}}, time_limit=20, store=tmp_path / "runs.json")
    assert again.trials == runs.trials[:2]
    assert [line.get_ydata()[-1] for line in plot_profile(runs).lines] == [1, 1, 0]


def test_bounds_that_contradict_each_other_are_flagged():
    runs = nda.Comparison(
        [
            nda.Trial("p", "a", "optimal", 2, 2),
            nda.Trial("p", "b", "stalled", 0, 1),
            nda.Trial("q", "a", "optimal", 9, 9),
        ]
    )
    assert runs.table()["agrees"] == [False, False, True]


@pytest.mark.parametrize("seed", range(3))
def test_the_known_optima_of_the_library(seed):
    for name, sizes in (("control", (3, 3)), ("battery", (5, 3))):
        found = nda.solve_extensive(getattr(library, name)(*sizes, seed=seed), gap=1e-9)
        assert found.objective == close(getattr(library, f"{name}_optimum")(*sizes, seed=seed))


@pytest.mark.parametrize(
    "problem",
    [
        library.server_location(3, 6, 4),
        library.capacity_acquisition(2, 2, 2, 3),
        library.hydro_cascade(3, 3),
    ],
)
def test_the_other_problems_of_the_library(problem):
    assert nda.solve(problem).objective == close(nda.solve_extensive(problem).objective, 2e-4)
