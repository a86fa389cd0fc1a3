"""PyPSA networks, against HiGHS as PyPSA itself runs it: pytest benchmarks -m long -k NAME

Each run has a fresh process, and building the model counts on both sides. A peer is stopped once it has
taken the target's time. NDA_HIPO names a folder with highspy and highspy-extras of one version.
"""

import os

import pytest

from benchmarks.support import DATA, in_fresh_process, needs_data

pytestmark = [pytest.mark.long, needs_data]
START = """
import logging, time, highspy, pypsa, nda.pypsa
from benchmarks.networks import *
logging.disable()
n = {network}
"""
OURS = """
started = time.perf_counter()
result = nda.pypsa.optimize(n, **{options!r})
found = dict(seconds=time.perf_counter() - started, solving=result.seconds, gap=result.gap)
found |= dict(status=result.status, lower=result.lower_bound, upper=result.upper_bound)
found |= dict(lines=[line.seconds for line in result.history])
"""
PEER = """
options, started = {options!r}, time.perf_counter()
assert all(highspy.Highs().setOptionValue(*own) == highspy.HighsStatus.kOk for own in options.items())
ended = n.optimize(log_to_console=False, solver_options=options)[1]
found = dict(seconds=time.perf_counter() - started, status=ended, objective=n.objective)
"""


@pytest.fixture(autouse=True, scope="module")
def compiled():
    in_fresh_process((START + OURS).format(network="rts(3, 48)", options={"method": "barrier"}))


def ours(benchmark, network, **options):
    found = benchmark.pedantic(
        in_fresh_process, [(START + OURS).format(network=network, options=options)]
    )
    benchmark.extra_info |= found | {"lines": len(found["lines"])}
    assert found["status"] == "optimal"
    return found


def peer(benchmark, network, found, library=None, **options):
    other = in_fresh_process((START + PEER).format(network=network, options=options), library)
    benchmark.extra_info["peer"] = other
    if other["status"] == "optimal":
        slack = 1e-6 * abs(other["objective"])
        assert found["lower"] - slack <= other["objective"] <= found["upper"] + slack
    return other


@pytest.mark.skipif("NDA_HIPO" not in os.environ, reason="needs HiPO")
@pytest.mark.parametrize(
    ("network", "target"),
    [("rts(3)", 4), ("rts(3, cap=0.05, seed=7)", 4), ("europe()", 5), ("france()", 3)],
)
def test_against_hipo(benchmark, network, target):
    found = ours(benchmark, network)
    options = {"solver": "hipo", "run_crossover": "off", "time_limit": target * found["seconds"]}
    other = peer(benchmark, network, found, os.environ["NDA_HIPO"], **options)
    assert other["seconds"] >= target * found["seconds"]


@pytest.mark.parametrize(
    ("network", "seconds", "gb"),
    [("france()", 150, 8), ("stores_everywhere(24, hours=2184)", 200, 3), ("rts(73)", 400, 8)],
)
def test_on_two_workers(benchmark, network, seconds, gb):
    found = ours(benchmark, network, workers=2)
    assert found["seconds"] <= seconds and found["gb"] <= gb


def test_two_workers_against_one(benchmark):
    def solving(workers):
        options = {"workers": workers, "max_iterations": 12, "method": "barrier"}
        lines = in_fresh_process((START + OURS).format(network="rts(73)", options=options))["lines"]
        return lines[11] - lines[1]

    one, two = benchmark.extra_info["ten_iterations"] = benchmark.pedantic(
        lambda: [solving(1), solving(2)]
    )
    assert one >= 1.7 * two


@pytest.mark.parametrize("name", ["model-energy", "network_336_30_s_nl", "storage-hvdc"])
def test_against_the_default(benchmark, name):
    found = ours(benchmark, network := f"pypsa.Network({str(DATA / 'pypsa' / f'{name}.nc')!r})")
    other = peer(benchmark, network, found, time_limit=100.0)
    assert found["seconds"] <= max(1.2 * other["seconds"], other["seconds"] + 3)


def test_a_wide_border(benchmark):
    assert ours(benchmark, "stores_everywhere(73, hours=168)", time_limit=200)["seconds"] <= 200


@pytest.mark.parametrize("seed", [None, 3])
def test_committed(benchmark, seed):
    assert (
        ours(benchmark, f"committed(seed={seed})", workers=2, gap=0.01, time_limit=180)["gap"]
        <= 0.01
    )
