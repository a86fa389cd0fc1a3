"""Instances and helpers that the benchmarks share."""

import contextlib
import copy
import dataclasses
import importlib
import json
import math
import os
import platform
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import highspy
import numpy as np
import psutil
import pytest

import nda
from nda.models import gtcep

DATA = Path(os.environ.get("NDA_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs the public files in NDA_DATA")
HARDWARE = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def timed(benchmark, solve, rounds=1):
    """Time a solve, and record its bounds and iterations."""
    result = benchmark.pedantic(solve, rounds=rounds)
    names = "status", "lower_bound", "upper_bound", "gap", "iterations"
    benchmark.extra_info.update({name: getattr(result, name) for name in names})
    if estimate := getattr(result, "estimate", None):
        benchmark.extra_info["estimate"] = estimate.low, estimate.mean, estimate.high
    return result


def multistage(call):
    """One of the multistage problems, by a call such as "brazil(12)"."""
    name, arguments = call.rstrip(")").split("(")
    return getattr(importlib.import_module("benchmarks.multistage"), name)(
        *map(int, filter(None, arguments.split(",")))
    )


def instance(name):
    """A multistage problem by its call, or a public one by its name."""
    if "(" in name:
        return multistage(name)
    places = (
        path for folder in ("smps", "siplib", "sof") for path in (DATA / folder).glob(f"{name}*")
    )
    return nda.read(next(path for path in places if name in (path.name, path.name.split(".")[0])))


def resampled(name, count, seed=0):
    """A two-stage problem with so many scenarios, in which each random entry is drawn anew."""
    problem, rng = instance(name), np.random.default_rng(seed)
    node = problem.nodes[last := problem.levels[1][0]]
    [factor], changes = node.factors, {}
    for kind in ("b", "c", "lb", "ub", "A"):
        changes[kind] = {
            k: rng.choice(values, count) for k, values in getattr(factor, kind).items()
        }
    drawn = nda.Factor(np.full(count, 1 / count), **changes)
    return problem.with_nodes({last: nda.Node(node.stage, [drawn])})


def highs(stage, maximize=False, seconds=math.inf, **options):
    """Solve one program by HiGHS itself, with its own defaults but for the options given."""
    model, A, started = highspy.Highs(), stage.A, time.perf_counter()
    model.silent()
    for name, value in (options | {"time_limit": float(seconds)}).items():
        model.setOptionValue(name, value)
    limits = [
        np.where(stage.sense == side, end, stage.b)
        for side, end in (("<=", -np.inf), (">=", np.inf))
    ]
    model.passModel(
        *(A.shape[1], A.shape[0], A.nnz, 2, -1 if maximize else 1, stage.offset),
        *(stage.c, stage.lb, stage.ub, *limits),
        *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
        stage.integrality.astype(np.int32),
    )
    model.run()
    info, is_done = model.getInfo(), model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    worst = -math.inf if maximize else math.inf
    value = info.objective_function_value if info.primal_solution_status == 2 else worst
    bound = info.mip_dual_bound if stage.integrality.any() else value if is_done else -worst
    gap = abs(value - bound) / max(abs(value), 1e-12) if math.isfinite(value - bound) else math.inf
    lower, upper = (value, bound) if maximize else (bound, value)
    seconds = time.perf_counter() - started
    return SimpleNamespace(lower=lower, upper=upper, gap=gap, is_done=is_done, seconds=seconds)


def in_fresh_process(code, library=None):
    """What some code leaves in `found`, with the peak of the memory of all its processes in GB.

    `library` is a folder whose packages go before the installed ones.
    """
    paths = os.pathsep.join(map(str, filter(None, [library, Path(__file__).parents[1]])))
    line = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        f"{code}\nimport json; print(); print(json.dumps(found))",
    ]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": paths}
    ) as child:
        peak, printed = 0, []
        (reader := threading.Thread(target=lambda: printed.append(child.stdout.read()))).start()
        while reader.is_alive():
            with contextlib.suppress(psutil.Error):
                own = psutil.Process(child.pid)
                peak = max(
                    peak, sum(p.memory_info().rss for p in [own, *own.children(recursive=True)])
                )
            reader.join(0.2)
    assert child.returncode == 0
    return json.loads(printed[0].splitlines()[-1]) | {"gb": peak / 2**30}


