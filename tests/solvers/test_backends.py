import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest

import nda
from examples.scipy_backend import ScipyModel
from nda.solvers.conformance import CHECKS
from nda.solvers.search.diving import dive
from tests.support import SOLVERS, RandomProgram, assert_solved, close, command


def has_gurobi():
    try:
        return bool(nda.get_backend("gurobi"))
    except nda.MissingExtraError:
        return False


needs_gurobi = pytest.mark.skipif(not has_gurobi(), reason="no licence for Gurobi")


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    "solver", [*SOLVERS, ScipyModel, pytest.param("gurobi", marks=needs_gurobi)]
)
def test_conformance(solver, check, capfd):
    check(nda.get_backend(solver))
    assert capfd.readouterr() == ("", "")


def test_the_suite_catches_an_incumbent_passed_off_as_a_bound():
    class Boastful(ScipyModel):
        def solve(self, limits, **options):
            found = super().solve(limits, **options)
            return replace(found, bound=found.objective)

    with pytest.raises(AssertionError):
        CHECKS[-1](Boastful)


def test_a_third_back_end_drives_the_engine():
    program = RandomProgram(1)
    assert_solved(nda.solve(program.problem(), solver=ScipyModel, gap=1e-8), program.optimum())


@pytest.mark.parametrize("threads", [1, 3])
def test_a_host_program_keeps_its_own_number_of_highs_threads(threads):
    def host():
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.addVariable(lb=1, obj=1)
        own.run()
        result = nda.solve(RandomProgram(1).problem(), gap=1e-8)
        return result, own.run()

    with ThreadPoolExecutor(1) as thread:  # HiGHS keeps a pool per thread
        result, status = thread.submit(host).result()
    assert_solved(result, RandomProgram(1).optimum())
    assert status == highspy.HighsStatus.kOk


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mip", None)
    with pytest.raises(nda.MissingExtraError, match=r'pip install "\.\[cbc\]"'):
        nda.get_backend("cbc")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_a_dive_returns_a_feasible_solution_and_a_bound(seed, solver):
    source = RandomProgram(seed)
    stage = nda.extensive_form(source.problem())
    program = stage.program()
    rounded = dive(nda.get_backend(solver), program, nda.Limits())
    polished = dive(nda.get_backend(solver), program, nda.Limits(), rounded.x)
    assert polished.objective <= rounded.objective + 1e-9
    for found in (rounded, polished):
        assert found.x[program.integer] == close(np.round(found.x[program.integer]))
        assert (program.A @ found.x <= program.b + 1e-6).all()
        assert found.objective == close(program.c @ found.x)
        assert found.bound - 1e-6 <= source.optimum() - stage.offset <= found.objective + 1e-6


@needs_gurobi
def test_gurobi_drives_the_engine_and_says_when_its_licence_is_too_small():
    for program in (RandomProgram(1), RandomProgram(105, width=2, complete=False)):
        assert_solved(nda.solve(program.problem(), solver="gurobi", gap=1e-8), program.optimum())
    try:
        found = nda.solve(nda.Problem.chain([nda.Stage([-1] * 3000, ub=1)]), solver="gurobi")
    except nda.SolverError as error:
        assert "size-limited license" in str(error)
    else:
        assert found.objective == -3000


def test_gurobi_without_a_licence(tmp_path):
    pytest.importorskip("gurobipy")
    (tmp_path / "gurobi.lic").write_text("TYPE=NODE\n")
    own = os.environ | {"GRB_LICENSE_FILE": str(tmp_path / "gurobi.lic")}
    done = command("solve", "garver", "--solver", "gurobi", env=own)
    assert done.returncode == 2 and "Gurobi has no licence" in done.stderr


def test_an_abandoned_cbc_solve_gives_up_its_turn():
    """The first knapsack would take CBC hours."""
    code = """
import signal, threading, os, nda
from nda.solvers.conformance import _knapsack
p = _knapsack(250, 30)
threading.Timer(2, os.kill, [os.getpid(), signal.SIGINT]).start()
signal.signal(signal.SIGINT, signal.default_int_handler)
for stage in nda.Stage(p.c, p.A, p.b, ub=1, integrality=1), nda.Stage([-1], ub=2.5, integrality=1):
    print(nda.solve(nda.Problem.chain([stage]), solver="cbc", gap=0).status)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100)
    assert printed.split() == ["interrupted", "optimal"]
