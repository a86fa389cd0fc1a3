"""Cuts on cells, against a cost-to-go that is known by trying everything."""

import pickle
import shutil

import numpy as np
import pytest

import nda
from tests import known
from tests.differential import Instance, verdict
from tests.support import ROOT, SOLVERS, assert_solved, close, command

OPTIMUM = known.control_cost(3, 2)
GRID = np.linspace(-6, 6, 97)


@pytest.fixture(scope="module")
def trained():
    return nda.solve(known.control(3), cuts="C", gap=1e-7)


def test_cells_close_the_gap_that_linear_cuts_leave(trained):
    assert_solved(trained, OPTIMUM)
    assert nda.solve(known.control(3), cuts="L").lower_bound < 0.9 * OPTIMUM


@pytest.mark.parametrize("node", [0, 1])
def test_the_future_cost_holds_everywhere_and_cuts_are_the_linear_ones(trained, node):
    exact = np.array([known.control_cost(2 - node, x) for x in GRID])
    on_cells = np.array([trained.future_cost(node, [x]) for x in GRID])
    nu, pi = trained.cuts(node)
    linear = (nu + GRID[:, None] @ pi.T).max(axis=1, initial=0)
    assert (linear <= on_cells + 1e-9).all() and (on_cells <= exact + 1e-6).all()
    assert (on_cells - linear).max() > 0.1


@pytest.mark.parametrize("solver", SOLVERS)
def test_auto_turns_to_cells(solver):
    alone = nda.Strategy(extensive=False)
    result = nda.solve(known.control(3), solver=solver, strategy=alone, gap=1e-3)
    assert result.status == "optimal" and result.lower_bound <= OPTIMUM + 1e-9
    assert OPTIMUM - 1e-9 <= result.objective <= result.lower_bound * 1.0011
    assert result.history[0].family == "B" and "C" in result.history_table()["family"]


def test_on_workers_and_on_sampled_paths():
    problem = known.control(3)
    shared = nda.solve(problem, cuts="C", executor=nda.ProcessExecutor(2), gap=1e-2)
    assert shared.status == "optimal" and shared.lower_bound <= OPTIMUM <= shared.objective + 1e-9
    sampled = nda.solve(problem, cuts="C", sampling=True, max_iterations=60)
    assert 0.97 * OPTIMUM < sampled.lower_bound <= OPTIMUM + 1e-7


def test_the_policy_keeps_its_cells(trained):
    paths = [[i, j, k] for i in range(3) for j in range(3) for k in range(3)]
    for result in (trained, pickle.loads(pickle.dumps(trained))):
        assert result.simulate(scenarios=paths).values.mean() == close(OPTIMUM)


def test_a_checkpoint_keeps_its_cells(tmp_path):
    """The file was written by release 0.2, after six iterations of C."""
    path = shutil.copy(ROOT / "tests" / "data" / "cells-format-1.checkpoint", tmp_path)
    kept = nda.solve(known.control(3), checkpoint=path, max_iterations=0)
    nu, pi = kept.cuts(0)
    assert max(kept.future_cost(0, [x]) - (nu + pi @ [x]).max() for x in GRID) > 0.1
    assert_solved(nda.solve(known.control(3), cuts="C", checkpoint=path, gap=1e-7), OPTIMUM)


@pytest.mark.parametrize("seed", range(3, 48, 4))
def test_continuous_states_and_integer_recourse_by_difference(seed):
    instance = Instance(seed)
    assert instance.kind == "mixed"
    assert verdict(instance, instance.optimum(), "C", "highs") in ("solved", "open")
    assert verdict(instance, instance.optimum(), "auto", "highs") == "solved"


def test_a_seed_fixes_what_auto_chooses():
    runs = [nda.solve(known.control(5), max_iterations=25, seed=3) for _ in range(2)]
    first, second = ([(h.family, h.lower_bound) for h in run.history] for run in runs)
    assert first == second and len({family for family, _ in first}) > 2


def test_a_grid_that_makes_a_problem_infeasible_is_named():
    result = nda.solve(known.control(2), precision=0.25)
    assert result.status == "infeasible" and "that grid may be the cause" in result.message


def test_the_command_races_a_small_problem_as_python_does(tmp_path):
    nda.write_sof(known.control(3), path := tmp_path / "control.sof.json")
    done = command("solve", path)
    assert "extensive" in done.stderr and f"{OPTIMUM:.6f}"[:-1] in done.stdout
    assert nda.solve(known.control(3)).history[-1].family == "extensive"
    assert "extensive" not in command("solve", path, "--cuts", "C").stderr
