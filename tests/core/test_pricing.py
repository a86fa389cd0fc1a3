"""Proofs in boxes, costing from a similar plan, and a run that ends unasked."""

import itertools

import numpy as np
import pytest

import nda
from nda.core.expansion import boxes, patience, proving, splits, tasks
from nda.core.expansion.costing import Ledger
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion
from tests.models.small import Plain, small_case
from tests.support import SOLVERS, assert_solved, close

HIGHS = nda.get_backend("highs")


def last_period(case):
    expansion = as_expansion(System(case), "shared")
    relaxation = expansion.periods[-1].relaxation([], np.zeros(0))
    return expansion, splits.deciding(expansion, -1, [relaxation], expansion.holding[-1])


def test_each_state_is_in_one_box_and_the_boxes_prove_the_optimum():
    expansion, stage = last_period(gtcep.load_case("garver"))
    found = boxes.boxes_of(stage, 5, HIGHS, np.inf).answer
    units = np.random.default_rng(0).integers(
        0, expansion.max_units + 1, (200, len(expansion.max_units))
    )
    states = expansion.state(units)
    inside = [((box.lb <= states) & (states <= box.ub)).all(axis=1) for box in found]
    assert len(found) == 5 and (sum(inside) == 1).all()
    for cutoff, least in ((np.inf, 110), (500, 110), (105, 105)):
        limits = nda.Limits(cutoff=cutoff)
        proofs = [tasks.prove(stage, states[0], HIGHS, limits, 1, "", (b.lb, b.ub)) for b in found]
        assert min(done.answer[0] for done in proofs) == close(least)


@pytest.mark.parametrize("solver", SOLVERS)
def test_hard_proofs_on_workers_reach_the_optimum(solver, monkeypatch):
    monkeypatch.setattr(proving, "_FIRST_NODES", 0)
    case, made, divide = small_case(2), [], proving.hard_proofs
    monkeypatch.setattr(
        "nda.core.expansion.priced.hard_proofs", lambda *a: made.append(a) or divide(*a)
    )
    result = gtcep.solve(case, solver=solver, executor=nda.ProcessExecutor(2), gap=1e-7)
    assert_solved(result, Plain(case).optimum())
    assert made or solver != "highs"  # other back ends take no limit on nodes


def test_a_commitment_from_a_similar_plan_is_costed_at_the_new_one():
    expansion = as_expansion(System(small_case(0, years=1)), "shared")
    ledger, kept = Ledger(expansion, HIGHS), 0
    for lines in itertools.product(range(2), range(2)):
        plan = np.array([[0, 1, 1, 1, 1, 1 + lines[0], lines[1]]])
        for block, job in ledger.jobs([plan], nda.Limits(gap=1.0), 1.0, unpolished=True).items():
            ledger.enter(block, found := job.function(*job.args).answer, unpolished=True)
            stage, state = expansion.periods[0].block(block[2]), expansion.state(plan[0])
            exact = nda.solve_extensive(nda.Problem.chain([stage], initial_state=state), gap=0)
            assert found.x[stage.state_in] == close(state)
            assert found.bound - 1e-7 <= exact.objective <= found.objective + 1e-7
            assert found.objective == close(stage.c @ found.x + stage.offset)
            kept += job.args[-1] is not None
    assert kept == 6


def test_a_run_ends_unasked_and_a_gap_that_is_given_is_honoured(monkeypatch):
    for name, value in (("_LEAST_SECONDS", 0), ("_WAIT_WHEN_SMALL", 1), ("_WAIT_WHEN_LARGE", 1)):
        monkeypatch.setattr(patience, name, value)
    case = small_case(0, extras=True)
    unasked, optimum = gtcep.solve(case), Plain(case).optimum()
    assert unasked.status == "stalled" and unasked.lower_bound < optimum <= unasked.objective + 1e-7
    assert f"{unasked.gap:.2%}" in unasked.message and "--time-limit" in unasked.message
    assert gtcep.solve(case, gap=1e-4).status == "optimal"
