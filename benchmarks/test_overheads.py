"""Reading, saving and stopping. Part of the quick set."""

import json
import signal
import subprocess
import sys
import time
import tracemalloc

import pytest

import nda
from nda.core.method import Driver
from nda.models import gtcep
from nda.models.textbook import hydrothermal


def write_smps(folder, size):
    """A two-stage problem with `size` rows and columns, and as many scenarios of ten entries."""
    rows = range(size)
    core = ["NAME", "ROWS", " N C", *(f" G R{k}" for k in rows), "COLUMNS", " X C 1"]
    core += [f" X R{k} 1" for k in rows] + [f" Y{k} C 2 R{k} 1" for k in rows]
    stoch = ["STOCH", "SCENARIOS"]
    for k in rows:
        stoch += [f" SC S{k} ROOT {1 / size} B", *(f" RHS R{j} {(k + j) % 7}" for j in range(10))]
    time_file = ["TIME", "PERIODS", " X C A", " Y0 R0 B"]
    for suffix, lines in (("cor", core), ("tim", time_file), ("sto", stoch)):
        (folder / f"p.{suffix}").write_text("\n".join([*lines, "ENDATA"]))


@pytest.mark.benchmark(group="reading")
@pytest.mark.parametrize("size", [1000, 10_000])
@pytest.mark.parametrize("form", ["smps", "sof"])
def test_reading(benchmark, tmp_path, form, size):
    write_smps(path := tmp_path, size)
    if form == "sof":
        nda.write_sof(nda.read(tmp_path), path := tmp_path / "p.sof.json")
    problem = benchmark.pedantic(nda.read, [path])
    tracemalloc.start()
    nda.read(path)
    benchmark.extra_info["peak_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    assert problem.copies()["B"] == size


@pytest.mark.benchmark(group="with a checkpoint")
@pytest.mark.parametrize("kind", ["hydrothermal", "planning"])
def test_saving(benchmark, tmp_path, monkeypatch, kind):
    spent = []

    def timed_save(self, save=Driver.save):
        started = time.perf_counter()
        save(self)
        spent.append(time.perf_counter() - started)

    monkeypatch.setattr(Driver, "save", timed_save)
    options = {"checkpoint": tmp_path / "run", "time_limit": 10}
    solve, source = (
        (gtcep.solve, "ieee6-mini") if kind == "planning" else (nda.solve, hydrothermal())
    )
    result = benchmark.pedantic(solve, [source], options)
    benchmark.extra_info |= {"saves": len(spent), "share": sum(spent) / result.seconds}
    assert sum(spent) < 0.05 * result.seconds
    assert solve(source, **options, max_iterations=0).lower_bound == result.lower_bound


@pytest.mark.benchmark(group="from Ctrl-C to the end of the command")
@pytest.mark.parametrize(
    "options",
    ["--workers 1", "--workers 2", "--method extensive", "--method extensive --solver cbc"],
)
def test_stopping(benchmark, tmp_path, options):
    files = "--out", tmp_path, "--checkpoint", tmp_path / "run"
    line = [sys.executable, "-m", "nda", "solve", "ieee6", "--json", *files, *options.split()]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        time.sleep(12)
        process.send_signal(signal.SIGINT)
        try:
            printed = benchmark.pedantic(process.communicate, kwargs={"timeout": 20})[0]
        finally:
            process.kill()
    assert process.returncode == 130 and json.loads(printed)["status"] == "interrupted"
