"""Seeded random programs against brute force or the extensive form."""

import numpy as np
import pytest

import nda
from tests.support import SOLVERS, RandomProgram, assert_solved, close, random_lp

EXACT = ["auto", "I", "L", "3SB+I"]


@pytest.mark.parametrize("cuts", [*EXACT, "I+2SB", "B+L"])
@pytest.mark.parametrize("seed", range(6))
def test_exact_families_reach_the_optimum(seed, cuts):
    program = RandomProgram(seed)
    assert_solved(nda.solve(program.problem(), cuts=cuts, gap=1e-8), program.optimum())


@pytest.mark.parametrize("cuts", EXACT)
@pytest.mark.parametrize("seed", range(6, 9))
def test_on_cbc(seed, cuts):
    program = RandomProgram(seed)
    assert_solved(
        nda.solve(program.problem(), cuts=cuts, solver="cbc", gap=1e-8), program.optimum()
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(8))
def test_extensive_form(seed, solver):
    program = RandomProgram(seed, zeros=seed > 3, width=1 + seed % 2, stages=3 - seed % 2)
    assert_solved(
        nda.solve_extensive(program.problem(), solver=solver, gap=1e-8), program.optimum()
    )


@pytest.mark.parametrize("cuts", ["B", "SB"])
@pytest.mark.parametrize("seed", range(6))
def test_inexact_families_are_honest(seed, cuts):
    program = RandomProgram(seed)
    result, optimum = nda.solve(program.problem(), cuts=cuts, gap=1e-8), program.optimum()
    assert result.lower_bound - 1e-6 <= optimum <= result.upper_bound + 1e-6
    closed = result.upper_bound - result.lower_bound < 1e-6
    assert result.status == ("optimal" if closed else "stalled")


@pytest.mark.parametrize("multicut", [False, True])
@pytest.mark.parametrize("cuts", ["B", "SB", "I", "L"])
@pytest.mark.parametrize("seed", range(4))
def test_every_pooled_cut_holds_at_every_state(seed, cuts, multicut):
    program = RandomProgram(seed, states=3)
    strategy = nda.Strategy(multicut=multicut)
    result = nda.solve(program.problem(), cuts=cuts, strategy=strategy, max_iterations=4, gap=0)
    states = np.array(program.domain)
    for t in range(2):
        truth = np.array(
            [program.discount * program.value(t + 1, 0, s, None) for s in program.domain]
        )
        nu, pi = result.cuts(t)
        assert len(nu) > 0
        assert (program.sign * (nu + states @ pi.T) <= truth[:, None] + 1e-6).all()
        assert all(
            program.sign * result.future_cost(t, s) <= v + 1e-6 for s, v in zip(states, truth)
        )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(100, 116))
def test_incomplete_recourse_and_infeasible_problems(seed, solver):
    program = RandomProgram(seed, complete=False, top=1 + seed % 2)
    result = nda.solve(program.problem(), solver=solver, gap=1e-8)
    if np.isfinite(program.optimum()):
        assert_solved(result, program.optimum())
    else:
        assert result.status == "infeasible" and result.objective is None
        assert "stage" in result.message and "outcome" in result.message
        assert nda.solve_extensive(program.problem(), solver=solver).status == "infeasible"


def test_those_seeds_have_both_kinds():
    finite = [
        np.isfinite(RandomProgram(s, complete=False, top=1 + s % 2).optimum())
        for s in range(100, 116)
    ]
    assert 0 < sum(finite) < len(finite) - 1


