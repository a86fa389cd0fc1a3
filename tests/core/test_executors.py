"""Workers: real processes, local and on a Dask cluster bound to loopback."""

import functools
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest

import nda
from tests.support import ROOT, RandomProgram, assert_solved, random_lp


class Deadly:
    """The family `I`, but it kills the worker that runs it: always, or until `mark` exists."""

    name = "deadly"

    def __init__(self, mark=None):
        self.mark, self.home = mark, os.getpid()

    def cut(self, node, state):
        if os.getpid() != self.home and not (self.mark and self.mark.exists()):
            if self.mark:
                self.mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return nda.IntegerOptimality().cut(node, state)


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.mark.parametrize("count", [2, 3])
def test_workers_change_no_optimum_and_runs_repeat(count):
    program = RandomProgram(105, width=2, complete=False)
    for problem, optimum in (
        (program.problem(), program.optimum()),
        (lp := random_lp(1, outcomes=7), nda.solve_extensive(lp).objective),
    ):
        options = {"gap": 1e-8, "max_iterations": 500}  # with which no race goes by the clock
        runs = [
            nda.solve(problem, executor=nda.ProcessExecutor(count), **options) for _ in range(2)
        ]
        assert_solved(runs[0], optimum)
        first, second = (
            [(h.lower_bound, h.upper_bound, h.cuts_added) for h in r.history] for r in runs
        )
        assert first == second


@pytest.mark.parametrize("cloudpickle", [True, False])
def test_a_plain_script_with_a_family_of_its_own(tmp_path, cloudpickle):
    (script := tmp_path / "plain.py").write_text(f"""
import sys
{"" if cloudpickle else "sys.modules['cloudpickle'] = None"}
import psutil, nda
from tests import known

class Mine(nda.Lagrangian):
    pass

seen = []
children = psutil.Process().children
result = nda.solve(known.knapsacks(3), cuts="SB+L", workers=2, callback=lambda _: seen.extend(children()))
again = nda.solve(known.seats(), cuts=Mine(), executor=nda.ProcessExecutor(2))
mine = nda.solve(known.knapsacks(2), cuts=Mine(), executor=nda.ProcessExecutor(2))
print(round(result.objective, 2), again.objective, mine.upper_bound >= -57, len(set(seen)), children())
""")
    assert subprocess.check_output([sys.executable, script], text=True) == "-59.33 9.0 True 2 []\n"


def test_a_local_worker_killed_in_mid_pass(tmp_path):
    program = RandomProgram(0)
    result = nda.solve(
        program.problem(), cuts=Deadly(tmp_path / "died"), executor=nda.ProcessExecutor(2), gap=1e-8
    )
    assert (tmp_path / "died").exists()
    assert_solved(result, program.optimum())


def test_a_subproblem_that_always_kills_its_worker(tmp_path):
    program = RandomProgram(0)
    with pytest.raises(nda.SolverError, match="stage 2 kills its worker"):
        nda.solve(
            program.problem(),
            cuts=Deadly(),
            executor=nda.ProcessExecutor(2),
            checkpoint=tmp_path / "run",
        )
    saved = nda.solve(program.problem(), checkpoint=tmp_path / "run", max_iterations=0)
    assert saved.objective >= program.optimum() - 1e-6


def test_matrices_travel_once():
    sizes = []

    class InProcess:
        def __init__(self):
            self.memory = {}

        def call(self, message):
            sizes.append(message.count(b"Spec"))
            return nda.serve(self.memory, message)

    class Pair:
        workers, close = functools.cache(lambda _: [InProcess(), InProcess()]), lambda _: None

    problem = random_lp(1, outcomes=7)
    assert_solved(
        nda.solve(problem, executor=Pair(), gap=1e-8), nda.solve_extensive(problem).objective
    )
    assert sum(map(bool, sizes)) == 2 * 2 < len(sizes) / 2


@pytest.mark.skipif(not Path("/proc").exists(), reason="needs signals as on Linux")
def test_workers_end_when_their_coordinator_is_killed():
    line = [sys.executable, "-m", "nda", "solve", "ieee6", "--workers", "2"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as process:
        while len(workers := psutil.Process(process.pid).children()) < 2:
            assert process.poll() is None
            threading.Event().wait(0.1)
        process.kill()
    for worker in psutil.wait_procs(workers, timeout=10)[1]:
        assert worker.status() == psutil.STATUS_ZOMBIE
