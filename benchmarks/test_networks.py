"""PyPSA networks, against HiGHS as PyPSA itself runs it: pytest benchmarks -m long -k NAME

Building the model counts on both sides. A peer is stopped once it has taken the target's time.
"""

import resource
import runpy
import time

import highspy
import pypsa
import pytest

import nda.pypsa
from benchmarks.support import DATA

NETWORKS = DATA.parent / "networks" / "networks.py"
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not NETWORKS.is_file(), reason="needs the networks beside NDA_DATA"),
    pytest.mark.filterwarnings("ignore"),
]


def rts(*args, **options):
    return runpy.run_path(str(NETWORKS))["rts"](*args, **options)


def ours(benchmark, network, **options):
    started = time.perf_counter()
    result = benchmark.pedantic(nda.pypsa.optimize, (network,), options | {"progress": False})
    peaks = [
        resource.getrusage(who).ru_maxrss >> 10
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ]
    benchmark.extra_info |= {"gap": result.gap, "solving": result.seconds, "peak_mb": peaks}
    assert result.status == "optimal"
    return result, time.perf_counter() - started


def has(method):
    """HiPO needs highspy-extras. Without it, HiGHS would use another method in silence."""
    return highspy.Highs().setOptionValue("solver", method) == highspy.HighsStatus.kOk


def peer(network, method, seconds):
    """Its seconds in all and in the solver; None if it did not finish."""
    started, options = (
        time.perf_counter(),
        {"solver": method, "time_limit": seconds, "run_crossover": "off"},
    )
    ended = network.optimize(log_to_console=False, solver_options=options)[1]
    times = time.perf_counter() - started, network.model.solver_model.getRunTime()
    return times if ended == "optimal" else None


def profits(n):
    """For each generator that is built and not at a limit: its earnings over its capital cost."""
    built = n.generators.query("p_nom_extendable and p_nom_min + 1 < p_nom_opt < p_nom_max")
    tax = (
        -n.global_constraints.mu.sum()
        * built.carrier.map(n.carriers.co2_emissions).fillna(0)
        / built.efficiency
    )
    margins = (
        n.buses_t.marginal_price[built.bus].to_numpy() - (built.marginal_cost + tax).to_numpy()
    )
    earned = n.snapshot_weightings.objective @ (n.generators_t.p[built.index] * margins)
    return earned / (built.capital_cost * built.p_nom_opt)


def paid(n):
    prices = n.buses_t.marginal_price[n.loads.bus].to_numpy()
    return (n.snapshot_weightings.objective @ (n.loads_t.p[n.loads.index] * prices)).sum()


@pytest.mark.parametrize("method", ["simplex", "ipx", "hipo"])
@pytest.mark.parametrize(("cap", "seed"), [(0.03, None), (0.1, 1), (0.01, 2)])
def test_three_buses(benchmark, cap, seed, method):
    if not has(method):
        pytest.skip(f"this HiGHS lacks {method}")
    seconds = ours(benchmark, n := rts(3, cap=cap, seed=seed))[1]
    benchmark.extra_info |= {"peer": peer(rts(3, cap=cap, seed=seed), method, 10 * seconds)}
    benchmark.extra_info["profits"] = profits(n).to_dict()


def test_model_energy(benchmark):
    path, times = DATA / "pypsa" / "model-energy.nc", {}
    result = ours(benchmark, n := pypsa.Network(path))[0]
    for method in filter(has, ("hipo", "simplex", "ipx")):
        times[method] = peer(other := pypsa.Network(path), method, 100)
    benchmark.extra_info |= {
        "peers": times,
        "paid": paid(n) / paid(other),
        "profits": profits(n).to_dict(),
    }
    assert result.lower_bound <= other.objective <= result.upper_bound


@pytest.mark.parametrize("workers", [1, 2])
def test_24_buses(benchmark, workers):
    ours(benchmark, rts(24, cap=0.03), workers=workers)


def test_73_buses(benchmark):
    ours(benchmark, rts(73), workers=2, gap=1e-3, time_limit=1800)
