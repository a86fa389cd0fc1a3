"""Searching a period's states, costing from a similar plan, and a run that ends unasked."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.core.expansion import patience, proving, splits, state_tree
from nda.core.expansion.branches import Branch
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


def searched(stage, solver, limits, solves, count, tree=None):
    """The bound and the cheapest state found, with its cost, after each batch of a search in pieces."""
    tree = tree or state_tree.StateTree.root(stage.ub[stage.state_out])
    backend, best = nda.get_backend(solver), (np.inf, None)
    tree.aim_at(limits.cutoff)
    while tree.open:
        pieces, level = tree.deal(count)
        done = [state_tree.search(stage, own, level, backend, limits, solves) for own in pieces]
        tree.join([each.answer for each in done])
        best = min([best, *tree.found], key=lambda pair: pair[0])
        limits = replace(limits, cutoff=min(limits.cutoff, best[0] - limits.absolute_gap - 1e-9))
        tree.aim_at(limits.cutoff)
        yield tree.bound, *best


def covering(seed):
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
    return stage, states, values


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(12))
def test_a_search_in_pieces_against_enumeration(seed, solver):
    stage, states, values = covering(seed)
    least = values.min()
    for cutoff, gap in ((np.inf, 0), (least + 2, 0), (least - 0.3, 0), (np.inf, 1.5)):
        limits = nda.Limits(absolute_gap=gap, cutoff=cutoff)
        batches = list(searched(stage, solver, limits, 1 + 3 * (seed % 3), 1 + seed % 4))
        assert all(bound <= least + 1e-7 for bound, _, _ in batches)
        bound, cost, state = batches[-1]
        assert bound >= min(least - gap, cutoff) - 1e-6
        if cutoff > least and not gap:
            assert (state == states[values.argmin()]).all() and cost == close(least)


@pytest.mark.parametrize("seed", range(8))
def test_a_tree_stays_true_at_other_prices_and_in_a_smaller_box(seed):
    (stage, states, values), rng = covering(seed), np.random.default_rng(seed)
    tree, change = state_tree.StateTree.root(np.ones(10)), rng.normal(0, 1, 10)
    assert list(searched(stage, "highs", nda.Limits(), 5, 2, tree))[-1][0] == close(values.min())
    lb, ub = 1.0 * (np.arange(10) == seed), 1.0 * (np.arange(10) != seed + 1)
    moved, inside = tree.moved(change, lb, ub), ((lb <= states) & (states <= ub)).all(axis=1)
    values = np.where(inside, values + states @ change, np.inf)
    holds = np.array([((b.lb <= states) & (states <= b.ub)).all(axis=1) for b in moved.open])
    assert (holds.sum(axis=0) == inside).all()
    assert all(box.bound <= values[own].min() + 1e-7 for box, own in zip(moved.open, holds))
    stage = replace(stage, c=stage.c + np.pad(change, (0, 2)))
    assert list(searched(stage, "highs", nda.Limits(), 5, 2, moved))[-1][0] == close(values.min())


def test_a_search_proves_garver_s_published_optimum():
    stage = last_period(gtcep.load_case("garver"))[1]
    assert list(searched(stage, "highs", nda.Limits(), 20, 3))[-1][0] == close(110)


def test_a_search_tells_no_state_from_no_time():
    stage = nda.Stage([1, 1], [[2, 2]], 1, "==", ub=1, integrality=1, state_out=[0, 1])
    assert list(searched(stage, "highs", nda.Limits(), 9, 1))[-1][0] == np.inf
    assert next(searched(stage, "highs", nda.Limits(deadline=0), 9, 1))[0] == -np.inf


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("branching", [True, False])
@pytest.mark.sweep(2)
def test_proofs_on_workers_reach_the_optimum(solver, branching, monkeypatch):
    monkeypatch.setattr(proving, "_PIECE", 1)
    case, seen, jobs = small_case(2), set(), proving.Proofs._jobs

    def watched(*args):
        pieces, own = jobs(*args)
        seen.update(job.function.__name__ for job in own)
        return pieces, own

    monkeypatch.setattr(proving.Proofs, "_jobs", watched)
    options = {"executor": nda.ProcessExecutor(2), "strategy": nda.Strategy(branching=branching)}
    assert_solved(
        gtcep.solve(case, method="priced", solver=solver, gap=1e-7, **options),
        Plain(case).optimum(),
    )
    assert seen - {"search_between"} == {"search" if branching else "solve_by_mip"}


class Tabled:
    """A period whose cost is given for each state, as the best mix of the states that it lies between."""

    block_count = 1

    def __init__(self, states, costs):
        self.price, self.upkeep, self.allowed = np.outer([0.0, 0.0, 1.0], 1 + 0 * states[0])
        rows = np.block([[-np.eye(states.shape[1]), states.T], [0 * states[0], 1 + 0 * costs]])
        c, b = np.append(0 * states[0], costs), np.append(0 * states[0], 1)
        self.stage = nda.Stage(c, rows, b, "==", state_in=range(states.shape[1]))

    def block(self, index):
        return self.stage

    def relaxation(self, probes, allowances):
        return self.stage

    def probe(self, state, backend):
        return nda.solve_extensive(
            nda.Problem.chain([self.stage], initial_state=state)
        ).objective, state


def test_branching_over_periods_closes_the_gap_of_pricing(monkeypatch):
    states, splits_made = np.array(list(itertools.product((0.0, 1.0), repeat=4))), []
    halves, follows = Branch.halves, (states[:, None] <= states).all(axis=2)
    monkeypatch.setattr(Branch, "halves", lambda *a: splits_made.append(own := halves(*a)) or own)
    for seed in range(12):
        costs = np.random.default_rng(seed).uniform(10, 20, (4, 16)) + 9 * (states.sum(axis=1) % 2)
        costs[1::2] += 9 - 18 * (states.sum(axis=1) % 2)  # odd and even counts pay by turns
        best = costs[0]
        for own in costs[1:]:
            best = own + np.where(follows, best[:, None], np.inf).min(axis=0)
        chain = [(k - 1 if k else None, k, 1.0) for k in range(4)]
        expansion = nda.Expansion([1] * 4, [Tabled(states, own) for own in costs], chain, "table")
        result = nda.solve_expansion(expansion, gap=1e-7)
        assert_solved(result, best.min())
        assert "whole" not in {line.family for line in result.history}
    assert sum(map(bool, splits_made)) >= 3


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
    dispatcher, small = Dispatcher(1, None, np.inf), np.array([1e-9])
    relaxations = Relaxations(expansion, HIGHS, dispatcher, nda.Limits(), nda.Counters())
    relaxations.solve([(0, np.zeros(2, np.int64))])

    def refine(periods):
        relaxations.probe(relaxations.cheapest(branch.prices, small, periods, 1))
        return mends and relaxations.refit(branch.prices, small, periods)

    proofs = proving.Proofs(relaxations, branch := Branch.root(expansion), refine, by_mip=False)
    while periods := proofs.unfinished(cutoffs := proofs.cutoffs(small, np.inf)):
        proofs.advance(periods, cutoffs, small)
    assert proofs.periods[0].state.tolist() == state
    assert proofs.bounds[0] == close(bound) and proofs.expected == close(bound)


def test_a_commitment_from_a_similar_plan_is_costed_at_the_new_one():
    expansion = as_expansion(System(small_case(0, years=1)), "shared")
    ledger, kept = Ledger(expansion, HIGHS), 0
    for lines in itertools.product(range(2), range(2)):
        plan = np.array([[0, 1, 1, 1, 1, 1 + lines[0], lines[1]]])
        for block, job in ledger.jobs(
            expansion.places(plan), nda.Limits(gap=1.0), 1.0, unpolished=True
        ).items():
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
