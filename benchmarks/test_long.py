"""The long runs: pytest benchmarks -m long -k NAME"""

import functools
import itertools
import json
import resource

import numpy as np
import pytest

import nda
from benchmarks.support import (
    DATA,
    highs,
    needs_data,
    perturbed,
    seconds_to,
    ten_years_of_118_buses,
    timed,
    with_scenarios,
)
from nda.models import gtcep
from nda.models.textbook import hydrothermal
from tests.support import ROOT
from tests.test_docs import run_commands, run_on_public_files

pytestmark = pytest.mark.long
# The optimum lies between a bound and a plan that independent programs found.
RANGES = {"ieee6": (7382.5, 7466.65), "ieee24": (2466.6, 2516.9)}


def plan(benchmark, case, **options):
    result = timed(benchmark, lambda: gtcep.solve(case, **{"workers": 2} | options))
    peak = [
        resource.getrusage(who).ru_maxrss >> 10
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ]
    benchmark.extra_info |= {
        "history": [(round(h.seconds, 1), h.lower_bound, h.upper_bound) for h in result.history],
        "seconds_to": {f"{gap:.0%}": seconds_to(result, gap) for gap in (0.03, 0.02, 0.01)},
        "solver_seconds": {name: work.seconds for name, work in result.counters.by_family.items()},
        "peak_mb_of_coordinator_and_largest_worker": peak,
    }
    low, high = RANGES.get(case if isinstance(case, str) else "", (-np.inf, np.inf))
    assert result.lower_bound <= min(high, result.objective)
    assert result.objective >= low or "structure" in options
    return result


@pytest.mark.parametrize(
    ("case", "gap", "seconds"),
    [
        ("ieee6", 0.0025, 600),
        ("ieee24", 0.0025, 600),
        ("ieee6-short", 5e-4, 600),
        (str(ROOT / "benchmarks" / "cases" / "ieee24-tight"), 0.01, 300),
    ],
    ids=["ieee6", "ieee24", "ieee6-short", "ieee24-tight"],
)
def test_time_limit(benchmark, case, gap, seconds):
    assert plan(benchmark, case, gap=gap, time_limit=seconds).status == "optimal"


def test_the_paper_s_pattern(benchmark):
    assert (
        plan(benchmark, "ieee6-short", cuts="I+3SB", gap=0.005, time_limit=600).status == "optimal"
    )


@pytest.mark.parametrize(
    ("case", "gap"),
    [
        ("ieee6", 0.01),
        ("ieee24", 0.01),
        ("ieee6-4days", 0.02),
        ("ieee24-4days", 0.02),
    ],
)
def test_gap(benchmark, case, gap):
    assert plan(benchmark, case, gap=gap).status == "optimal"


def test_the_study_of_2040_has_a_sensible_plan(benchmark):
    for row in plan(benchmark, "ieee24-2040", gap=0.02).table("years"):
        assert row["unserved_gwh"] < 2e-5 * row["demand_gwh"]
        assert row["highest_emissions_mt"] <= 1.001 * row["max_emissions_mt"]


def test_a_run_that_ends_unasked(benchmark):
    assert plan(benchmark, "ieee6", workers=1).status == "stalled"


@pytest.mark.parametrize("cuts", ["I+3SB", "3SB+I"])
@pytest.mark.parametrize("case", RANGES)
def test_pattern_to_five_percent(benchmark, case, cuts):
    assert plan(benchmark, case, cuts=cuts, gap=0.05, time_limit=600).status == "optimal"


@needs_data
def test_118_buses_over_ten_years(benchmark):
    assert plan(benchmark, ten_years_of_118_buses(), gap=0.03, time_limit=1800).status == "optimal"


STUDIES = [
    (path.with_name(name), structure, optimum)
    for path in sorted(DATA.parent.glob("studies*/optima.csv"))
    for name, structure, optimum in (line.split(",") for line in path.read_text().split()[1:])
]


@pytest.mark.parametrize(
    ("path", "structure", "optimum"), STUDIES, ids=lambda v: getattr(v, "name", v)
)
def test_studies(benchmark, path, structure, optimum):
    result = plan(benchmark, path, structure=structure, gap=1e-6, time_limit=150)
    assert result.status == "optimal" and result.objective == pytest.approx(float(optimum), 1e-6)


@pytest.mark.parametrize("structure", ["adaptive", "foresight"])
def test_structure_to_two_percent(benchmark, structure):
    assert (
        plan(benchmark, "ieee6", structure=structure, time_limit=600, gap=0.02).status == "optimal"
    )


VARIANTS = [("ieee6", seed) for seed in range(31, 41)] + [("ieee24", seed) for seed in range(1, 6)]


@pytest.mark.parametrize(("case", "seed"), VARIANTS)
def test_perturbed_to_one_percent(benchmark, case, seed):
    assert plan(benchmark, perturbed(case, seed), gap=0.01, time_limit=90).status == "optimal"


@pytest.fixture
def rts_2045():
    if not DATA.is_dir():
        pytest.skip("needs the public files in NDA_DATA")
    names = {"load": "regional_Load", "wind": "wind", "solar": "pv"}
    sums = {name: DATA / "rts-gmlc" / f"DAY_AHEAD_{file}.csv" for name, file in names.items()}
    return gtcep.representative_days(sums=sums).applied_to(gtcep.load_case(DATA / "rts-2045"))


