"""Long runs on multistage problems: pytest benchmarks -m long -k NAME

Most need the public files in NDA_DATA. NDA_PEER names a Python that has Novomodelo; the docstring of
`peer_novomodelo.py` says how to get it.
"""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nda
from benchmarks.support import DATA, highs, instance, multistage, needs_data, resampled, timed
from nda.models import library

pytestmark = pytest.mark.long
FEW = nda.Sampling(simulations=20)  # where only the bound is timed


def to_bound(problem, bound, **options):
    """Train until the proven bound is reached, and return the seconds that this took."""
    sign, name = (-1, "upper_bound") if problem.maximize else (1, "lower_bound")

    def reached(history):
        return sign * getattr(history[-1], name) >= sign * bound

    result = nda.solve(problem, stop=reached, time_limit=300, gap=0, sampling=FEW, **options)
    assert reached(result.history)
    return result.history[-1].seconds


@pytest.mark.skipif("NDA_PEER" not in os.environ, reason="needs Novomodelo")
@pytest.mark.parametrize(("stages", "seconds", "target"), [(12, 20, 5), (120, 60, 8)])
def test_novomodelo(benchmark, stages, seconds, target):
    line = [
        os.environ["NDA_PEER"],
        "-B",
        Path(__file__).with_name("peer_novomodelo.py"),
        stages,
        seconds,
    ]
    printed = subprocess.check_output(
        list(map(str, line)), env=os.environ | {"NDA_DATA": str(DATA)}
    )
    peer, problem = json.loads(printed.splitlines()[-1]), multistage(f"brazil({stages})")
    ours = benchmark.pedantic(
        lambda: [to_bound(problem, peer["bound"][-1], seed=k) for k in range(3)]
    )
    benchmark.extra_info |= {"bound": peer["bound"][-1], "peer": peer["seconds"][-1], "ours": ours}
    assert peer["seconds"][-1] >= target * np.median(ours)


@needs_data
def test_two_workers_on_brazil(benchmark):
    problem = multistage("brazil(120)")
    alone = nda.solve(problem, max_iterations=40, gap=0, sampling=FEW).history[-1]
    shared = benchmark.pedantic(to_bound, (problem, alone.lower_bound), {"workers": 2})
    benchmark.extra_info |= {"bound": alone.lower_bound, "seconds": [alone.seconds, shared]}
    assert alone.seconds >= 1.5 * shared


@needs_data
def test_a_rolling_horizon(benchmark):
    whole = multistage("brazil(22)")
    nodes, discount = list(whole.nodes.values()), whole.edges[1].discount

    def week(k):
        stages = [nodes[k].stage, *nodes[k + 1 : k + 12]]  # the first stage's inflow is known
        return nda.Problem.chain(stages, initial_state=whole.initial_state, discount=discount)

    def roll():
        cold, warm, options = 0.0, 0.0, {"gap": 0, "sampling": nda.Sampling(simulations=2)}
        last = nda.solve(week(0), max_iterations=40, **options)
        for k in range(1, 11):
            goal = nda.solve(week(k), max_iterations=40, **options).history[-1]
            last = nda.solve(
                week(k),
                start=last,
                callback=lambda line, b=goal.lower_bound: line.lower_bound >= b,
                **options,
            )
            cold, warm = cold + goal.seconds, warm + last.history[-1].seconds
        return cold, warm

    cold, warm = benchmark.extra_info["seconds"] = benchmark.pedantic(roll)
    assert cold >= 3 * warm


@pytest.mark.parametrize("seed", [1, 2])
def test_the_weekly_lake(benchmark, seed):
    optimum = library.weekly_lake_optimum(seed=seed)
    result = timed(benchmark, lambda: nda.solve(library.weekly_lake(seed=seed), time_limit=15))
    cost = benchmark.extra_info["policy"] = lake_policy_cost(result) / optimum
    benchmark.extra_info["bound"] = result.lower_bound / optimum
    assert 0.99 * optimum <= result.lower_bound <= (1 + 1e-7) * optimum and cost <= 1.02


def lake_policy_cost(result):
    """The policy's exact cost on a grid of a tenth of a unit, by its Markov chain."""
    problem, grid = result.problem, np.linspace(0, 60, 601)
    discount, weeks = problem.edges[1].discount, []
    for name, node in problem.nodes.items():
        nu, pi = result.cuts(name)
        future, (inflows,) = (nu + grid[:, None] * pi.T).max(axis=1), node.outcomes.tables[0].T
        short = (node.stage.b[1] - (grid[:, None, None] + inflows[:, None] - grid)).clip(0)
        costs = short + 3 * (short - 3).clip(0) + 16 * (short - 6).clip(0)
        costs[short > node.stage.b[1] + 1e-9] = np.inf
        kept = (costs + future).argmin(axis=2)
        weeks.append((np.take_along_axis(costs, kept[..., None], 2)[..., 0].mean(axis=1), kept))
    values = np.zeros(len(grid))
    for costs, kept in weeks[::-1] * 400:
        values = costs + discount * values[kept].mean(axis=1)
    return values[300]


@needs_data
def test_brazil_in_three_stages(benchmark):
    result = timed(benchmark, lambda: nda.solve(multistage("brazil(3)"), gap=1e-7))
    assert result.status == "optimal" and result.objective == pytest.approx(782_309.06, rel=2e-7)


