"""Where an assumption about a library or an operating system does not hold."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import zipfile

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import nda
from nda.cancellation import CANCELLED
from nda.core.auto import tuning
from nda.executors.processes import ProcessWorker
from nda.executors.protocol import pack
from nda.io.tables import Table
from nda.io.workbooks import read_workbook
from nda.models.textbook import hydrothermal
from nda.solvers.highs import HighsModel
from nda.solvers.protocol import Limits, Program, SolveStatus


def capacities(outcomes=12, ballast=0):
    """As in tests/core/test_race.py: cuts close it slowly. `ballast` adds idle columns to a job."""
    rng, one = np.random.default_rng(0), np.eye(3)
    prices, sizes = rng.uniform(1, 2, 3), rng.uniform(0.5, 1.5, (outcomes, 3))
    kinds, costs = np.repeat([0, 1], 3), np.append(prices, [0] * 3)
    first = nda.Stage(
        costs, np.c_[one, -2 * one], 0, ub=2 - kinds, integrality=kinds, state_out=range(3)
    )
    c, A = np.append(-3 * kinds, np.ones(ballast)), np.c_[-one, one, np.zeros((3, ballast))]
    job = nda.Stage(c, A, 0, ub=1, integrality=np.pad(kinds, (0, ballast)), state_in=range(3))
    needs = nda.Factor([1 / outcomes] * outcomes, A={(k, 3 + k): sizes[:, k] for k in range(3)})
    return nda.Problem.chain([first, nda.Node(job, [needs])])


def knapsack(columns=60, rows=6):
    rng = np.random.default_rng(0)
    A = rng.integers(1, 100, (rows, columns)).astype(float)
    return -A.sum(0) - rng.integers(0, 20, columns), A, A.sum(1) / 2


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(tuning, "HEAD_START", 0.0)


def in_a_thread(function):
    """The function's result, from a thread that has ended."""
    found = []
    thread = threading.Thread(target=lambda: found.append(function()))
    thread.start()
    thread.join()
    return found[0]


# Workbooks


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


def saved(path, *rows, prepare=lambda book: None):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    prepare(book)
    book.save(path)
    return path


def test_a_formula_that_xlsxwriter_never_calculated_is_not_read_as_zero(tmp_path):
    # XlsxWriter, which pandas prefers, saves <v>0</v> and sets fullCalcOnLoad, as this file does.
    path = saved(tmp_path / "case.xlsx", ["name", "cost"], ["gas", "=40*1.5"])
    with zipfile.ZipFile(path) as archive:
        assert b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        empty = b"<v />" if b"<v />" in archive.read("xl/worksheets/sheet1.xml") else b"<v></v>"
    with pytest.raises(nda.InputError, match="B2"):
        read_workbook(rewritten(path, empty, b"<v>0</v>"))


def test_a_hidden_first_sheet_is_not_read_in_place_of_the_one_that_is_shown(tmp_path):
    def hide(book):
        shown = book.create_sheet("2030")
        shown.append(["load"])
        shown.append([200])
        book.worksheets[0].sheet_state, book.active = "hidden", 1

    path = saved(tmp_path / "load.xlsx", ["load"], [100], prepare=hide)
    assert Table.read(path, {"load"}).rows == [(2, [200])]


# Gurobi and CBC


def test_ctrl_c_that_lands_inside_a_gurobi_solve_interrupts_the_run(monkeypatch):
    gurobipy, sent = pytest.importorskip("gurobipy"), []

    def press(model, where):
        if not sent and threading.current_thread() is threading.main_thread():
            sent.append(True)
            signal.raise_signal(signal.SIGINT)

    class Pressed(gurobipy.Model):
        def optimize(self, callback=None):
            super().optimize(callback or press)

    monkeypatch.setattr(gurobipy, "Model", Pressed)
    result = nda.solve(hydrothermal(6, 5), solver="gurobi", max_iterations=5)
    assert sent and result.status == "interrupted"


@pytest.mark.parametrize("line", ["NodeLimit 5", "WorkLimit 0.01", "SolutionLimit 1"])
def test_a_limit_in_gurobi_env_keeps_the_plan_that_gurobi_has(line, tmp_path, monkeypatch):
    pytest.importorskip("gurobipy")
    (tmp_path / "gurobi.env").write_text(line + "\n")
    monkeypatch.chdir(tmp_path)
    problem = nda.Problem.chain([nda.Stage(*knapsack(), ub=1, integrality=1)])
    assert nda.solve_extensive(problem, solver="gurobi", time_limit=5).objective <= 0


