"""Each speed-up gives the same optimum on and off, on a problem where it takes effect."""

import dataclasses
import functools
from unittest.mock import Mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nda
from nda.core.nested.node.speedups import (
    bulk,
    bunching,
    dual_pool,
    enumeration,
    known_points,
    moving_bounds,
    shared_models,
)
from nda.core.speedups import first_guess, foresight, replicas, segments, trust_region
from nda.executors.protocol import serve
from nda.models.textbook import hydrothermal
from nda.solvers.checks import checked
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


FULL = {
    "stabilize": (wide(2), trust_region.TrustRegion, "learn"),
    "first_guess": (wide(2), first_guess, "solve_mean"),
    "warm_up": (hydrothermal(4, 11), dual_pool.DualPool, "best"),
    "basis_sweep": (wide(2, 600, 420), bunching.Bunching, "spread"),
    "enumeration": (known.knapsacks(3), enumeration.Enumeration, "solve"),
    "bulk": (wide(3, 500), bulk, "solve_in_bulk"),
    "warm_starts": (known.no_linear_cut(), known_points.KnownPoints, "remember"),
    "branching": (RandomProgram(2).problem(), checked.CheckedModel, "_solve_lp"),
    "cache": (known.knapsacks(3), nda.core.nested.node.solves.NodeSolver, "solve_all"),
    "tuning": (known.knapsacks(3), nda.core.auto.controller.Auto, "_cutting"),
    "lp_phase": (RandomProgram(0).problem(), None, None),
}
SAMPLED = {
    "dual_pool": (hydrothermal(4, 5), dual_pool.DualPool, "best"),
    "first_guess": (hydrothermal(4, 5), foresight.ForesightPass, "trial_states"),
    "share_cuts": (known.battery(4, 3), nda.core.nested.layers, "_joined"),
    "share_models": (known.battery(3, 260), shared_models.SharedModel, "model_of"),
    "replicas": (hydrothermal(4, 5), replicas.Replicas, "passes"),
}
# Below, in test_race.py, test_pieces.py, test_binary_first.py, models/test_commitment_cuts.py and
# decomposition/test_split.py.
ELSEWHERE = {
    "turns",
    "binary_first",
    "stretches",
    "pieces",
    "extensive",
    "dual_decomposition",
    "moving_bounds",
    "level_set",
    "tight_bound",
}


def test_every_switch_is_tested():
    switches = {f.name for f in dataclasses.fields(nda.Strategy) if f.default is True}
    assert switches <= FULL.keys() | SAMPLED.keys() | ELSEWHERE


@pytest.mark.parametrize("switch", FULL)
def test_in_full_passes(switch, calls):
    problem, owner, name = FULL[switch]
    optimum, seen, uses = nda.solve_extensive(problem, gap=1e-9).objective, [], []
    seen = calls(owner, name) if owner else seen
    for on in (True, False):
        # `bulk` would leave no LP to sweep, and on a slow machine the extensive form would end the run.
        strategy = nda.Strategy(**{"bulk": False, "extensive": False, switch: on})
        assert_solved(result := nda.solve(problem, gap=1e-8, strategy=strategy), optimum)
        uses.append(len(seen) + sum(line.relax == "all" for line in result.history if not owner))
        seen.clear()
    assert uses[0] < uses[1] if switch == "cache" else uses[0] > uses[1]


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


@pytest.mark.parametrize(("workers", "on"), [(2, True), (3, True), (2, False)])
def test_stretches_of_a_long_lattice(workers, on, monkeypatch):
    monkeypatch.setattr(replicas, "WORTH_STARTING", 0.0)
    options = {"sampling": True, "gap": 1e-7, "strategy": nda.Strategy(stretches=on)}
    with nda.Run(known.battery(24, 2), executor=nda.ProcessExecutor(workers), **options) as run:
        while (line := run.step()).upper_bound != close(known.battery_optimum(24, 2)):
            assert line.upper_bound > known.battery_optimum(24, 2)
        [hook] = (own for own in run._driver.method.hooks if isinstance(own, replicas.Replication))
        taken = [own.segment for own in hook.team._residents]
    assert taken == ([range(12), range(12, 24), range(12)][:workers] if on else [range(24)] * 2)


