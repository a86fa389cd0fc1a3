"""Solving an LP again in other units, after an answer has failed its check.

A solver's tolerances are absolute. Larger costs make its duals more accurate, and larger
right-hand sides its plans, so this tightens any back end without knowing its options.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution

_LARGEST = 1e14  # of a number that a solver is given
# Whether to balance the matrix, the factor on costs, that on values, and the back end's `attempt`.
_STEPS = (
    (False, 1, 1, 0),
    (False, 2**10, 2**10, 2),
    (True, 1, 1, 2),
    (True, 2**10, 2**10, 0),
    (False, 2**20, 2**20, 2),
    (True, 2**20, 2**20, 2),
    (False, 2**-12, 1, 2),
    (True, 2**-12, 2**-12, 2),
    (False, 1, 1, 3),
    (True, 2**10, 2**10, 3),
)


def near_bounds(lb: Array, ub: Array) -> tuple[Array, Array]:
    """The bounds without those so far away that they would swamp a solver's arithmetic."""
    free = lb < ub
    return (
        np.where(free & (lb <= -tolerances.FAR), -np.inf, lb),
        np.where(free & (ub >= tolerances.FAR), np.inf, ub),
    )


def second_opinions(backend: Backend, program: Program, limits: Limits) -> Iterator[Solution]:
    """Further answers to an LP, in its own units. Only status, `x` and `row_duals` are filled in."""
    fixed = program.lb == program.ub  # taken out, since a big-M entry on one is only a constant
    A = sp.csr_array(program.A @ sp.diags_array(1.0 * ~fixed))
    A.eliminate_zeros()
    b, c = program.b - program.A @ np.where(fixed, program.lb, 0), program.c * ~fixed
    given = np.where(fixed, 0, program.lb), np.where(fixed, 0, program.ub)
    near = near_bounds(*given)
    choices = [near] if np.array_equal(near, given) else [near, given]
    for balance, on_costs, on_values, attempt in _STEPS:
        rows, columns = _balancing(A) if balance else (np.ones(len(b)), np.ones(len(c)))
        for lb, ub in choices:
            sizes = abs(np.concatenate([b * rows, lb / columns, ub / columns]))
            grow = _capped(on_values, sizes[sizes < np.inf])
            weight = _capped(on_costs, abs(c * columns))
            scaled = replace(
                program,
                c=c * columns * weight,
                A=sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(columns)) if A.nnz else A,
                b=b * rows * grow,
                lb=lb / columns * grow,
                ub=ub / columns * grow,
            )
            found = backend(scaled).solve(limits, relax=True, attempt=attempt)
            if found.x is None or found.row_duals is None:
                yield Solution(found.status)
            else:
                x, y = found.x * columns / grow, found.row_duals * rows / weight
                yield Solution(found.status, x=x, row_duals=y)


def _capped(factor: float, sizes: Array) -> float:
    return min(factor, 2.0 ** np.floor(np.log2(_LARGEST / sizes.max(initial=1.0))))


def _balancing(A: sp.csr_array) -> tuple[Array, Array]:
    """Powers of two for rows and columns that bring the entries' geometric means near 1."""
    entries = A.tocoo()
    logs, (height, width) = np.log2(abs(entries.data)), A.shape
    rows, columns = np.zeros(height), np.zeros(width)
    per_row = np.bincount(entries.row, minlength=height).clip(1)
    per_column = np.bincount(entries.col, minlength=width).clip(1)
    for _ in range(4):
        rows = -np.bincount(entries.row, logs + columns[entries.col], height) / per_row
        columns = -np.bincount(entries.col, logs + rows[entries.row], width) / per_column
    return 2.0 ** rows.round(), 2.0 ** columns.round()