def test_battery_to_a_thousandth(benchmark):
    problem = multistage("battery(48, 30)")
    seconds = benchmark.extra_info["seconds"] = benchmark.pedantic(
        to_bound, (problem, 359.114193 * 1.001)
    )
    assert seconds < 30  # half of what SDDP.jl needs to come within 0.13%


# The bounds that SDDP.jl 1.14 has after 120 s; it does not read the last problem.
MSPLIB = {"(07_9)": 13.5243, "(17_0)": 6.2326, "(18_0)": 13_570.5, "(15_0)": None}


@needs_data
@pytest.mark.parametrize("name", MSPLIB)
def test_msplib(benchmark, tmp_path, name):
    packed = DATA / "mspformat" / "msplib" / f"Problem_{name[1:3]}.tar.gz"  # a ZIP all the same
    with zipfile.ZipFile(packed) as archive:
        archive.extractall(tmp_path)
    problem = nda.read(next(tmp_path.rglob(f"{name}_100*problem.json")))
    result = timed(benchmark, lambda: nda.solve(problem, time_limit=40 if MSPLIB[name] else 120))
    assert result.estimate is not None or result.status == "optimal"


FOOTPRINT = """
import nda
from benchmarks.support import multistage
def peak():  # getrusage would count what the parent process held
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
problem, held = multistage({call!r}), peak()
result = nda.solve(problem, max_iterations=5, gap=0, sampling=nda.Sampling(simulations=20))
print([result.history[-1].seconds / 5, peak(), peak() - held])
"""


@needs_data
@pytest.mark.parametrize("call", ["brazil(12)", "brazil(120)", "battery(50, 100)"])
def test_footprint(benchmark, call):
    line = [sys.executable, "-c", FOOTPRINT.format(call=call)]
    found = json.loads(benchmark.pedantic(subprocess.check_output, (line,)))
    benchmark.extra_info |= dict(zip(("seconds_per_iteration", "peak_mb", "added_mb"), found))
    assert found[1] < 1000


# The seconds, the workers, and values between which the optimum is known to lie.
INTEGER = {
    "control(8)": (120, 1, 3.2585, 3.2587),
    "knapsacks(5, 3)": (120, 1, 1319.2, 1367.35),
    "dcap233_200": (120, 1, 1834.56, 1834.58),
    "sizes3": (120, 1, 224_433.6, 224_433.8),
    "sslp_10_50_1000": (120, 2, -351.8, -351.6),
    "lot_sizing(4)": (300, 2, 1383, 1539.04),
    "lot_sizing(16)": (300, 2, 5520, float("inf")),
}


@needs_data
@pytest.mark.parametrize("name", INTEGER)
def test_integer(benchmark, name):
    seconds, workers, low, high = INTEGER[name]
    problem = instance(name)
    gap = 0.01 if name == "lot_sizing(4)" else 1e-4
    options = {"time_limit": seconds, "workers": workers, "gap": gap}
    result = timed(benchmark, lambda: nda.solve(problem, **options))
    assert (
        0.9 * low <= result.lower_bound <= high
        if low > 0
        else 1.1 * low <= result.lower_bound <= high
    )
    assert result.upper_bound >= low
    assert name != "lot_sizing(16)" or result.lower_bound >= 0.93 * result.estimate.mean


@needs_data
def test_five_thousand_scenarios(benchmark):
    problem = resampled("dcap233_500", 5000)
    result = timed(benchmark, lambda: nda.solve(problem, time_limit=300, workers=2))
    peer = highs(nda.extensive_form(problem), seconds=300)
    benchmark.extra_info["highs"] = vars(peer)
    assert result.lower_bound <= peer.upper and peer.lower <= result.upper_bound


@needs_data
@pytest.mark.parametrize("name", ["control(8)", "lot_sizing(4)", "knapsacks(5, 3)"])
def test_twenty_seconds(benchmark, name):
    given = (
        {name: multistage(name)},
        {cuts: {"cuts": cuts} for cuts in ("L", "N", "R", "C", "auto")},
    )
    runs = benchmark.pedantic(nda.compare, given, {"time_limit": 20, "baseline": False})
    bounds = benchmark.extra_info["bounds"] = {own.label: own.lower_bound for own in runs.trials}
    assert (
        not runs.disagreements()
        and 0.95 * max(bounds.values()) <= bounds["auto"] <= INTEGER[name][3]
    )


PROVEN = {
    "neutral": ("brazil_bounds()", None, 120),
    "cvar_0.3_0.9": ("brazil_bounds()", nda.CVaR(0.3, 0.9), 120),
    "cvar_0.5_0.5": ("brazil_bounds()", nda.CVaR(0.5, 0.5), 120),
    "battery": ("battery(48, 30)", None, 120),
    "120_months": ("brazil(120)", None, 600),
    "eight_states": ("brazil_par(12)", None, 600),
}


@needs_data
@pytest.mark.parametrize("name", PROVEN)
def test_proven(benchmark, name):
    call, risk, seconds = PROVEN[name]
    problem, options = multistage(call), {"time_limit": seconds, "workers": 2, "gap": 1e-3}
    result = timed(benchmark, lambda: nda.solve(problem, prove=True, risk=risk, **options))
    assert result.lower_bound <= result.upper_bound < float("inf")


@needs_data
def test_autoregressive_brazil(benchmark):
    problem, options = (
        multistage("brazil_par(120)"),
        {"time_limit": 300, "workers": 2, "sampling": FEW},
    )
    assert 200e6 < timed(benchmark, lambda: nda.solve(problem, **options)).lower_bound < 267.2e6
