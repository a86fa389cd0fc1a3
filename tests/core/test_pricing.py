"""Searching a period's states, costing from a similar plan, and a run that ends unasked."""

import itertools

import numpy as np
import pytest

import nda
from nda.core.expansion import patience, proving, splits, state_tree
from nda.core.expansion.evaluation import Ledger
from nda.core.expansion.relaxations import Relaxations
from nda.executors.dispatch import Dispatcher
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


def searched(stage, solver, limits, solves, count):
    """The tree after each batch of a search in pieces."""
    tree, backend = state_tree.StateTree.root(stage, np.inf), nda.get_backend(solver)
    while tree.open:
        done = [state_tree.search(stage, p, backend, limits, solves) for p in tree.pieces(count)]
        yield (tree := tree.joined([each.answer for each in done]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(12))
def test_a_search_in_pieces_against_enumeration(seed, solver):
    """Ten binaries cover three rows, and a shortfall is paid for, except in one row."""
    rng = np.random.default_rng(seed)
    costs, cover, need = rng.uniform(1, 9, 10), rng.uniform(0, 5, (3, 10)), rng.uniform(8, 16, 3)
    stage = nda.Stage(
        [*costs, 4, 4], np.hstack([cover, np.eye(3, 2)]), need, ">=", ub=[1] * 10 + [99, 99],
        integrality=[1] * 10 + [0, 0], state_out=range(10), offset=-7,
    )  # fmt: skip
    states = np.array(list(itertools.product((0, 1), repeat=10)))
    short = np.maximum(need - states @ cover.T, 0)
    values = np.where(short[:, 2] > 0, np.inf, states @ costs + 4 * short.sum(axis=1) - 7)
    least = values.min()
    for cutoff, gap in ((np.inf, 0), (least + 2, 0), (least - 0.3, 0), (np.inf, 1.5)):
        limits = nda.Limits(absolute_gap=gap, cutoff=cutoff)
        trees = list(searched(stage, solver, limits, 1 + 3 * (seed % 3), 1 + seed % 4))
        assert all(tree.bound <= least + 1e-7 for tree in trees)
        assert trees[-1].bound >= min(least - gap, cutoff) - 1e-6
        if cutoff > least and not gap:
            assert (trees[-1].states[-1] == states[values.argmin()]).all()
            assert trees[-1].cost == close(least)


def test_a_search_proves_garver_s_published_optimum():
    stage = last_period(gtcep.load_case("garver"))[1]
    assert list(searched(stage, "highs", nda.Limits(), 20, 3))[-1].bound == close(110)


def test_a_search_tells_no_state_from_no_time():
    stage = nda.Stage([1, 1], [[2, 2]], 1, "==", ub=1, integrality=1, state_out=[0, 1])
    assert list(searched(stage, "highs", nda.Limits(), 9, 1))[-1].bound == np.inf
    late = next(searched(stage, "highs", nda.Limits(deadline=0), 9, 1))
    assert late.bound == -np.inf and late.open


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("branching", "hard", "used"),
    [(True, 9999, "search"), (True, 0, "prove"), (False, 9999, "prove")],
)
@pytest.mark.sweep(2)
def test_hard_proofs_on_workers_reach_the_optimum(solver, branching, hard, used, monkeypatch):
    for name, value in {"_PIECE": 1, "_BRIEF": 1, "_HARD": hard}.items():
        monkeypatch.setattr(proving, name, value)
    case, seen, batches = small_case(2), set(), proving.hard_proofs

    def watched(*args, **options):
        for jobs in batches(*args, **options):
            seen.update(job.function.__name__ for job in jobs.values())
            yield jobs

    monkeypatch.setattr(proving, "hard_proofs", watched)
    options = {"executor": nda.ProcessExecutor(2), "strategy": nda.Strategy(branching=branching)}
    assert_solved(
        gtcep.solve(case, method="priced", solver=solver, gap=1e-7, **options),
        Plain(case).optimum(),
    )
    assert seen == {used}


class Deceptive:
    """A shortfall costs 10. A unit at 5 covers it, and one at 2 seems to until it has been probed."""

    price, upkeep, allowed, block_count = np.array([5.0, 2.0]), np.zeros(2), np.ones(2), 1

    def relaxation(self, probes, allowances):
        return nda.Stage([0, 0, 10], [[1, not probes, 1]], 1, ">=", state_in=[0, 1])

    def probe(self, state, backend):
        return 10 * (1 - state[0]), state


@pytest.mark.parametrize(("mends", "bound", "state"), [(True, 5, [1, 0]), (False, 2, [0, 1])])
def test_a_hard_search_goes_on_past_a_state_that_only_looked_cheap(mends, bound, state):
    expansion = nda.Expansion([1, 1], [Deceptive()], [(None, 0, 1.0)], "deceptive")
    dispatcher, prices, small = Dispatcher(1, None, np.inf), np.zeros((1, 2)), np.array([1e-9])
    relaxations = Relaxations(expansion, HIGHS, dispatcher, nda.Limits(), nda.Counters())
    relaxations.solve([(0, nothing := np.zeros(2, np.int64))])
    hard = proving.attempts_on_relaxations(relaxations, prices, [nothing], small, [0.0])
    recheck = proving.Recheck(prices, lambda own: mends and relaxations.refit(prices, small, own))
    for jobs in proving.hard_proofs(relaxations, hard, 1e-9, recheck, ends=True):
        hard[0].enter({piece: job.function(*job.args).answer for (_, piece), job in jobs.items()})
    assert hard[0].is_finished and hard[0].state.tolist() == state
    assert hard[0].bound == close(bound) and hard[0].cost == close(bound)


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
