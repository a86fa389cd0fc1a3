import contextlib
import json
import os
import pty
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

import nda
from nda.cli.main import main
from nda.models import gtcep
from nda.models.textbook import hydrothermal, newsvendor
from tests import known
from tests.models.small import small_case
from tests.support import ROOT, close


def start(*arguments, **options):
    line = [sys.executable, "-m", "nda", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(line, text=True, cwd=ROOT, **pipes | options)


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return run


def test_solving_a_case(run, tmp_path):
    out, err = run("solve", "garver", "--out", tmp_path)
    assert "year 1: 1 x 3-5, 3 x 4-6" in out and "investment        110.00" in out
    assert err.startswith("iteration 1") and "\x1b" not in err
    assert (tmp_path / "plan.csv").read_text() == "year,asset,new_units\n1,3-5,1\n1,4-6,3\n"
    assert json.loads((tmp_path / "summary.json").read_text())["objective"] == close(110)
    assert json.loads(run("evaluate", "garver", tmp_path / "plan.csv", "--json").out)[
        "objective"
    ] == close(110)


def test_json_has_null_for_what_is_missing(run):
    found = json.loads(run("solve", "garver", "--json", "--time-limit", 0).out)
    assert found["status"] == "time_limit" and found["iterations"] == 0 and found["seconds"] >= 0
    assert [found[name] for name in ("objective", "lower_bound", "upper_bound", "gap")] == [
        None
    ] * 4


def test_a_gap_that_looks_like_a_percentage_is_questioned(run):
    assert "--gap 2 is 200%" in run("solve", "garver", "--gap", 2).err
    assert "warning" not in run("solve", "garver", "--gap", "2%").err


def test_problem_files(run, tmp_path):
    nda.write_sof(newsvendor(), path := tmp_path / "a.sof.json")
    for method in ("auto", "extensive"):
        assert (
            "ordered = 100" in run("solve", path, "--method", method, "--out", tmp_path / "out").out
        )
    assert "order,0,ordered,100" in (tmp_path / "out" / "decisions.csv").read_text()
    assert (
        "applies to planning cases" in run("solve", path, "--structure", "adaptive", status=2).err
    )
    nda.write_sof(hydrothermal(8, 20), path)
    assert "statistical estimate; 95% interval" in run("solve", path, "--max-iterations", 2).out


def test_a_terminal_gets_a_live_line():
    reader, terminal = pty.openpty()
    with start("solve", "ieee6-mini", "--gap", "2%", stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(reader, 4096):
                shown += chunk
        assert "optimal" in process.stdout.read()
    assert b"\r\x1b[K" in shown and b"gap" in shown and b"\n" not in shown


def test_from_init_to_a_plan(run, tmp_path):
    run("init", case := tmp_path / "mine")
    assert "errors: 0, warnings: 0" in run("check", case).out
    assert "optimal" in run("solve", case, "--gap", 0.02).out
    (case / "thermal.csv").write_text(
        (case / "thermal.csv").read_text().replace("Gas,Coast", "Gas,Cost")
    )
    fault = "thermal.csv, line 4, column 2 (bus): there is no bus 'Cost'; did you mean 'Coast'?"
    assert fault in run("check", case, status=2).out and fault in run("solve", case, status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "iee6"], "did you mean 'ieee6'"),
        (["solve", "garver", "--cuts", "XB"], "cuts"),
        (["solve", "garver", "--workers", "0"], "workers"),
        (["solve", "garver", "--method", "priced", "--cuts", "B"], "cuts does not apply"),
        (["solve", "garver", "--method", "extensive", "--cuts", "B"], "does not apply"),
        (["solve", "ieee24", "--out", ROOT / "LICENSE" / "out"], "cannot write"),
        (["solve", "garver", "--checkpoint", ROOT / "LICENSE"], "not a checkpoint"),
        (["solve", ROOT / "LICENSE"], "neither SMPS nor"),
        (["evaluate", "garver", "nowhere.csv"], "cannot read"),
        (["days", "garver"], "name the hourly data"),
    ],
    ids=range(10),
)
def test_bad_input_is_status_2(run, arguments, message):
    out, err = run(*arguments, status=2)
    assert message in err and not out


def test_cases_are_listed(run):
    assert [line.split()[0] for line in run("cases").out.splitlines()] == gtcep.bundled_cases()
    assert len(gtcep.bundled_cases()) == 10


def test_a_run_without_a_plan_spares_earlier_results(run, tmp_path):
    run("solve", "garver", "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert (
        "earlier results there are kept"
        in run("solve", "garver", "--out", tmp_path, "--time-limit", 0).err
    )
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("number", "options"),
    [(signal.SIGINT, []), (signal.SIGTERM, ["--workers", 2]), (signal.SIGINT, ["--solver", "cbc"])],
    ids=["ctrl-c", "sigterm with workers", "cbc"],
)
def test_a_signal_saves_and_reports(tmp_path, number, options):
    files = "--out", tmp_path, "--checkpoint", tmp_path / "run", "--structure", "adaptive"
    with start("solve", "ieee6-mini", "--json", "--gap", 0, *files, *options) as process:
        while "iteration 3" not in process.stderr.readline():
            assert process.poll() is None
        time.sleep(0.7)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
        found = json.loads(process.communicate()[0])
    assert (process.returncode, found["status"]) == (130, "interrupted")
    assert found["lower_bound"] <= 2897.494342 <= found["objective"] + 1e-6
    assert (tmp_path / "report.html").exists() and not any(
        worker.is_running() for worker in workers
    )
    resumed = gtcep.solve(
        "ieee6-mini", structure="adaptive", checkpoint=tmp_path / "run", max_iterations=0
    )
    assert (
        resumed.objective == close(found["objective"])
        and resumed.lower_bound == found["lower_bound"]
    )


@pytest.mark.parametrize("kind", ["case", "file"])
@pytest.mark.sweep(1)
def test_kills_at_random_moments(tmp_path, kind):
    if kind == "case":
        gtcep.save_case(case := small_case(2, years=3, scenarios=3), path := tmp_path / "case")
        optimum = gtcep.solve(case, gap=1e-7).objective
    else:
        nda.write_sof(known.knapsacks(3), path := tmp_path / "a.sof.json")
        optimum = -59 - 1 / 3
    rng, arguments = (
        random.Random(0),
        ("solve", path, "--gap", 1e-7, "--json", "--checkpoint", tmp_path / "run"),
    )
    for _ in range(4):
        with start(*arguments) as process:
            process.stderr.readline()
            time.sleep(rng.choice([0.003, 0.05, 0.5]) * rng.random())
            process.kill()
    assert (tmp_path / "run").exists()
    found = json.loads(start(*arguments).communicate()[0])
    assert found["status"] == "optimal" and found["objective"] == close(optimum)