@pytest.mark.parametrize("cuts", ["auto", "SB+I"])
@pytest.mark.parametrize(
    "shape",
    [{"top": 3}, {"zeros": True}, {"width": 2}, {"width": 3, "zeros": True, "top": 2}],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
def test_integer_states_zero_probabilities_and_lattices(seed, shape, cuts):
    program = RandomProgram(seed + 20, **shape)
    assert_solved(nda.solve(program.problem(), cuts=cuts, gap=1e-8), program.optimum())


@pytest.mark.parametrize("risk", [(0.3, 1.0), (0.5, 0.4)])
@pytest.mark.parametrize("seed", range(6))
def test_nested_cvar(seed, risk):
    program = RandomProgram(seed + 30, width=1 + seed % 2)
    result = nda.solve(program.problem(), risk=nda.CVaR(*risk), gap=1e-8)
    assert_solved(result, program.optimum(risk))
    assert program.sign * program.optimum(risk) > program.sign * program.optimum()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kinds", ["b", "T", "W", "c", "u", "bT", "Wcu"])
@pytest.mark.parametrize("seed", range(4))
def test_continuous_states(seed, kinds, solver):
    problem = random_lp(seed, kinds=kinds, complete=seed < 2, outcomes=3 if len(kinds) == 1 else 2)
    whole, result = nda.solve_extensive(problem), nda.solve(problem, solver=solver, gap=1e-8)
    if whole.status == "infeasible":
        assert result.status == "infeasible"
    else:
        assert_solved(result, whole.objective)


@pytest.mark.parametrize("seed", range(3))
def test_one_basis_serves_many_outcomes(seed):
    problem = random_lp(seed, stages=2, outcomes=180, kinds="bT")
    one_by_one = nda.Strategy(bulk=False)
    shared = nda.solve(problem, gap=1e-8, strategy=one_by_one)
    assert shared.status == "optimal"
    assert shared.counters.by_stage[1].solves < 180 * 180 / 10
    # Each outcome's own LP, solved in one piece: the rows' slacks take the penalty.
    node, state = problem.nodes[1], shared.first_stage[2:4]
    some = np.random.default_rng(0).choice(180 * 180, 3000, replace=False)
    picks = node.outcomes.support()[0][some]
    sample = nda.Factor(np.full(3000, 1 / 3000), **_entries(node, picks))
    alone = nda.Problem.chain([nda.Node(node.stage, [sample])], initial_state=state)
    padded = nda.Stage([0, 0], lb=state, ub=state, state_out=[0, 1])
    wide = _widened(node.stage, 100)  # so many columns that decisions are not kept
    both = nda.Problem.chain([padded, nda.Node(wide, [sample])])
    bunched = nda.solve(both, gap=1e-9, strategy=one_by_one)
    assert nda.solve(both, gap=1e-9).objective == close(bunched.objective, 1e-8)
    assert bunched.counters.by_stage[1].solves < 1000
    assert bunched.objective == close(nda.solve_extensive(alone).objective, 1e-8)


def _entries(node, picks):
    (b, T) = node.factors
    return {
        "b": {row: values[picks[:, 0]] for row, values in b.b.items()},
        "A": {place: values[picks[:, 1]] for place, values in T.A.items()},
    }


def _widened(stage, extra):
    return nda.Stage(
        np.pad(stage.c, (0, extra)),
        np.pad(stage.A.toarray(), ((0, 0), (0, extra))),
        stage.b,
        lb=np.pad(stage.lb, (0, extra)),
        ub=np.pad(stage.ub, (0, extra)),
        state_in=stage.state_in,
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "strategy",
    [
        nda.Strategy(lp_phase=False, stabilize=False, multicut=False),
        nda.Strategy(lp_phase=True, stabilize=True, multicut=2),
        nda.Strategy(selection=nda.Dominance(3), multicut=True),
    ],
    ids=["plain", "stabilised", "selected"],
)
def test_strategies_change_no_optimum(seed, strategy):
    program = RandomProgram(seed + 40, states=3)
    assert_solved(nda.solve(program.problem(), strategy=strategy, gap=1e-8), program.optimum())
    problem = random_lp(seed, outcomes=5)
    assert_solved(
        nda.solve(problem, strategy=strategy, gap=1e-8), nda.solve_extensive(problem).objective
    )


@pytest.mark.parametrize("seed", range(4))
def test_cuts_from_a_relaxation(seed):
    program, looser = RandomProgram(seed + 50), RandomProgram(seed + 50)
    for layer in looser.steps:
        for _, step in layer[0]:
            step.b = step.b + 1
    strategy = nda.Strategy(relaxation=looser.problem())
    assert_solved(nda.solve(program.problem(), strategy=strategy, gap=1e-8), program.optimum())
    assert program.sign * looser.optimum() < program.sign * program.optimum()


@pytest.mark.parametrize("seed", range(4))
def test_sampled_passes_prove_their_bound_and_label_the_rest(seed):
    program = RandomProgram(seed + 60, width=1 + seed % 2)
    result = nda.solve(
        program.problem(), sampling=nda.Sampling(paths=3, simulations=300), seed=seed
    )
    optimum, estimate = program.optimum(), result.estimate
    proven, unknown = (result.lower_bound, result.upper_bound)[:: program.sign]
    assert result.status == "sampled" and "estimate" in result.message
    assert abs(unknown) == np.inf and result.objective == estimate.mean
    width = estimate.high - estimate.low
    assert -1e-6 <= program.sign * (optimum - proven) <= width + 1e-6
    assert abs(estimate.mean - optimum) <= 1.5 * width + 1e-6


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_the_scale_of_costs_changes_no_decision(seed, factor):
    program = RandomProgram(seed + 70)
    plain = nda.solve(program.problem(), gap=1e-8)
    optimum = program.optimum()
    program.sign *= factor
    scaled = nda.solve(program.problem(), gap=1e-8)
    assert scaled.status == "optimal"
    assert scaled.objective / factor == close(optimum)
    assert scaled.first_stage == close(plain.first_stage)
