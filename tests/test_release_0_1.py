"""What release 0.1 saved must open, whole. Its files were written by commit 7470d56."""

import pickle
import shutil

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.models.textbook import air_conditioners, hydrothermal
from tests.support import ROOT, assert_solved, close

OLD = ROOT / "tests" / "data" / "release-0.1"
HYDRO, PLAN = 12.838732623151847, 201.04163258042456


def test_a_problem():
    problem = pickle.loads((OLD / "problem.pickle").read_bytes())
    assert problem.fingerprint() == hydrothermal(5, 3).fingerprint()
    assert_solved(nda.solve(problem, gap=1e-8), HYDRO)


def test_a_result_simulates_and_trains_on():
    with pytest.raises((nda.InputError, ImportError, AttributeError)):
        pickle.loads((OLD / "result.pickle").read_bytes())
    old = nda.migrate_result(OLD / "result.pickle")
    assert (old.status, old.iterations, old.lower_bound) == ("iteration_limit", 2, 0)
    assert old.objective == close(88.08715986409838) and old.counters.by_family["B"].solves > 0
    assert len(old.decisions) == 5 and len(old.cuts(0)[0]) and len(old.simulate(7).values) == 7
    again = nda.solve(hydrothermal(5, 3), start=pickle.loads(pickle.dumps(old)), gap=1e-8)
    assert_solved(again, HYDRO)
    assert again.history[:2] == list(old.history)


def test_a_sampled_result_under_risk():
    old = nda.migrate_result(OLD / "result-risk.pickle")
    assert old.iterations == 3 and old.objective is None
    assert np.isfinite(old.simulate(5).values).all()


def test_a_result_with_binary_digits():
    old = nda.migrate_result(OLD / "result-binary.pickle")
    assert old.objective == close(62_500) and old.future_cost(0, [100]) == close(37_500)
    assert_solved(nda.solve(air_conditioners(), cuts="L", start=old), 62_500)


def test_a_result_of_the_extensive_form():
    old = nda.migrate_result(OLD / "result-extensive.pickle")
    assert old.status == "optimal" and old.objective == close(HYDRO) and len(old.first_stage)


@pytest.mark.parametrize("name", ["plan", "expansion"])
def test_planning_results(name):
    old = nda.migrate_result(OLD / f"result-{name}.pickle")
    assert old.objective == close(PLAN)
    assert old.table("plan") if name == "plan" else old.units.any()


def test_a_case_and_its_plan():
    assert gtcep.evaluate(OLD / "case", OLD / "plan.csv", gap=1e-7).objective == close(PLAN)


def test_a_planning_checkpoint(tmp_path):
    path = shutil.copy(OLD / "case-nested.checkpoint", tmp_path)
    options = {"method": "nested", "checkpoint": path}
    saved = gtcep.solve(OLD / "case", max_iterations=0, **options)
    assert (saved.objective, saved.lower_bound) == (
        close(225.5792468401568),
        close(189.8120166948461),
    )
    assert_solved(gtcep.solve(OLD / "case", gap=1e-7, **options), PLAN)


@pytest.mark.parametrize("content", [b"", b"no pickle", pickle.dumps([1])])
def test_what_is_no_result_is_refused(tmp_path, content):
    (path := tmp_path / "other.pickle").write_bytes(content)
    with pytest.raises(nda.InputError, match=r"other\.pickle"):
        nda.migrate_result(path)


def test_format_1_of_a_pickled_result():
    path = ROOT / "tests" / "data" / "result-format-1.pickle"
    for saved in (pickle.loads(path.read_bytes()), nda.migrate_result(path)):
        assert saved.iterations == 2 and len(saved.simulate(3).values) == 3
        assert_solved(nda.solve(hydrothermal(5, 3), start=saved, gap=1e-8), HYDRO)


def test_a_pickled_result_names_nothing_of_the_engine():
    data = pickle.dumps(nda.solve(air_conditioners(), cuts="L"))
    assert not any(name in data for name in (b"nda.core.nested", b"nda.solvers", b"nda.cuts"))
