"""The checks that every back end must pass. Each takes a `Backend`, and raises if it fails.

@pytest.mark.parametrize("check", nda.solvers.conformance.CHECKS)
def test_my_backend(check):
    check(MyModel)
"""

import itertools
import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_, assert_allclose, assert_array_equal, assert_equal

from nda.solvers.protocol import Array, Backend, Limits, Program, SolveStatus


def _program(c: Any, A: Any, b: Any, sense: Any, ub: Any = np.inf, integer: Any = False) -> Program:
    size = len(c)
    return Program(
        np.array(c, float),
        sp.csr_array(np.reshape(A, (len(b), size)), dtype=float),
        np.array(b, float),
        np.full(len(b), sense, np.int8),
        np.zeros(size),
        np.full(size, ub, float),
        np.full(size, integer, bool),
    )


def _at(*indices: int) -> Array:
    return np.array(indices, np.int32)


def _near(found: Any, expected: Any) -> None:
    assert_allclose(found, expected, atol=1e-6)


def _diet() -> Program:
    return _program([2, 3, 1], [[1, 1, 0], [1, 0, 0], [0, 0, 1]], [4, 1, 2], [1, -1, 0])


def _knapsack(size: int, rows: int) -> Program:
    rng = np.random.default_rng(size)
    A = rng.integers(10, 100, (rows, size))
    return _program(-A.mean(0) - rng.random(size) * 9, A, A.sum(1) // 2, -1, 1, True)


def lp_solution_and_signs_of_duals(backend: Backend) -> None:
    """Duals are the change in objective per unit of right-hand side, or of a fixed value."""
    model = backend(_diet())
    found = model.solve(Limits())
    assert_equal(found.status, SolveStatus.OPTIMAL)
    _near([found.objective, found.bound], [13, 13])
    _near(found.x, [1, 3, 2])
    _near(found.row_duals, [3, -1, 1])
    model.set_bounds(_at(0), np.full(1, 0.5), np.full(1, 0.5))
    _near(model.solve(Limits()).column_duals, [-1, 0, 0])


def edits_take_effect_and_spare_the_arrays(backend: Backend) -> None:
    """Each edit gives the edited program's optimum; earlier answers and the input stay as they were."""
    model = backend(program := _diet())
    first = model.solve(Limits())
    model.set_rhs(_at(0, 2), np.array([5.0, 1.0]))
    _near(model.solve(Limits()).objective, 15)
    model.set_costs(_at(1), np.ones(1))
    _near(model.solve(Limits()).objective, 6)
    model.set_coefficients(_at(0, 0), _at(1, 2), np.array([2.0, 1.0]))
    _near(model.solve(Limits()).objective, 3)
    model.set_bounds(_at(1), np.zeros(1), np.full(1, 1.75))
    _near(model.solve(Limits()).objective, 3.75)
    _near(first.x, [1, 3, 2])
    for name in ("c", "b", "lb", "ub"):
        assert_array_equal(getattr(program, name), getattr(_diet(), name))
    assert_array_equal(program.A.toarray(), _diet().A.toarray())


def rows_come_and_go(backend: Backend) -> None:
    """Added rows bind, empty ones keep their place, and later rows move up after a deletion."""
    model = backend(_program([1, 1], [[0, 0]], [1], -1))
    _near(model.solve(Limits()).objective, 0)
    model.add_rows(sp.csr_array([[1.0, 0], [0, 0], [0, 1]]), np.array([2.0, -1, 3]))
    _near(model.solve(Limits()).row_duals, [0, 1, 0, 1])
    model.delete_rows(_at(1, 2))
    model.set_rhs(_at(1), np.full(1, 4.0))
    _near(model.solve(Limits()).x, [0, 4])
    model.add_rows(sp.csr_array((1, 2)), np.ones(1))
    assert_equal(model.solve(Limits()).status, SolveStatus.INFEASIBLE)


def mips_and_their_relaxations_alternate(backend: Backend) -> None:
    """One model gives both, in any order, on every attempt, and whatever the start."""
    model = backend(_program([-5, -4], [[6, 4], [1, 2]], [24, 6], -1, integer=True))
    for attempt, start in enumerate((None, np.array([1.0, 1.0]), np.array([9.0, 9.0]), None)):
        relaxed = model.solve(Limits(), relax=True, attempt=attempt)
        _near([relaxed.objective, relaxed.bound], [-21, -21])
        _near(relaxed.row_duals, [-0.75, -0.5])
        whole = model.solve(Limits(), start=start, attempt=attempt)
        _near([whole.objective, whole.bound], [-20, -20])
        _near(whole.x, [4, 0])


def no_optimum_is_reported(backend: Backend) -> None:
    """Infeasible and unbounded programs say so, and prove no finite bound."""
    for integer in (False, True):
        found = backend(_program([1], [[1]], [-1], -1, integer=integer)).solve(Limits())
        assert_equal((found.status, found.x), (SolveStatus.INFEASIBLE, None))
        found = backend(_program([-1, 0], [[1, -1]], [1], -1, integer=integer)).solve(Limits())
        assert_equal((found.status, found.bound), (SolveStatus.UNBOUNDED, -np.inf))
    found = backend(_program([1], [[2]], [1], 0, integer=True)).solve(Limits())
    assert_equal(found.status, SolveStatus.INFEASIBLE)


def programs_without_rows(backend: Backend) -> None:
    """Bounds alone decide."""
    for integer in (False, True):
        _near(backend(_program([1, -2], [], [], -1, 3, integer)).solve(Limits()).objective, -6)


def bound_holds_at_any_gap(backend: Backend) -> None:
    """A search that stops on its gap reports a bound, and not its incumbent."""
    for size in range(10, 15):
        program = _knapsack(size, 3)
        points = np.array(list(itertools.product((0, 1), repeat=size)))
        optimum = (points @ program.c)[(points @ program.A.T <= program.b).all(axis=1)].min()
        _near(backend(program).solve(Limits()).objective, optimum)
        found = backend(program).solve(Limits(gap=0.2))
        assert_(
            found.bound - 1e-6 <= optimum <= found.objective + 1e-6, f"{found} misses {optimum}"
        )


def bound_holds_at_a_deadline(backend: Backend) -> None:
    """A search that the clock stops says so, and its bound is below every known solution."""
    program = _knapsack(150, 25)
    stopped = [backend(program).solve(Limits(deadline=time.time() + s)) for s in (0, 0.05, 0.4)]
    relaxed = backend(replace(program, integer=~program.integer)).solve(Limits())
    for found in stopped:
        assert_equal(found.status, SolveStatus.LIMIT)
        assert_(found.bound < min(each.objective for each in stopped) - 1e-6, "a false bound")
        assert_(found.objective >= relaxed.objective, "a false solution")


CHECKS = (
    lp_solution_and_signs_of_duals,
    edits_take_effect_and_spare_the_arrays,
    rows_come_and_go,
    mips_and_their_relaxations_alternate,
    no_optimum_is_reported,
    programs_without_rows,
    bound_holds_at_any_gap,
    bound_holds_at_a_deadline,
)
