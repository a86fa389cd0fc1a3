"""Work or memory that grows too fast, processes left behind, and names that do not stay text."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import nda
from nda.cli.main import main
from nda.models.textbook import hydrothermal
from nda.report import write_results

RACING = """
import numpy as np, nda
rng, k, n = np.random.default_rng(0), 12, 40
first = nda.Stage(-rng.uniform(5, 20, k), ub=1, integrality=1, state_out=range(k))
def second():
    A = rng.integers(10, 99, (8, k + n)).astype(float)
    c = np.r_[np.zeros(k), -A[:, k:].mean(0) - rng.uniform(0, 10, n)]
    return nda.Stage(c, A, 0.3 * A.sum(1), ub=1, integrality=c < 0, state_in=range(k))
problem = nda.Problem.chain([first, [(1 / 30, second()) for _ in range(30)]])
import os; os.environ["SLOW_NUMPY"] = "1"  # for the processes that nda starts
nda.solve(problem, time_limit=30)
"""
# A busy machine or a network disk, on which importing numpy takes a second longer.
SLOW_IMPORT = """
import os, sys, time
class Slow:
    def find_spec(self, name, *_):
        if name == "numpy":
            time.sleep(1)
if os.environ.get("SLOW_NUMPY"):
    sys.meta_path.insert(0, Slow())
"""


def state_of(pid):
    """A process's state letter; None once it has ended."""
    with contextlib.suppress(OSError):
        letter = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        return None if letter in "ZX" else letter


def children_of(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found


def soon(condition, seconds):
    end = time.monotonic() + seconds
    while not (found := condition()) and time.monotonic() < end:
        time.sleep(0.02)
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "term"])
def test_a_race_that_is_still_starting_is_never_stopped_and_does_not_outlive_its_parent(
    ending, tmp_path
):
    (tmp_path / "sitecustomize.py").write_text(SLOW_IMPORT)
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    parent = subprocess.Popen(
        [sys.executable, "-c", RACING], env=os.environ | {"PYTHONPATH": paths}
    )
    paused = []
    try:
        paused = soon(lambda: children_of(parent.pid), 25)
        assert paused, "the race never began"
        assert not soon(lambda: "T" in map(state_of, paused), 0.7)
        parent.send_signal(ending)
        parent.wait()
        soon(lambda: not any(map(state_of, paused)), 3)
        assert [state_of(pid) for pid in paused] == [None]
    finally:
        parent.kill()
        parent.wait()
        for pid in filter(state_of, paused):
            os.kill(pid, signal.SIGKILL)


def test_rounded_probabilities_do_not_make_the_reader_parse_the_file_again_for_each_node(
    tmp_path, monkeypatch
):
    nda.write_sof(hydrothermal(stages=60, outcomes=30), path := tmp_path / "lakes.sof.json")
    file = json.loads(path.read_text())
    for node in file["nodes"].values():
        for outcome in node.get("realizations", []):
            outcome["probability"] = round(outcome["probability"], 6)  # 0.033333
    path.write_text(json.dumps(file))
    parsed, decode = [], json.JSONDecoder.raw_decode

    def counting(self, s, idx=0):
        value, end = decode(self, s, idx)
        parsed.append(end - idx)
        return value, end

    monkeypatch.setattr(json.JSONDecoder, "raw_decode", counting)
    assert len(nda.read(path).nodes) == 60
    passes = sum(parsed) / path.stat().st_size
    assert passes <= 5


def test_the_first_stages_of_scenarios_are_compared_in_work_proportional_to_their_rows(monkeypatch):
    from nda.core import scenarios

    rows, looks, original = 200, [0], scenarios._rows

    class Key(tuple):
        def __hash__(self):
            looks[0] += 1
            return super().__hash__()

    monkeypatch.setattr(scenarios, "_rows", lambda s: {Key(k): v for k, v in original(s).items()})
    A = sp.vstack([sp.eye_array(rows, rows + 1), np.ones((1, rows + 1))]).tocsr()
    models = [nda.Stage(np.ones(rows + 1), A, [*range(rows), need], ">=") for need in (1, 2)]
    nda.Problem.from_scenarios(models, first_stage=list(range(rows)))
    assert looks[0] <= 20 * rows


def test_the_empty_rows_of_a_table_are_not_kept_in_memory(tmp_path):
    from nda.io.tables import Table

    (path := tmp_path / "load.csv").write_text("time,load\n2030-01-01 00:00,5\n" + ",\n" * 100_000)
    tracemalloc.start()
    try:
        assert len(Table.read(path, {"time", "load"}).rows) == 1
        times_the_file = tracemalloc.get_traced_memory()[1] / path.stat().st_size
    finally:
        tracemalloc.stop()
    assert times_the_file <= 20  # so that a file at the limit of 64 MB fits in 4 GB


def test_a_name_with_a_carriage_return_stays_in_its_cell_and_starts_no_formula(tmp_path):
    names = ["plant\r=2+2", "other"]
    model = nda.Stage([1, 2], [[1, 1]], [1], ">=", column_names=names)
    write_results(nda.decompose(model, blocks=[None, None]).solve(), tmp_path)
    with open(tmp_path / "columns.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert not [row for row in rows if row[0].startswith("=")]
    assert [len(row) for row in rows] == [2, 2, 2]


def test_series_whose_names_differ_only_in_a_sign_are_replayed_from_a_file(tmp_path, capsys):
    paths = np.random.default_rng(0).uniform(1, 2, (20, 2, 2))

    def step(t, need):
        return nda.Stage([0, 1, 2], [[0, 1, 0], [0, 0, 1]], need, ">=", state_in=[0], state_out=[0])

    lattice = nda.fit_lattice(paths, nodes=2, names=["aFRR+", "aFRR-"])
    nda.solve(lattice.problem(step, 2, initial_state=[0])).save(saved := tmp_path / "result.nda")
    (history := tmp_path / "history.csv").write_text("aFRR+,aFRR-\n1.5,1.25\n1.5,1.75\n")
    status, said = (
        main(["simulate", str(saved), "--history", str(history)]),
        capsys.readouterr().err,
    )
    assert status == 0, said
    assert "Mean objective: 9 " in said