def seconds_to(result, gap):
    """When a run first proved a gap; None if it never did."""
    return next((line.seconds for line in [*result.history, result] if line.gap <= gap), None)


def facilities(sites=8, clients=12, scenarios=12, seed=0):
    """Open sites, then assign each client that turns up to one of them: binary in both stages."""
    rng = np.random.default_rng(seed)
    first = nda.Stage(rng.uniform(25, 45, sites), ub=1, integrality=1, state_out=range(sites))
    size = rng.uniform(5, 25, (clients, sites))
    A = np.block(
        [
            [-45 * np.eye(sites), np.hstack([np.diag(row) for row in size]), -np.eye(sites)],
            [
                np.zeros((clients, sites)),
                np.kron(np.eye(clients), np.ones(sites)),
                np.zeros((clients, sites)),
            ],
        ]
    )
    kinds = np.repeat([0, 1, 0], [sites, size.size, sites])
    second = nda.Stage(
        np.concatenate([np.zeros(sites), -size.ravel(), np.full(sites, 50)]),
        A,
        0,
        ["<="] * sites + ["=="] * clients,
        ub=np.where(kinds, 1, np.inf),
        integrality=kinds,
        state_in=range(sites),
    )
    present = {sites + k: rng.integers(0, 2, scenarios) for k in range(clients)}
    outcomes = nda.Factor(np.full(scenarios, 1 / scenarios), b=present)
    return nda.Problem.chain([first, nda.Node(second, [outcomes])])


def perturbed(name, seed):
    """A bundled case with its costs, demand and profiles each moved by up to 10%."""
    case, rng = gtcep.load_case(name), np.random.default_rng(seed)

    def moved(values):
        return values * rng.uniform(0.9, 1.1, np.shape(values) or None)

    costs = {"variable_cost", "investment_per_kw", "investment_musd"}
    for asset in case.assets:
        for column in sorted(vars(asset).keys() & costs):
            setattr(asset, column, moved(getattr(asset, column)))
    case.demand = {year: moved(gwh) for year, gwh in case.demand.items()}
    for profile in case.profiles.values():
        profile.load = moved(profile.load)
        profile.availability = {k: moved(own).clip(0, 1) for k, own in profile.availability.items()}
    return case


def ten_years_of_118_buses():
    """The network as imported, with four days of RTS-GMLC's data and growth of 3% a year."""
    case = gtcep.from_matpower(DATA / "matpower" / "pglib_opf_case118_ieee.m")[0]
    case.demand = {k + 1: case.demand[1] * 1.03**k for k in range(10)}
    files = {"load": "regional_Load", "wind": "wind", "solar": "pv"}
    sums = {name: DATA / "rts-gmlc" / f"DAY_AHEAD_{file}.csv" for name, file in files.items()}
    return gtcep.representative_days(sums=sums, days=4).applied_to(case)


def with_scenarios(name, count):
    """A bundled case with so many scenarios, each a shaken copy of one of its own."""
    case, rng = gtcep.load_case(name), np.random.default_rng(0)
    own, names = list(case.scenarios), [f"s{k}" for k in range(count)]
    profiles = {
        (scenario, day): _shaken(case.profiles[own[k % len(own)], day], rng)
        for k, scenario in enumerate(names)
        for day in case.days
    }
    return dataclasses.replace(case, scenarios=dict.fromkeys(names, 1 / count), profiles=profiles)


def _shaken(profile, rng):
    profile, size = copy.deepcopy(profile), len(profile.load)
    profile.load = profile.load * rng.uniform(0.97, 1.03) * rng.uniform(0.99, 1.01, size)
    for name, values in profile.availability.items():
        profile.availability[name] = (
            values * rng.uniform(0.7, 1.3) * rng.uniform(0.9, 1.1, size)
        ).clip(0, 1)
    return profile
