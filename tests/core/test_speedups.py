"""Each speed-up gives the same optimum on and off, on a problem where it takes effect."""

import dataclasses

import numpy as np
import pytest

import nda
from nda.core.nested.speedups import (
    basis_sweep,
    dual_pool,
    enumeration,
    first_guess,
    foresight,
    replicas,
    shared_models,
    trust_region,
)
from nda.models.textbook import hydrothermal
from nda.solvers import checked
from tests import known
from tests.support import RandomProgram, assert_solved, close, random_lp


def wide(entries, outcomes=40, idle=0):
    """Two stages, whose outcomes differ in so many right-hand sides. `idle` columns only add size."""
    rng, one = np.random.default_rng(0), np.eye(entries)
    first = nda.Stage(rng.uniform(1, 2, entries), ub=9, state_out=range(entries))
    A = np.c_[one, one, np.zeros((entries, idle))]
    last = nda.Stage([0] * entries + [3] * (entries + idle), A, 0, ">=", state_in=range(entries))
    demands = dict(enumerate(rng.uniform(1, 9, (entries, outcomes))))
    return nda.Problem.chain(
        [first, nda.Node(last, [nda.Factor([1 / outcomes] * outcomes, b=demands)])]
    )


@pytest.fixture
def calls(monkeypatch):
    """Count the calls of a function."""

    def watch(owner, name):
        seen, function = [], getattr(owner, name)

        def counted(*args, **options):
            seen.append(name)
            return function(*args, **options)

        monkeypatch.setattr(owner, name, counted)
        return seen

    return watch


FULL = {
    "stabilize": (wide(2), trust_region.TrustRegion, "learn"),
    "first_guess": (wide(2), first_guess, "solve_mean"),
    "warm_up": (hydrothermal(4, 11), dual_pool.DualPool, "best"),
    "enumeration": (known.knapsacks(3), enumeration.Enumeration, "solve"),
    "basis_sweep": (wide(2, 600, 420), basis_sweep.BasisSweep, "spread"),
    "warm_starts": (wide(20), basis_sweep.OwnBases, "recall"),
    "branching": (RandomProgram(2).problem(), checked.CheckedModel, "_solve_lp"),
    "cache": (known.knapsacks(3), nda.core.nested.node.solves.NodeSolver, "solve_all"),
    "lp_phase": (RandomProgram(0).problem(), None, None),
}
SAMPLED = {
    "dual_pool": (hydrothermal(4, 5), dual_pool.DualPool, "best"),
    "first_guess": (hydrothermal(4, 5), foresight.ForesightPass, "trial_states"),
    "share_cuts": (known.battery(4, 3), nda.core.nested.layers, "_joined"),
    "share_models": (known.battery(3, 260), shared_models.SharedModel, "model_of"),
    "replicas": (hydrothermal(4, 5), replicas.Replicas, "passes"),
}


def test_every_switch_is_tested():
    switches = {f.name for f in dataclasses.fields(nda.Strategy) if f.default is True}
    assert switches <= FULL.keys() | SAMPLED.keys() | {"extensive"}


@pytest.mark.parametrize("switch", FULL)
def test_in_full_passes(switch, calls):
    problem, owner, name = FULL[switch]
    optimum, seen, uses = nda.solve_extensive(problem, gap=1e-9).objective, [], []
    seen = calls(owner, name) if owner else seen
    for on in (True, False):
        result = nda.solve(problem, gap=1e-8, strategy=nda.Strategy(**{switch: on}))
        assert_solved(result, optimum)
        uses.append(len(seen) + sum(line.relax == "all" for line in result.history if not owner))
        seen.clear()
    assert uses[0] < uses[1] if switch == "cache" else uses[0] > uses[1]


def test_finishing_on_the_extensive_form(calls):
    """Cells alone never quite reach this optimum, at which the cost-to-go jumps."""
    seen = calls(nda.core.nested.loop, "finish_on_extensive_form")
    problem, off = known.continuous_state(), nda.Strategy(extensive=False)
    alone = nda.solve(problem, strategy=off, max_iterations=40)
    assert not seen and alone.lower_bound - 1e-9 <= -2.8 <= alone.upper_bound + 1e-9
    assert_solved(nda.solve(problem, gap=1e-7), -2.8)
    assert seen


@pytest.mark.parametrize("switch", SAMPLED)
def test_in_sampled_passes(switch, calls, monkeypatch):
    monkeypatch.setattr(replicas, "WORTH_STARTING", 0.0)
    problem, owner, name = SAMPLED[switch]
    large = switch == "share_models"
    optimum = known.battery_optimum(3, 260) if large else nda.solve_extensive(problem).objective
    seen, options = calls(owner, name), {"workers": 1 + (switch == "replicas"), "gap": 1e-7}
    for on in (True, False):
        result = nda.solve(
            problem,
            sampling=nda.Sampling(simulations=50),
            strategy=nda.Strategy(**{switch: on}),
            max_iterations=3 if large else None,
            **options,
        )
        assert (result.upper_bound if problem.maximize else result.lower_bound) == close(optimum)
        assert bool(seen) == on
        seen.clear()


@pytest.mark.parametrize("seed", range(6))
def test_cuts_from_pooled_duals_hold_and_reach_the_optimum(seed):
    problem = random_lp(
        seed, stages=4, outcomes=2, kinds=("b", "T", "bT")[seed % 3], complete=seed < 4
    )
    exact = nda.solve_extensive(problem)
    result = nda.solve(problem, sampling=nda.Sampling(paths=64, simulations=50), gap=1e-7)
    if exact.status == "infeasible":
        assert result.status == "infeasible"
    else:
        assert result.lower_bound == close(exact.objective)
