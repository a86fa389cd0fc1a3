import errno
import itertools
import json
import os
import pickle
import shutil
import zipfile

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.models.textbook import hydrothermal
from tests import known
from tests.models.small import small_case
from tests.support import ROOT, RandomProgram, assert_solved, close


@pytest.mark.parametrize("cuts", ["auto", "2SB+I"])
@pytest.mark.parametrize("shape", [{}, {"top": 2, "complete": False}], ids=str)
def test_one_iteration_at_a_time_reaches_the_optimum(tmp_path, cuts, shape):
    program, results = RandomProgram(103, **shape), []
    while not results or (results[-1].status == "iteration_limit" and len(results) < 200):
        results.append(
            nda.solve(
                program.problem(),
                cuts=cuts,
                gap=1e-8,
                max_iterations=1,
                checkpoint=tmp_path / "run",
            )
        )
    assert_solved(results[-1], program.optimum())
    assert len(results) > 2 and results[-1].history[:-1] == results[-2].history
    assert all(
        a.lower_bound <= b.lower_bound and a.upper_bound >= b.upper_bound
        for a, b in itertools.pairwise(results)
    )


def test_saving_again_loses_nothing(tmp_path):
    def contents():
        with zipfile.ZipFile(tmp_path / "run") as archive:
            state = json.loads(archive.read("state.json"))
            del state["progress"]["seconds"]
            return state, archive.read("arrays.bin")

    for solve in (
        lambda **options: nda.solve(known.knapsacks(2), cuts="SB+L", **options),
        lambda **options: gtcep.solve(small_case(0), gap=1e-9, **options),
    ):
        first, before = solve(max_iterations=2, checkpoint=tmp_path / "run"), contents()
        again = solve(max_iterations=0, checkpoint=tmp_path / "run")
        assert contents() == before
        assert (again.objective, again.lower_bound, again.history) == (
            first.objective,
            first.lower_bound,
            first.history,
        )
        (tmp_path / "run").unlink()


def test_a_resumed_sampler_goes_on_where_it_was(tmp_path):
    options = {"sampling": nda.Sampling(simulations=2), "risk": nda.CVaR(0.5)}
    whole = nda.solve(hydrothermal(6, 5), max_iterations=4, **options)
    for _ in range(2):
        parts = nda.solve(
            hydrothermal(6, 5), max_iterations=2, checkpoint=tmp_path / "run", **options
        )
    assert parts._policy.state["rng"] == whole._policy.state["rng"] and parts.iterations == 4


@pytest.mark.parametrize("method", ["priced", "nested", "master"])
def test_planning_resumes(tmp_path, method):
    case, options = small_case(1), {"method": method, "gap": 1e-7, "checkpoint": tmp_path / "run"}
    first = gtcep.solve(case, max_iterations=2, **options)
    assert gtcep.solve(case, max_iterations=0, **options).plan == first.plan != []
    assert_solved(
        gtcep.solve(case, **options), gtcep.solve(case, method="extensive", gap=1e-7).objective
    )
    case.demand[2031] += 1
    with pytest.raises(nda.InputError, match="another problem"):
        gtcep.solve(case, **options)


def test_the_extensive_form_keeps_its_plan_and_bound(tmp_path):
    problem, path = RandomProgram(0).problem(), tmp_path / "run"
    first = nda.solve_extensive(problem, gap=1e-8, checkpoint=path)
    again = nda.solve_extensive(problem, gap=1e-8, checkpoint=path, time_limit=0)
    assert_solved(again, RandomProgram(0).optimum())
    assert again.first_stage == close(first.first_stage)


@pytest.mark.parametrize(
    "damage", ["other problem", "cut off", "flipped", "newer", "text", "empty"]
)
def test_a_refused_checkpoint_is_left_untouched(tmp_path, damage):
    nda.solve(
        RandomProgram(damage == "other problem").problem(),
        max_iterations=2,
        checkpoint=(path := tmp_path / "run"),
    )
    data, message = (
        bytearray(path.read_bytes()),
        {"other problem": "another problem", "newer": "newer nda"},
    )
    data[len(data) // 2] ^= damage == "flipped"
    path.write_bytes({"cut off": data[:-40], "text": b"year,asset", "empty": b""}.get(damage, data))
    if damage == "newer":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.json", '{"format": 4, "fingerprint": ""}')
    before = path.read_bytes()
    with pytest.raises(nda.InputError, match=message.get(damage, "damaged")):
        nda.solve(RandomProgram(0).problem(), checkpoint=path)
    assert path.read_bytes() == before


def test_a_ninth_digit_makes_another_problem_and_a_last_bit_does_not(tmp_path):
    def margin(demand):
        stage = nda.Stage([1], [[1]], [demand], ">=", offset=-1e8)
        return nda.solve(nda.Problem.chain([stage]), checkpoint=tmp_path / "run").objective

    assert margin(100_000_002) == margin(np.nextafter(100_000_002, 0)) == close(2)
    with pytest.raises(nda.InputError, match="another problem"):
        margin(100_000_001)


def test_a_full_disk_warns_and_keeps_the_old_file(tmp_path, monkeypatch, warned):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    program = RandomProgram(0)
    nda.solve(program.problem(), max_iterations=1, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    assert_solved(nda.solve(program.problem(), gap=1e-8, checkpoint=path), program.optimum())
    assert " ".join(warned()).count("No space left") == 1
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "solve", "optimum"),
    [
        ("nested", lambda **options: nda.solve(known.knapsacks(2), **options), -57),
        ("priced", lambda **options: gtcep.solve("garver", **options), 110),
    ],
)
def test_files_of_format_1_still_open(tmp_path, name, solve, optimum):
    path = shutil.copy(ROOT / "tests" / "data" / f"{name}-format-1.checkpoint", tmp_path)
    saved = solve(checkpoint=path, max_iterations=0)
    assert saved.iterations > 0 and saved.lower_bound < optimum <= saved.objective
    assert solve(checkpoint=path).objective == close(optimum)


def test_files_of_format_2_still_open(tmp_path):
    """They hold an inner approximation and a risk measure's values, after three iterations."""
    data, problem = ROOT / "tests" / "data", hydrothermal(5, 3)
    options = {"sampling": True, "prove": True, "risk": nda.CVaR(0.5, 0.5)}
    optimum = nda.solve_extensive(problem, risk=options["risk"]).objective
    path = shutil.copy(data / "proven-format-2.checkpoint", tmp_path)
    pickled = pickle.loads((data / "result-format-2.pickle").read_bytes())
    for saved in (
        {"checkpoint": path},
        {"start": nda.load_result(data / "result-format-2.nda")},
        {"start": pickled},
    ):
        kept = nda.solve(problem, max_iterations=0, **options, **saved)
        assert kept.iterations == 3 and optimum < kept.upper_bound <= 4178.73
        assert nda.solve(problem, **options, **saved).objective == close(optimum, 1e-4)
