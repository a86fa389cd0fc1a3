"""Each public function at a usual size and at ten times that. Part of the quick set."""

import time

import numpy as np
import pytest

import nda
from benchmarks.test_overheads import write_smps
from nda.models import library
from nda.report import render_report

SLACK = 2.5  # times linear growth


def named(size, price=1.0):
    names = [f"x[{k}]" for k in range(size)]
    return nda.Stage(np.full(size, price), np.ones((1, size)), [1], ">=", column_names=names)


def trained(size):
    return nda.solve(
        library.hydro_cascade(size, 3), max_iterations=1, sampling=nda.Sampling(simulations=2)
    )


def smps(size, folder):
    write_smps(folder, size)
    return folder


def sof(size, folder):
    nda.write_sof(nda.read(smps(size, folder)), folder / "p.sof.json")
    return folder / "p.sof.json"


def saved(size, folder):
    trained(size).save(folder / "result.nda")
    return folder / "result.nda"


def with_factor(stage):
    return nda.Node(
        stage, [nda.Factor([0.5, 0.5], c={name: [1, 2] for name in stage.column_names})]
    )


def by_name(result):
    return [result.decisions[0][name] for name in result.decisions[0].column_names]


# The usual size, what makes the input, and what is timed.
WORK = {
    "read smps": (400, smps, nda.read),
    "read sof": (400, sof, nda.read),
    "named factors": (2000, lambda n, _: named(n), with_factor),
    "reading by name": (2000, lambda n, _: nda.solve(nda.Problem.chain([named(n)])), by_name),
    "from_scenarios": (
        40,
        lambda n, _: [named(50, 1 + k) for k in range(n)],
        lambda models: nda.Problem.from_scenarios(models, ["x[0]"]),
    ),
    "extensive_form": (200, lambda n, _: library.server_location(5, 10, n), nda.extensive_form),
    "decompose": (
        200,
        lambda n, _: nda.extensive_form(library.server_location(5, 10, n)),
        lambda stage: nda.decompose(stage).report,
    ),
    "fit_par": (
        2400,
        lambda n, _: np.random.default_rng(0).random((n, 3)),
        lambda h: nda.fit_par(h, 12),
    ),
    "fit_lattice": (500, lambda n, _: np.random.default_rng(0).random((n, 12)), nda.fit_lattice),
    "an iteration": (12, lambda n, _: n, trained),
    "simulate": (12, lambda n, _: trained(n), lambda result: result.simulate(20).table()),
    "load_result": (12, saved, nda.load_result),
    "render_report": (12, lambda n, _: trained(n), render_report),
}


@pytest.mark.parametrize("name", WORK)
def test_growth(benchmark, tmp_path_factory, name):
    usual, make, work = WORK[name]

    def seconds(size):
        given, started = make(size, tmp_path_factory.mktemp("input")), time.perf_counter()
        work(given)
        return time.perf_counter() - started

    seconds(usual)
    small, large = benchmark.extra_info["seconds"] = benchmark.pedantic(
        lambda: [seconds(usual), seconds(10 * usual)]
    )
    assert large <= SLACK * 10 * small
