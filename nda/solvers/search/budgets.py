"""Parts of a large program that only a few long rows or columns tie together, as a yearly limit ties days.

Each part gets a budget on those rows, after Jacobson, Pecci, Sepulveda, Xu and Jenkins (2024), and
may trade beyond it at slightly worse than the rows' duals. This serves heuristics, and proves nothing.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.solvers.protocol import Array, Program
from nda.solvers.search.reduction import independent_parts, restricted

LEAST_ROWS = 6000  # of a program that is worth taking apart
_LONG = 5  # times the mean number of entries in a row, or in a column
_SPREAD = 0.2  # share of its dual that trading on a row costs


def budgeted_parts(program: Program, x: Array, duals: Array) -> list[tuple[Program, Array]]:
    """Parts with budgets that `x` meets, each with its columns; none if the program does not divide.

    A part has two more columns for each budget, at its end, which are 0 at `x`.
    """
    if len(program.b) < LEAST_ROWS:
        return []
    lengths, heights = np.diff(program.A.indptr), np.bincount(program.A.indices)
    short, pattern = lengths <= _LONG * lengths.mean(), (program.A != 0)[:, : len(heights)]
    # What ties the parts may also be a few long columns, as a yearly store has for each day.
    for kept in (short, short & (pattern @ (heights > _LONG * heights.mean()) == 0)):
        apart = restricted(program, np.flatnonzero(kept), np.arange(len(program.c)))
        groups = [own for _, own in independent_parts(apart)]
        entries = np.array([np.diff(program.A[:, own].indptr) for own in groups])
        ties = np.flatnonzero((entries > 0).sum(axis=0) > 1)
        if len(ties) and (entries.sum(axis=1) <= 0.75 * entries.sum()).all():
            break
    else:
        return []
    costs, parts = program.c - duals[ties] @ program.A[ties], []
    for own, counts in zip(groups, entries):
        rows, shared = np.setdiff1d(np.flatnonzero(counts), ties), ties[counts[ties] > 0]
        part, usage = restricted(replace(program, c=costs), rows, own), program.A[shared][:, own]
        trade, more = sp.kron([[1, -1]], sp.eye(len(shared))), np.zeros(2 * len(shared))
        budgeted = Program(
            np.append(part.c, np.tile(_SPREAD * abs(duals[shared]), 2)),
            sp.csr_array(sp.bmat([[part.A, None], [usage, trade]])),
            np.append(part.b, usage @ x[own]),
            np.pad(part.sense, (0, len(shared))),
            np.append(part.lb, more),
            np.append(part.ub, more + np.inf),
            np.append(part.integer, more > 0),
        )
        parts.append((budgeted, own))
    return parts
