"""Large models with integers, and the two-stage families: pytest benchmarks -m long -k NAME"""

import pytest

import nda
from benchmarks import two_stage
from benchmarks.support import DATA, highs, needs_data, timed

pytestmark = [pytest.mark.long, needs_data]
FAMILIES = "netdes 30-10-L-01", "snip 0 30", "scflp f25-c50-s128-r5-1", "semi2", "rand1"


def model(name):
    return next((DATA / "energy-mps").glob(f"*{name}*"))


@pytest.mark.parametrize(("name", "seconds"), [("GenX_1", 120), ("GenX_6", 240)])
def test_genx(benchmark, name, seconds):
    result = timed(
        benchmark, lambda: nda.decompose(model(name)).solve(gap=0.01, time_limit=seconds)
    )
    assert result.status == "optimal"


@pytest.mark.parametrize("name", ["168h", "672h"])
def test_tulipa(benchmark, name):
    stage = nda.Stage.from_model(model(name))
    peer = highs(stage, seconds=60)
    result = timed(benchmark, lambda: nda.decompose(stage).solve(time_limit=1.5 * peer.seconds))
    benchmark.extra_info |= {"highs": vars(peer), "seconds": result.seconds}
    assert result.gap <= max(peer.gap, 1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_never_behind_highs(benchmark, name):
    problem = two_stage.instance(name)
    result = timed(benchmark, lambda: nda.solve(problem, time_limit=60))
    peer = highs(nda.extensive_form(problem), seconds=60)
    benchmark.extra_info |= {"highs": vars(peer), "seconds": result.seconds}
    assert result.upper_bound <= peer.upper + 1e-4 * abs(peer.upper) and result.gap <= max(
        peer.gap, 1e-4
    )


@pytest.mark.parametrize(
    "name", ["netdes 30-10-L-01", "netdes 30-10-H-01", "snip 0 30", "snip 1 60"]
)
def test_two_percent(benchmark, name):
    problem = two_stage.instance(name)
    result = timed(benchmark, lambda: nda.solve(problem, gap=0.02, time_limit=300, workers=2))
    assert result.status == "optimal"
