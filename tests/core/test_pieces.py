"""Tiny LPs in lockstep, and MIPs as the least of their pieces, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, milp

import nda
from nda.core.nested.node.speedups import bulk, cell_bounds, pieces
from nda.solvers.batch import lockstep, many_rhs
from nda.solvers.checks.audit import Rows, audit
from nda.solvers.protocol import Program
from tests import differential
from tests.support import close


def tiny_lps(seed, count=30, size=6):
    """Degenerate ones, with equalities, fixed and free columns; some are infeasible."""
    rng = np.random.default_rng(seed)

    def whole(*shape):
        return rng.integers(-3, 4, shape).astype(float)

    lb, ub, c = -abs(whole(count, size)), abs(whole(count, size)), whole(count, size)
    ub[:, 0], ub[:, 1], c[:, 1] = lb[:, 0], np.inf, abs(c[:, 1])
    shared = whole(4, size), np.array([1, 0, -1, 1]), whole(count, 4)
    return lockstep.TinyLPs(c, lb, ub, *shared, whole(count, 2, size), whole(count, 2))


@pytest.mark.parametrize("seed", range(4))
def test_lockstep_finds_each_optimum_and_proves_it(seed):
    lps, infeasible = tiny_lps(seed), 0
    for k, (x, y, own) in enumerate(zip(*lockstep.solve_all(lps, np.full(len(lps.c), np.inf)))):
        A, b = np.vstack([lps.A, lps.own[k]]), np.append(lps.b[k], lps.own_b[k])
        sense, ends = np.append(lps.sense, [1, 1]), np.c_[lps.lb[k], lps.ub[k]]
        true = linprog(lps.c[k], -sense[:, None] * A, -sense * b, A[[1]], b[[1]], ends)
        data = np.concatenate([lps.c[k], *ends.T, b])[None]
        seen = audit(Rows(A, sense), data, x[None], np.append(y, own)[None], 1.0)
        if true.success:
            assert seen.accurate[0] and seen.value[0] == pytest.approx(true.fun, abs=1e-9)
        else:
            assert not seen.feasible[0] and seen.bound[0] > 100
            infeasible += 1
    assert 0 < infeasible < len(lps.c)


def stocks(seed, stages=3, stock=(0, 0), first=0):
    """Two products with set-ups. Without lost sales, many choices of set-ups are infeasible."""
    rng, one, none = np.random.default_rng(seed), np.eye(2), np.zeros((2, 2))
    sign = -1 if seed % 3 == 2 else 1
    stage = nda.Stage(
        sign * np.r_[0, 0, rng.uniform(0.5, 3, 2), 0, 0, 9, 12, rng.uniform(10, 40, 2)],
        np.block([[one, -one, one, one, none], [none, none, one, none, -12 * one]]),
        0,
        ["==", "==", "<=", "<="],
        ub=[20] * 4 + [np.inf] * 2 + [np.inf if seed % 2 else 0] * 2 + [1, 1],
        integrality=[0] * 8 + [1, 1],
        state_in=[0, 1],
        state_out=[2, 3],
        offset=seed,
    )
    demands = [dict(enumerate(rng.uniform(1, 9, (2, 2)))) for _ in range(stages)]
    nodes = [nda.Node(stage, [nda.Factor([0.3, 0.7], b=own)]) for own in demands]
    return nda.Problem.chain(nodes[first:], initial_state=stock, maximize=sign < 0)


def milp_optimum(problem):
    whole, sign = nda.extensive_form(problem), -1 if problem.maximize else 1
    ends = [
        np.where(whole.sense == s, end, whole.b) for s, end in (("<=", -np.inf), (">=", np.inf))
    ]
    given = {"integrality": whole.integrality, "bounds": (whole.lb, whole.ub)}
    found = milp(sign * whole.c, constraints=(whole.A, *ends), options={"mip_rel_gap": 0}, **given)
    return sign * found.fun + whole.offset


@pytest.mark.parametrize("seed", range(6))
def test_pieces_reach_the_optimum_with_cuts_that_hold_everywhere(seed, monkeypatch):
    # With few pieces in a round, the bounds from earlier duals decide which are never solved.
    monkeypatch.setattr(pieces, "_FREE_PIECES", 1)
    monkeypatch.setattr(pieces, "_FIRST_PIECES", 1)
    problem = stocks(seed)
    result, sign = nda.solve(problem, cuts="C", gap=1e-6), -1 if problem.maximize else 1
    bound = result.upper_bound if problem.maximize else result.lower_bound
    assert bound == pytest.approx(optimum := milp_optimum(problem), rel=2e-6)
    assert sign * bound <= sign * optimum + 1e-7 <= sign * result.objective + 1e-6
    # Without lost sales the future cost jumps at the best stocks, which the plans need not find.
    assert result.status == "optimal" or seed % 2 == 0
    for stock in np.random.default_rng(seed).uniform(0, 10, (6, 2)):
        exact = milp_optimum(stocks(seed, stock=stock, first=1))
        assert sign * result.future_cost(0, stock) <= sign * exact + 1e-6


@pytest.mark.parametrize("on", [True, False])
def test_the_switch(on, monkeypatch):
    asked, of = [], cell_bounds.CellBounds.of
    monkeypatch.setattr(cell_bounds.CellBounds, "of", lambda *given: asked.append(1) or of(*given))
    result = nda.solve(stocks(0, 2), cuts="C", gap=1e-7, strategy=nda.Strategy(pieces=on))
    assert result.objective == close(milp_optimum(stocks(0, 2))) and bool(asked) == on


def test_a_dual_method_of_the_user_s_is_not_passed_over():
    class Counting(nda.LevelBundle):
        calls = 0

        def maximize(self, *given):
            Counting.calls += 1
            return super().maximize(*given)

    nda.solve(stocks(1), cuts=nda.CellCuts(Counting()), max_iterations=2)
    assert Counting.calls > 0


@pytest.mark.parametrize("seed", range(4))
def test_many_right_hand_sides(seed):
    lps, rng = tiny_lps(seed, size=12), np.random.default_rng(seed)
    c, lb, ub, A, sense = lps.c[0], lps.lb[0], lps.ub[0], lps.A, lps.sense
    b, counts = rng.integers(-5, 6, (60, 4)) * np.arange(60.0)[:, None], [0, 0]
    program = Program(c, sp.csr_array(A), b[0], sense, lb, ub, np.zeros(12, bool))
    for rows, x, y in many_rhs.solve_each(program, b):
        seen = audit(Rows(A, sense), np.r_[c, lb, ub][None], x, y, 1.0, b[rows])
        for own, value, accurate in zip(b[rows], seen.value, seen.accurate):
            true = linprog(c, -sense[:, None] * A, -sense * own, A[[1]], own[[1]], np.c_[lb, ub])
            assert accurate == true.success and (not accurate or value == close(true.fun))
            counts[true.success] += 1
    assert min(counts) > 0 and sum(counts) == len(b)


@pytest.mark.parametrize("seed", range(0, 24, 4))
def test_bulk_proves_nothing_false_in_harmful_units(seed, monkeypatch):
    monkeypatch.setattr(bulk, "LEAST_LPS", 1)
    given, harmed = differential.trial(seed, ("prove", "highs"))
    assert given == "solved" and harmed in ("solved", "open")
