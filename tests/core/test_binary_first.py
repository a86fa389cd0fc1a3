"""Two stages with many binary states: the cuts against brute force, runs against the extensive form."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import nda
from nda.cuts.corners import envelope_cut
from nda.cuts.protocol import Cut, Domain
from tests.support import SOLVERS, assert_solved, close


def corners(size):
    return np.array(list(itertools.product((0.0, 1.0), repeat=size)))


@pytest.mark.parametrize("size", [1, 6, 14])
@pytest.mark.parametrize("seed", range(10))
def test_an_envelope_s_cut_holds_at_every_corner(seed, size):
    rng, states = np.random.default_rng(seed), corners(size)
    shape = rng.integers(1, 60), 1 + size
    cuts = rng.normal(size=shape) * (rng.random(shape) < 0.6) * 10.0 ** rng.integers(-3, 6)
    point = rng.uniform(-0.2 * (seed % 2), 1 + 0.2 * (seed % 2), size).clip(0, 1)
    cut, values = envelope_cut(cuts, point), (cuts[:, 0] + states @ cuts[:, 1:].T).max(axis=1)
    assert (cut[0] + states @ cut[1:] <= values + 1e-9 * abs(cuts).max()).all()
    if size < 10 and len(cuts) <= 40:  # all is enumerated, so it is the best cut that there is
        mixes = np.vstack([states.T, np.ones(len(states))])
        best = scipy.optimize.linprog(values, A_eq=mixes, b_eq=[*point, 1]).fun
        assert cut[0] + cut[1:] @ point == pytest.approx(best, abs=1e-6 * abs(cuts).max())


@pytest.mark.parametrize("seed", range(20))
def test_a_tightened_cut_refuses_the_same_states(seed):
    """Five binaries, one of them from 2 to 3, and a continuous entry."""
    rng, lb = np.random.default_rng(seed), np.array([0.0, 0, 0, 0, 2, -1])
    domain = Domain(lb, lb + 1, np.arange(6) < 5, np.zeros(6, bool))
    pi = rng.normal(size=6) * [9, 9, 1, 1, 9, 1]
    cut = Cut(rng.uniform(0.5, 3) - pi @ (lb + (pi > 0)), pi)
    tight, states = domain.tightened(cut), lb + corners(6) * np.append(np.ones(5), rng.random())
    assert ((cut.nu + states @ cut.pi > 0) == (tight.nu + states @ tight.pi > 1e-12)).all()
    points = lb + rng.random((5000, 6)) ** 4 * np.where(pi > 0, -1, 1) + (pi > 0)
    before, after = (own.nu + points @ own.pi > 0 for own in (cut, tight))
    assert (after >= before).all() and after.sum() > before.sum()


def interdiction(seed, size=24):
    """Five sensors on the arcs of paths. Each outcome costs what its best path still lets through."""
    rng, outcomes = np.random.default_rng(seed), []
    first = nda.Stage(
        np.zeros(size), [np.ones(size)], 5, ub=1, integrality=1, state_out=range(size)
    )
    for _ in range(8):
        flows = rng.uniform(1, 2, 4)
        A = np.c_[flows[:, None] * (rng.random((4, size)) < 0.2), np.ones(4)]
        outcomes.append((1 / 8, nda.Stage([0] * size + [1], A, flows, ">=", state_in=range(size))))
    return nda.Problem.chain([first, outcomes])


def network(seed, nodes=6, whole=False):
    """Arcs are built, and each outcome's flow must find a way through them."""
    rng, (tail, head) = np.random.default_rng(seed), np.nonzero(~np.eye(nodes, dtype=bool))
    size, outcomes, each = len(tail), [], np.eye(nodes)
    first = nda.Stage(rng.uniform(50, 99, size), ub=1, integrality=1, state_out=range(size))
    balance = each[:, tail] - each[:, head]
    for _ in range(3):
        A = np.block([[-np.diag(rng.uniform(8, 30, size)), np.eye(size)], [0 * balance, balance]])
        b = np.r_[np.zeros(size), rng.permutation([9, 4, -13] + [0] * (nodes - 3))]
        c, sense = np.r_[np.zeros(size), rng.uniform(0, 2, size)], ["<="] * size + ["=="] * nodes
        kinds = [0] * size + [whole] * size
        outcomes.append((1 / 3, nda.Stage(c, A, b, sense, integrality=kinds, state_in=range(size))))
    return nda.Problem.chain([first, outcomes])


def solved(problem, on, **options):
    strategy = nda.Strategy(binary_first=on, extensive=False)
    return nda.solve(problem, gap=1e-7, strategy=strategy, **options)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("build", [interdiction, network])
def test_on_and_off(build, seed, solver):
    optimum = nda.solve_extensive(problem := build(seed), gap=0).objective
    results = [solved(problem, on, solver=solver) for on in (True, False)]
    for result in results:
        assert_solved(result, optimum)
    early = [[line for line in own.history if line.relax == "all"][-1] for own in results]
    assert early[0].upper_bound < early[1].upper_bound == np.inf
    if build is interdiction:
        assert early[0].lower_bound > 1.01 * early[1].lower_bound


def test_integer_recourse_and_a_run_that_goes_on_from_its_checkpoint(tmp_path):
    optimum = nda.solve_extensive(problem := network(3, whole=True), gap=0).objective
    for count in range(4, 24, 4):
        result = solved(problem, True, max_iterations=count, checkpoint=tmp_path / "saved")
        assert result.lower_bound <= optimum + 1e-6 <= result.upper_bound + 2e-6
    assert solved(problem, True, checkpoint=tmp_path / "saved").objective == close(optimum)
