"""Long runs on multistage problems: pytest benchmarks -m long -k NAME

They need the public files in NDA_DATA, with the folder `multistage` beside it. NDA_PEER names a
Python that has Novomodelo; the docstring of `peer_novomodelo.py` in that folder says how to get it.
"""

import json
import os
import subprocess
import sys
import zipfile

import pytest

import nda
from benchmarks.support import DATA, MULTISTAGE, highs, instance, multistage, resampled, timed

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not MULTISTAGE.is_dir(), reason="needs the multistage problems"),
]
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
@pytest.mark.parametrize(("stages", "seconds"), [(12, 20), (120, 60)])
def test_novomodelo(benchmark, stages, seconds):
    line = [os.environ["NDA_PEER"], "-B", MULTISTAGE / "peer_novomodelo.py", stages, seconds]
    peer = json.loads(subprocess.check_output(list(map(str, line))).splitlines()[-1])
    ours = benchmark.pedantic(to_bound, (multistage(f"brazil({stages})"), peer["bound"][-1]))
    benchmark.extra_info |= {"bound": peer["bound"][-1], "seconds": [peer["seconds"][-1], ours]}


def test_two_workers_on_brazil(benchmark):
    problem = multistage("brazil(120)")
    alone = nda.solve(problem, max_iterations=40, gap=0, sampling=FEW).history[-1]
    shared = benchmark.pedantic(to_bound, (problem, alone.lower_bound), {"workers": 2})
    benchmark.extra_info |= {"bound": alone.lower_bound, "seconds": [alone.seconds, shared]}


def test_brazil_in_three_stages(benchmark):
    result = timed(benchmark, lambda: nda.solve(multistage("brazil(3)"), gap=1e-7))
    assert result.status == "optimal" and result.objective == pytest.approx(782_309.06, rel=2e-7)


def test_battery_to_a_thousandth(benchmark):
    problem = multistage("battery(48, 30)")
    benchmark.extra_info["seconds"] = benchmark.pedantic(to_bound, (problem, 359.114193 * 1.001))


# The bounds that SDDP.jl 1.14 has after 120 s; it does not read the last problem.
MSPLIB = {"(07_9)": 13.5243, "(17_0)": 6.2326, "(18_0)": 13_570.5, "(15_0)": None}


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


@pytest.mark.parametrize("call", ["brazil(12)", "brazil(120)", "battery(50, 100)"])
def test_footprint(benchmark, call):
    line = [sys.executable, "-c", FOOTPRINT.format(call=call)]
    found = json.loads(benchmark.pedantic(subprocess.check_output, (line,)))
    benchmark.extra_info |= dict(zip(("seconds_per_iteration", "peak_mb", "added_mb"), found))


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


@pytest.mark.parametrize("name", INTEGER)
def test_integer(benchmark, name):
    seconds, workers, low, high = INTEGER[name]
    problem = instance(name)
    gap = 0.01 if name == "lot_sizing(4)" else 1e-4
    options = {"time_limit": seconds, "workers": workers, "gap": gap}
    result = timed(benchmark, lambda: nda.solve(problem, **options))
    assert result.lower_bound <= high and result.upper_bound >= low


def test_five_thousand_scenarios(benchmark):
    problem = resampled("dcap233_500", 5000)
    result = timed(benchmark, lambda: nda.solve(problem, time_limit=300, workers=2))
    peer = highs(nda.extensive_form(problem), seconds=300)
    benchmark.extra_info["highs"] = vars(peer)
    assert result.lower_bound <= peer.upper and peer.lower <= result.upper_bound


@pytest.mark.parametrize("cuts", ["B", "SB", "I", "L", "C", "auto"])
@pytest.mark.parametrize("name", ["control(8)", "lot_sizing(4)", "knapsacks(5, 3)"])
def test_twenty_seconds(benchmark, name, cuts):
    problem = multistage(name)
    result = timed(benchmark, lambda: nda.solve(problem, cuts=cuts, time_limit=20))
    assert result.lower_bound <= INTEGER[name][3]


PROVEN = {
    "neutral": ("brazil_bounds()", None, 120),
    "cvar_0.3_0.9": ("brazil_bounds()", nda.CVaR(0.3, 0.9), 120),
    "cvar_0.5_0.5": ("brazil_bounds()", nda.CVaR(0.5, 0.5), 120),
    "battery": ("battery(48, 30)", None, 120),
    "120_months": ("brazil(120)", None, 600),
    "eight_states": ("brazil_par(12)", None, 600),
}


@pytest.mark.parametrize("name", PROVEN)
def test_proven(benchmark, name):
    call, risk, seconds = PROVEN[name]
    problem, options = multistage(call), {"time_limit": seconds, "workers": 2, "gap": 1e-3}
    result = timed(benchmark, lambda: nda.solve(problem, prove=True, risk=risk, **options))
    assert result.lower_bound <= result.upper_bound < float("inf")


def test_autoregressive_brazil(benchmark):
    problem, options = (
        multistage("brazil_par(120)"),
        {"time_limit": 300, "workers": 2, "sampling": FEW},
    )
    assert timed(benchmark, lambda: nda.solve(problem, **options)).lower_bound < 267.2e6
