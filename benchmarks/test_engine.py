"""The quick set: pytest benchmarks"""

import functools

import numpy as np
import pytest

import nda
from benchmarks.support import facilities, timed
from nda.cuts.pool import CutPool
from nda.models import gtcep
from nda.models.textbook import hydrothermal


@functools.cache
def optimum():
    return nda.solve_extensive(facilities(), gap=1e-7).objective


def assert_encloses(result):
    assert result.lower_bound - 1e-5 <= optimum() <= result.upper_bound + 1e-5


@pytest.mark.benchmark(group="compile")
@pytest.mark.parametrize("split", ["nested", "master"])
def test_compile_ieee24_4days(benchmark, split):
    problem = benchmark.pedantic(gtcep.compile_case, ["ieee24-4days"], {"split": split}, rounds=3)
    benchmark.extra_info["nonzeros"] = sum(node.stage.A.nnz for node in problem.nodes.values())
    assert len(problem.nodes) == {"nested": 5, "master": 61}[split]


@pytest.mark.benchmark(group="five iterations of a family")
@pytest.mark.parametrize("cuts", ["B", "SB", "I", "L"])
def test_family(benchmark, cuts):
    assert_encloses(timed(benchmark, lambda: nda.solve(facilities(), cuts=cuts, max_iterations=5)))


@pytest.mark.benchmark(group="six iterations of a Lagrangian dual method")
@pytest.mark.parametrize(
    "method", [nda.Subgradient(30), nda.LevelBundle(30)], ids=["subgradient", "bundle"]
)
def test_dual_method(benchmark, method):
    cuts = nda.Lagrangian(method)
    result = timed(benchmark, lambda: nda.solve(facilities(), cuts=cuts, max_iterations=6))
    benchmark.extra_info["solves"] = result.counters.by_family["L"].solves
    assert_encloses(result)


@pytest.mark.benchmark(group="pool")
@pytest.mark.parametrize("size", [200, 2000])
def test_pool(benchmark, size):
    slopes = np.random.default_rng(0).normal(size=(size, 50))
    domain = nda.Domain(np.zeros(50), np.ones(50), np.ones(50, bool), np.zeros(50, bool))

    def fill():
        pool = CutPool(domain, np.ones(1), np.zeros(1))
        return sum(pool.add(1.0, slope) for slope in [*slopes, *slopes])

    assert benchmark.pedantic(fill, rounds=2) == size


@pytest.mark.benchmark(group="whole solves")
@pytest.mark.parametrize("solver", ["highs", "cbc"])
@pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive], ids=["nested", "extensive"])
def test_whole_solve(benchmark, solve, solver):
    result = timed(benchmark, lambda: solve(facilities(), solver=solver, gap=1e-6, time_limit=20))
    assert_encloses(result)
    assert solve is nda.solve_extensive or result.status == "optimal"


@pytest.mark.benchmark(group="ieee6-mini")
@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_planning(benchmark, method):
    result = timed(benchmark, lambda: gtcep.solve("ieee6-mini", method=method, gap=1e-6))
    assert result.objective == pytest.approx(2958.901565, rel=1e-6)


@pytest.mark.benchmark(group="workers")
@pytest.mark.parametrize("workers", [1, 2])
def test_workers(benchmark, workers):
    problem = facilities(scenarios=48)
    result = timed(
        benchmark, lambda: nda.solve(problem, cuts="SB", max_iterations=4, workers=workers)
    )
    assert result.iterations == 4 and result.lower_bound < result.upper_bound < np.inf


@pytest.mark.benchmark(group="hydrothermal")
def test_training_until_the_bound_is_inside_the_interval(benchmark):
    result = timed(benchmark, lambda: nda.solve(hydrothermal(24, 20, 4), gap=1e-3))
    benchmark.extra_info["outside_solver"] = 1 - result.counters.solver_seconds / result.seconds
    benchmark.extra_info["interval"] = result.estimate.low, result.estimate.high
    assert result.status == "sampled" and result.estimate.paths == 2000
    assert result.estimate.low <= result.lower_bound <= result.estimate.high
