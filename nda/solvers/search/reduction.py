"""Shrinking and splitting a program that is to be solved warm many times.

A solver's own presolve is skipped on a warm start, so it would carry all of it through every solve.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.solvers.protocol import Array, Program, row_ranges

_LEAST_PART = 100  # columns


def reduced(program: Program) -> tuple[Program, Array, Array]:
    """Without fixed columns and one-entry rows: the program, its columns, and the others' values.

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
    shifted = replace(program, b=program.b - A @ fixed, lb=lb, ub=ub)
    return restricted(shifted, rows, kept), kept, fixed


def independent_parts(program: Program) -> Iterator[tuple[Program, Array]]:
    """Parts that share no row, each with its columns. Tiny ones are joined to a neighbour."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    size = len(program.c)
    graph = sp.bmat([[None, program.A.T], [program.A, None]]) if len(program.b) else sp.eye(size)
    count, label = connected_components(sp.csr_matrix(graph), directed=False)
    large = np.bincount(label[:size], minlength=count) >= _LEAST_PART
    label = np.maximum(np.cumsum(large), 1)[label]
    for part in np.unique(label):
        columns, rows = np.flatnonzero(label[:size] == part), np.flatnonzero(label[size:] == part)
        yield restricted(program, rows, columns), columns


def restricted(p: Program, rows: Array, columns: Array) -> Program:
    """Some of a program's rows and columns."""
    by_column = p.lb[columns], p.ub[columns], p.integer[columns]
    return Program(p.c[columns], p.A[rows][:, columns], p.b[rows], p.sense[rows], *by_column)
