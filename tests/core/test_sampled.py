"""Sampled passes: plug-ins, lattices, workers, stopping and cycles."""

import functools
import pickle

import numpy as np
import pytest

import nda
from nda import Edge, Factor, Node, Problem, Stage
from nda.core.speedups import replicas
from nda.models.textbook import hydrothermal
from tests import known
from tests.support import SOLVERS, RandomProgram, assert_solved, close, random_lp

FEW = nda.Sampling(simulations=300)


class Grid:
    """Cuts at fixed states, and on one path of the policy's own."""

    def trial_states(self, explorer):
        return {name: [[0], [1], [2], [3]] for name in explorer.problem.nodes} | explorer.follow()


class FirstOutcomes:
    def trial_states(self, explorer):
        state, states = explorer.problem.initial_state, {}
        for name, node in explorer.problem.nodes.items():
            states[name] = state = explorer.decide(name, state, [0] * len(node.factors))
        return states


def test_the_built_in_passes_are_plug_ins():
    problem = hydrothermal(4, 4)
    optimum = nda.solve_extensive(problem).objective
    assert_solved(nda.solve(problem, forward=nda.FullPass(), gap=1e-8), optimum)
    sampled = nda.solve(problem, forward=nda.SampledPass(3), sampling=FEW)
    assert sampled.lower_bound == close(optimum, 1e-4) and sampled.upper_bound == np.inf


def test_forward_passes_of_the_users_own():
    result = nda.solve(known.battery(5, 4), forward=Grid(), max_iterations=12, sampling=FEW)
    assert result.upper_bound == close(known.battery_optimum(5, 4))
    problem = random_lp(0, stages=4)
    bounds = [
        h.lower_bound for h in nda.solve(problem, forward=FirstOutcomes(), max_iterations=9).history
    ]
    assert bounds[0] < bounds[-1] <= nda.solve_extensive(problem).objective + 1e-6


@pytest.mark.parametrize(
    ("states", "message"),
    [([1], "by node name"), ({9: [1]}, "no stage 9"), ({0: [1] * 7}, "shape")],
)
def test_a_forward_pass_that_returns_nonsense(states, message):
    chooser = type("Odd", (), {"trial_states": lambda self, explorer: states})()
    with pytest.raises(nda.InputError, match=message):
        nda.solve(hydrothermal(3, 2), forward=chooser)


def test_a_lattice_has_a_bound_at_once_and_cuts_at_every_node():
    problem, optimum = known.battery(8, 12), known.battery_optimum(8, 12)
    first = nda.solve(problem, max_iterations=1, sampling=nda.Sampling(paths=1, simulations=2))
    assert optimum <= first.upper_bound < np.inf
    assert all(len(first.cuts(name)[0]) for level in problem.levels[:-2] for name in level)
    result = nda.solve(problem)
    assert result.status == "sampled" and result.upper_bound == close(optimum)
    assert result.estimate.low - 1 < optimum < result.estimate.high + 1


@pytest.mark.parametrize("seed", range(3))
def test_shared_cuts_on_a_lattice_under_risk(seed):
    program = RandomProgram(seed, width=2)
    result = nda.solve(program.problem(), sampling=True, risk=nda.CVaR(0.4, 0.5), cuts="L")
    bound = result.lower_bound if program.sign > 0 else result.upper_bound
    assert bound == close(program.optimum((0.4, 0.5)), 1e-4)


@pytest.mark.parametrize("complete", [True, False])
def test_replicas_repeat_and_reach_the_optimum(complete, monkeypatch):
    monkeypatch.setattr(replicas, "WORTH_STARTING", 0.0)
    problem = random_lp(2, stages=4, complete=complete)
    runs = [
        nda.solve(problem, sampling=FEW, executor=nda.ProcessExecutor(2), gap=1e-7)
        for _ in range(2)
    ]
    assert runs[0].lower_bound == close(nda.solve_extensive(problem).objective)
    assert runs[0].history_table()["lower_bound"] == runs[1].history_table()["lower_bound"]
    assert runs[0].counters.by_stage[3].solves > 0