def test_an_extensive_form_too_large_for_the_gurobi_licence_does_not_fail_the_run(monkeypatch):
    pytest.importorskip("gurobipy")
    # The cuts give up within the head start. Each stage has under 2,000 columns, the whole has more.
    monkeypatch.setattr(tuning, "HEAD_START", 1e3)
    monkeypatch.setattr(tuning, "LAST_PATIENCE", (0.9, 0.5))
    assert nda.solve(capacities(ballast=200), solver="gurobi", gap=1e-7).objective < 0


def test_a_cbc_library_that_python_mip_cannot_load_is_reported_by_name(tmp_path):
    pytest.importorskip("mip")
    code = "import nda\ntry: nda.get_backend('cbc')\nexcept nda.NdaError: pass"
    env = os.environ | {"PMIP_CBC_LIBRARY": str(tmp_path / "libCbc.so")}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr.splitlines()[-1]


# HiGHS


def test_the_relaxation_of_a_large_mip_stops_when_it_is_cancelled():
    rng = np.random.default_rng(0)
    A = sp.csr_array(rng.uniform(1, 9, (100, 600)))

    def status(is_mip):
        (cancelled := threading.Event()).set()
        CANCELLED.set(cancelled)
        box = np.zeros(600), np.ones(600), np.full(600, is_mip)
        program = Program(-A.sum(0), A, A.sum(1) / 2, -np.ones(100, np.int8), *box)
        return HighsModel(program).solve(Limits(), relax=True).status

    assert in_a_thread(lambda: status(False)) is SolveStatus.LIMIT
    assert in_a_thread(lambda: status(True)) is SolveStatus.LIMIT


# Processes


@pytest.mark.parametrize("executable", ["", None])
def test_the_default_solve_of_an_integer_problem_works_without_a_python_to_start(
    executable, at_once, monkeypatch
):
    monkeypatch.setattr(sys, "executable", executable)  # both are documented, for embedded Pythons
    assert nda.solve(capacities(), time_limit=2).objective < 0


@pytest.mark.skipif(sys.platform != "linux", reason="PR_SET_PDEATHSIG")
def test_the_race_survives_the_thread_that_took_its_first_steps(at_once, caplog):
    def steps(run):  # until the extensive form has reported
        while (line := run.step()) is not None and line.family != "extensive":
            pass

    with nda.Run(capacities(300), gap=1e-9, time_limit=20) as run:
        before = set(psutil.Process().children())
        in_a_thread(lambda: steps(run))
        (rival,) = set(psutil.Process().children()) - before or [None]
        time.sleep(0.3)
        assert rival is not None and rival.is_running() and rival.status() != psutil.STATUS_ZOMBIE


def test_a_paused_rival_ends_when_its_coordinator_is_killed_on_macos():
    code = """if True:
        import os, time
        from nda.executors import background, processes
        processes._BOOT = processes._BOOT.replace("work(out", "sys.platform = 'darwin'; work(out")
        job = background.Background(lambda report: (report(1), time.sleep(20)))
        job.news.get(), job.pause(True), print(job._worker.process.pid, flush=True)
        os._exit(0)
    """
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    pid = int(subprocess.run([sys.executable, "-c", code], **quiet).stdout)
    time.sleep(1.5)
    with contextlib.suppress(psutil.NoSuchProcess):
        status = (rival := psutil.Process(pid)).status()
        rival.kill()
        assert status == psutil.STATUS_ZOMBIE


@pytest.mark.skipif(sys.platform == "win32", reason="stands in for a console's Ctrl-C")
def test_a_worker_ignores_the_ctrl_c_that_a_windows_console_sends_to_all_its_processes():
    # subprocess ignores start_new_session on Windows.
    with contextlib.closing(ProcessWorker()) as worker:
        worker.call(pack([]))
        worker.process.send_signal(signal.SIGINT)
        time.sleep(1)
        assert worker.process.poll() is None


# Dask


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options |= {
        "protocol": "tcp://",
        "scheduler_port": 0,
    }  # in-process addresses name the host's IP
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **options
        ) as c,
        distributed.Client(c) as client,
    ):
        sockets = psutil.Process().net_connections()
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        yield client


def test_a_dask_worker_that_is_busy_with_other_work_does_not_hold_up_the_run(client):
    from distributed import Event

    def solve():
        return nda.solve(hydrothermal(3, 8), executor=client, time_limit=6).status

    assert solve() == "optimal"
    over, began, first = Event("over"), Event("began"), min(client.scheduler_info()["workers"])
    other = client.submit(lambda: (Event("began").set(), Event("over").wait(15)), workers=[first])
    try:
        began.wait(5)
        status = solve()  # the second worker is idle
    finally:
        over.set()
        other.result()
    assert status == "optimal"
