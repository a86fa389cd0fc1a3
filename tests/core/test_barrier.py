"""The barrier, against the simplex method on the same models."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import nda
from nda.models import library
from tests.decomposition.test_split import capacity_model
from tests.support import close, random_lp


def alone(stage):
    return nda.Problem.chain([stage])


def assert_agrees(problem, **options):
    optimum = nda.solve_extensive(problem).objective
    result = nda.solve(problem, method="barrier", gap=1e-6, **options)
    assert result.status == "optimal" and result.objective == close(optimum, 2e-6)
    slack = 1e-7 * (1 + abs(optimum))
    assert all(
        line.lower_bound - slack <= optimum <= line.upper_bound + slack for line in result.history
    )
    return result


@pytest.mark.parametrize("seed", range(6))
def test_random_trees(seed):
    assert_agrees(random_lp(seed))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("shedding", [True, False])
def test_a_capacity_model_with_a_cyclic_store(workers, shedding):
    assert_agrees(alone(capacity_model(960, shedding=shedding)[0]), workers=workers)


def test_risk():
    problem, risk = library.hydro_cascade(3, 4), nda.CVaR(0.3, 0.5)
    found = nda.solve(problem, method="barrier", risk=risk, gap=1e-6)
    assert found.objective == close(nda.solve(problem, risk=risk, gap=1e-8).objective, 1e-5)


def test_dependent_rows_free_columns_and_bad_scaling():
    stage = capacity_model(48)[0]
    units, twice = (
        10.0 ** np.random.default_rng(0).integers(-4, 5, len(stage.c)),
        stage.sense == "==",
    )
    A = sp.vstack(
        [stage.A, 3 * stage.A[np.flatnonzero(twice)], sp.eye_array(len(stage.c))]
    ) @ sp.diags_array(units)
    b = np.concatenate([stage.b, 3 * stage.b[twice], stage.lb])
    sense = [*stage.sense, *stage.sense[twice], *[">="] * len(stage.c)]
    assert_agrees(alone(nda.Stage(stage.c * units, A, b, sense, lb=-np.inf, ub=stage.ub / units)))


def test_what_does_not_pay_is_exactly_zero_and_the_duals_prove_the_bound():
    stage = capacity_model()[0]
    stage = replace(stage, c=np.where(np.arange(len(stage.c)) == 3, 1e5, stage.c))
    found = nda.decompose(stage).solve(method="barrier")
    assert found["size[3]"] == 0
    reduced = stage.c - found.duals @ stage.A
    bounded = np.isfinite(stage.ub)
    assert (reduced[~bounded] >= -1e-6).all()
    assert found.duals @ stage.b + reduced[bounded].clip(max=0) @ stage.ub[bounded] == close(
        found.lower_bound
    )


def test_infeasible_and_unbounded_models_are_named():
    rows = {"row_names": ["least", "most"], "column_names": ["x", "y"]}
    found = nda.solve(
        alone(nda.Stage([1, 1], [[1, 1], [1, 1]], [3, 2], [">=", "<="], **rows)), method="barrier"
    )
    assert found.status == "infeasible" and "least" in found.message and "most" in found.message
    found = nda.solve(
        alone(nda.Stage([-1, 0], [[1, -1], [1, -2]], [3, 2], "<=", **rows)), method="barrier"
    )
    assert found.status == "unbounded" and "x" in found.message


@pytest.mark.parametrize(
    ("stage", "optimum"),
    [
        (nda.Stage([2, -1], ub=[1, 3]), -3),
        (nda.Stage([2, 1], [[1, 1]], [5], "==", lb=[2, 3], ub=[2, 3]), 7),
        (nda.Stage([0, 0], [[1, -1]], [1], ">="), 0),
    ],
)
def test_models_of_which_presolve_leaves_little(stage, optimum):
    found = nda.solve(alone(stage), method="barrier", gap=1e-7)
    assert found.status == "optimal" and found.objective == close(optimum)


def test_integers_are_refused():
    with pytest.raises(nda.InputError, match="integer"):
        nda.solve(library.knapsacks(2, 2), method="barrier")


def test_a_run_in_pieces_takes_about_as_many_iterations(tmp_path):
    problem = alone(capacity_model()[0])
    whole = nda.solve(problem, method="barrier")
    for _ in range(whole.iterations):
        found = nda.solve(problem, method="barrier", max_iterations=4, checkpoint=tmp_path / "run")
        if found.status == "optimal":
            break
    assert (
        found.objective == close(whole.objective, 2e-4) and found.iterations <= whole.iterations + 4
    )


def test_segments_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        assert_agrees(alone(capacity_model(480)[0]), executor=cluster)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep(1)
def test_plans_from_the_relaxation(seed):
    stage, days = capacity_model(1680, 10, whole=True, seed=seed)[:2]
    result = nda.decompose(stage, blocks=days).solve(gap=0.01)
    best = nda.solve_extensive(alone(stage), gap=1e-3)
    assert result.status == "optimal" and result.history[0].family != "extensive"
    assert result.lower_bound <= best.upper_bound and best.lower_bound <= result.objective
    assert stage.c @ result.x == close(result.objective)