class Crowd:
    """Many workers in this process. One that has had work keeps something in its memory."""

    def __init__(self, count):
        self.memories = [{} for _ in range(count)]
        self._workers = [Mock(call=functools.partial(serve, own)) for own in self.memories]

    def workers(self):
        return self._workers

    def close(self):
        pass


@pytest.mark.parametrize(("paths", "used"), [(None, 16), (64, 32)])
def test_only_as_many_replicas_as_pay(paths, used, monkeypatch):
    monkeypatch.setattr(replicas, "WORTH_STARTING", 0.0)
    crowd, sampling = Crowd(32), nda.Sampling(paths=paths) if paths else True
    problem = hydrothermal(4, 5)
    with nda.Run(problem, executor=crowd, sampling=sampling, gap=1e-7) as run:
        run.step()
        assert not any(crowd.memories)  # the first pass goes stage by stage
        run.step()
        assert sum(map(bool, crowd.memories)) == used


@pytest.mark.parametrize("complete", [True, False])
def test_stretches_with_feasibility_cuts(complete, monkeypatch):
    monkeypatch.setattr(replicas, "WORTH_STARTING", 0.0)
    monkeypatch.setattr(segments, "_SHORTEST", 2)
    problem, executor = random_lp(2, stages=4, complete=complete), nda.ProcessExecutor(2)
    sampling = nda.Sampling(simulations=50)
    result = nda.solve(problem, sampling=sampling, executor=executor, gap=1e-7)
    assert result.lower_bound == close(nda.solve_extensive(problem).objective)


@pytest.mark.parametrize(("released", "share"), [(False, 0.25), (True, 1.0)])
def test_only_a_miss_inside_the_trust_region_shrinks_it(released, share):
    region, centre = trust_region.TrustRegion(), np.array([10.0])
    region.learn(centre, promised=0.0, value=100.0, bound=0.0)
    before = region.radius
    if released:
        region.release()
    region.learn(centre + before, promised=90.0, value=500.0, bound=0.0)
    assert region.radius == share * before > 0


def test_linear_algebra_has_one_thread_only_while_a_run_works():
    def threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, seen = threads(), []
        nda.solve(hydrothermal(3, 2), callback=lambda _: seen.append(threads()))
        assert 1 in seen[0] and threads() == before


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


@pytest.mark.parametrize("cuts", ["B", "I"])
@pytest.mark.parametrize("seed", range(3))
def test_moving_bounds_with_random_rows_and_a_free_state(seed, cuts, calls):
    """Rows of every sense bound 120 columns, by two binary states and random right-hand sides."""
    rng, one = np.random.default_rng(seed), np.eye(120)
    first = nda.Stage(rng.uniform(1, 9, 2), ub=1, integrality=1, state_out=[0, 1])
    A = np.c_[-rng.uniform(0, 1, (251, 2)), np.vstack([one, -2 * one, one[:10], np.ones(120)])]
    A[240:250, :2], sense = 0, ["<="] * 120 + ["<="] * 120 + ["=="] * 10 + ["<="]
    last = nda.Stage(
        [0, 0, *rng.uniform(-1, 1, 120)],
        A,
        [1] * 240 + [0.5] * 10 + [30],
        sense,
        lb=-3,
        state_in=[0, 1],
    )
    noise = nda.Factor([0.3, 0.7], b={20: [1, 2], 250: [9, 30]}, A={(30, 0): [-1, -3]})
    problem = nda.Problem.chain([first, nda.Node(last, [noise])])
    seen, optimum = (
        calls(moving_bounds.MovingBounds, "solve"),
        nda.solve_extensive(problem, gap=1e-9).objective,
    )
    for on in (False, True):
        assert_solved(
            nda.solve(problem, cuts=cuts, gap=1e-8, strategy=nda.Strategy(moving_bounds=on)),
            optimum,
        )
        assert bool(seen) == on