def test_a_stop_says_its_confidence_and_is_right():
    problem = random_lp(1, stages=5, outcomes=6)
    result = nda.solve(problem, sampling=nda.Sampling(tolerance=0.002, confidence=0.99))
    assert result.status == "sampled" and "99% confidence" in result.message
    assert "within 0.2% of the bound" in result.message
    paths = [(0, *path) for path in np.ndindex(6, 6, 6, 6)]
    chances = [problem.nodes[t].outcomes.probabilities[0] for t in range(1, 5)]
    cost = result.simulate(scenarios=paths).values @ functools.reduce(np.kron, chances)
    assert -1e-6 <= cost - result.lower_bound <= 0.002 * abs(result.lower_bound)


def test_a_poor_policy_does_not_pass_for_its_noise():
    """Benders cuts leave this policy 2/3 above the bound, which wide noise would hide."""
    problem = known.no_linear_cut()
    noise = Node(problem.nodes[1].stage, [Factor([0.5, 0.5], offset=[-50, 50])])
    result = nda.solve(problem.with_nodes({1: noise}), cuts="B", sampling=True)
    assert result.status == "stalled" and result.lower_bound < 0.5


def test_a_time_limit_leaves_an_estimate():
    result = nda.solve(hydrothermal(24, 20, 4), time_limit=2, gap=0)
    assert result.status == "time_limit" and result.objective == result.estimate.mean < np.inf


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_endless_reservoir(solver):
    result = nda.solve(known.no_end(), solver=solver, sampling=FEW)
    assert result.status == "sampled" and result.lower_bound == close(119.16667, 1e-5)
    assert result.lower_bound <= 119.16667 and result.upper_bound == np.inf
    width = result.estimate.high - result.estimate.low
    assert abs(result.estimate.mean - 119.16667) < width


def test_the_estimate_on_a_cycle_counts_the_tail():
    stages = [Stage([1], lb=cost, state_in=[], state_out=[]) for cost in (1, 3)]
    result = nda.solve(Problem.cycle(stages, discount=[0.9, 0.8]))
    exact = (1 + 0.9 * 3) / (1 - 0.72)
    assert result.lower_bound == close(exact)
    estimate = result.simulate(20_000).estimate
    assert abs(estimate.mean - exact) < estimate.high - estimate.low < 1e-3 * exact


def test_a_cycle_through_files_pickles_and_checkpoints(tmp_path):
    nda.write_sof(known.no_end(), tmp_path / "cycle.sof.json")
    problem, options = nda.read(tmp_path / "cycle.sof.json"), {"checkpoint": tmp_path / "run"}
    early = nda.solve(problem, max_iterations=2, sampling=FEW, **options)
    late = pickle.loads(pickle.dumps(nda.solve(problem, sampling=FEW, **options)))
    assert early.lower_bound < late.lower_bound == close(119.16667, 1e-5)
    assert len(late.simulate(scenarios=[[0, 2, 1]]).decisions["0"].x) == 3


def test_a_cycle_that_ends_by_chance():
    nodes = {"go": Stage([1], lb=2), "end": Stage([1], lb=7)}
    edges = [Edge(None, "go"), Edge("go", "go", 0.75), Edge("go", "end", 0.25)]
    result = nda.solve(Problem(nodes, edges), sampling=FEW)
    assert result.lower_bound == close(2 * 4 + 7)


def test_what_a_cycle_cannot_do():
    with pytest.raises(nda.InputError, match="weight of 1"):
        Problem.cycle([Stage([1]), Stage([1])], discount=[2, 0.5])
    for solve in (nda.solve_extensive, lambda problem: nda.solve(problem, sampling=False)):
        with pytest.raises(nda.InputError, match="endless"):
            solve(known.no_end())
