import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest

import nda
from examples.scipy_backend import ScipyModel
from nda.solvers.conformance import CHECKS
from nda.solvers.diving import dive
from tests.support import SOLVERS, RandomProgram, assert_solved, close


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("solver", [*SOLVERS, ScipyModel])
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