@pytest.mark.parametrize("lines_bind", [True, False])
def test_hourly_check(benchmark, rts_2045, lines_bind):
    for line in () if lines_bind else rts_2045.lines.values():
        line.max_mw = np.inf
    given = rts_2045, DATA / "rts-2045-plan.csv"
    result = timed(benchmark, lambda: gtcep.evaluate(*given, hourly=True, workers=2))
    benchmark.extra_info["hourly"] = result.hourly
    unserved = [row["unserved_gwh"] for row in result.hourly]
    assert result.seconds <= 60 and resource.getrusage(resource.RUSAGE_SELF).ru_maxrss <= 3 << 20
    assert lines_bind or unserved == pytest.approx([0, 0, 82.7, 262.1], abs=0.1)


def test_planning_for_the_year(benchmark, rts_2045):
    rows = benchmark.extra_info["hourly"] = plan(
        benchmark, rts_2045, hourly=True, time_limit=1200
    ).hourly
    assert max(row["unserved_gwh"] / row["demand_gwh"] for row in rows) < 5e-4
    assert all(row["excess_mt"] == 0 for row in rows)


def test_a_yearly_store(benchmark, rts_2045):
    rts_2045.storage["ldes-16"].cycle = "year"
    assert plan(benchmark, rts_2045, gap=0.02, time_limit=300).status == "optimal"


@pytest.mark.parametrize("case", RANGES)
def test_extensive_form_in_ten_times_as_long(benchmark, case):
    ours = plan(benchmark, case, gap=0.02)
    stage = nda.extensive_form(gtcep.compile_case(case))
    whole = highs(stage, seconds=10 * ours.seconds, mip_rel_gap=0.02)
    benchmark.extra_info["extensive"] = vars(whole)
    assert whole.lower <= ours.upper_bound and ours.lower_bound <= whole.upper


@pytest.mark.benchmark(group="ieee24 to 1%")
@pytest.mark.parametrize("workers", [1, 2])
def test_workers(benchmark, workers):
    result = plan(benchmark, "ieee24", workers=workers, gap=0.01)
    if workers == 1:
        benchmark.extra_info["outside_solver"] = 1 - result.counters.solver_seconds / result.seconds


@pytest.mark.benchmark(group="two rounds by scenarios")
@pytest.mark.parametrize("count", [3, 30])
def test_scenarios(benchmark, count):
    assert plan(benchmark, with_scenarios("ieee6", count), max_iterations=2).gap < 0.1


@pytest.mark.parametrize("selection", [None, False], ids=["selection", "all cuts"])
def test_a_thousand_iterations_of_hydrothermal(benchmark, selection):
    options = {"gap": 0, "max_iterations": 1000, "strategy": nda.Strategy(selection=selection)}
    result = timed(benchmark, lambda: nda.solve(hydrothermal(24, 20, 4), **options))
    marks = [0.0] + [line.seconds for line in result.history[99::100]]
    benchmark.extra_info["seconds_per_100"] = [b - a for a, b in itertools.pairwise(marks)]
    assert result.iterations == 1000 and result.lower_bound <= result.estimate.high


def race_executors(benchmark, solve):
    """Local, Dask, Dask, local: in that order a drift in the machine's speed cancels."""
    from distributed import Client, LocalCluster

    def in_turn():
        first = solve(workers=2)
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            on_dask = [solve(executor=client) for _ in range(2)]
        return [first, *on_dask, solve(workers=2)]

    results = benchmark.pedantic(in_turn)
    a, b, c, d = benchmark.extra_info["seconds"] = [result.seconds for result in results]
    benchmark.extra_info["dask_over_local"] = (b + c) / (a + d)
    return results


def test_executors_on_planning(benchmark):
    solve = functools.partial(gtcep.solve, "ieee24-4days", max_iterations=1)
    first, *others = race_executors(benchmark, solve)
    assert [result.objective for result in others] == pytest.approx([first.objective] * 3)


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public instances in NDA_DATA")
def test_executors_on_sslp(benchmark):
    solve = functools.partial(nda.solve, nda.read(DATA / "smps" / "sslp_10_50_100"), gap=1e-6)
    results = race_executors(benchmark, solve)
    assert [result.objective for result in results] == pytest.approx([-354.19] * 4)


@needs_data
def test_the_planner_s_tutorial(benchmark, tmp_path):
    page = ROOT / "docs" / "planner.md"
    run_on_public_files(page, tmp_path)
    benchmark.pedantic(run_commands, (page, "sh long", tmp_path))
    benchmark.extra_info |= json.loads((tmp_path / "rts-results" / "summary.json").read_text())
    assert gtcep.load_case(tmp_path / "rts").peak_mw(1) == pytest.approx(8550, abs=0.5)
    built = {row["asset"].split("-")[0] for row in benchmark.extra_info["plan"]}
    assert benchmark.extra_info["gap"] <= 0.03 and "solar" in built
    assert all(row["unserved_gwh"] < 0.1 for row in benchmark.extra_info["years"])
