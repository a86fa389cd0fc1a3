"""Removing fixed columns and one-entry rows, for programs that are solved warm many times.

A solver's own presolve is skipped on a warm start, so it would carry them through every solve.
"""

import numpy as np

from nda.solvers.protocol import Array, Program, row_ranges


def reduced(program: Program) -> tuple[Program, Array, Array]:
    """The smaller program, the columns that it keeps, and a solution that is 0 in those columns.

    Its objective lacks the fixed columns' cost. Infeasibility is left for the solver to find.
    """
    A, lb, ub = program.A, program.lb.copy(), program.ub.copy()
    pattern, alive = (A != 0).astype(float), np.ones(len(program.b), bool)
    while True:
        free = lb != ub
        b = program.b - A @ np.where(free, 0, lb)
        counts, (low, high) = pattern @ free, row_ranges(program.sense, b)
        alive &= ~((counts == 0) & (low <= 1e-9) & (high >= -1e-9))
        rows = np.flatnonzero(alive & (counts == 1))
        entries = A[rows].multiply(free).tocoo()
        entries.eliminate_zeros()
        ends = np.array([low[rows], high[rows]])[:, entries.row] / entries.data
        tighter = lb.copy(), ub.copy()
        np.maximum.at(tighter[0], entries.col, ends.min(axis=0))
        np.minimum.at(tighter[1], entries.col, ends.max(axis=0))
        new_lb = np.where(program.integer, np.ceil(tighter[0] - 1e-9), tighter[0])
        new_ub = np.where(program.integer, np.floor(tighter[1] + 1e-9), tighter[1])
        if not len(rows) or (new_lb > new_ub).any():
            break
        lb, ub, alive[rows] = new_lb, new_ub, False
    free[0] = True  # a program needs a column
    fixed, kept, rows = np.where(free, 0, lb), np.flatnonzero(free), np.flatnonzero(alive)
    b, sense = (program.b - A @ fixed)[rows], program.sense[rows]
    smaller = Program(
        program.c[kept], A[rows][:, kept], b, sense, lb[kept], ub[kept], program.integer[kept]
    )
    return smaller, kept, fixed
