"""A node's MIP with the choice of a cell, in the convex-hull form (Balas).

Each cell has a weight, its share of the outgoing state, and its share of the cost-to-go. The weights
on the upper side of each split add up to a binary, so that branching halves the cells.
"""

import functools

import numpy as np
import scipy.sparse as sp

from nda.core.nested.node.kink_model import extended, kinked_rows
from nda.core.nested.node.spec import Spec
from nda.cuts.cells import Cells
from nda.cuts.kinks import Kinks
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Limits, Program, Solution


class CellModel:
    """Solves a plain model's program with its cells and kinks added. The plain one serves as the LP."""

    def __init__(
        self, spec: Spec, cells: Cells | None, kinks: Kinks | None, columns: Array
    ) -> None:
        """`columns` are the outgoing states and then the parts of the cost-to-go."""
        self._spec, self._columns, self._made_for = spec, columns, None
        self.cells, self.kinks = cells, kinks

    @functools.cached_property
    def _additions(self) -> list[Program]:
        spec = self._spec
        hull = [_hull(self.cells, spec.weights)] if self.cells else []
        return hull + ([kinked_rows(self.kinks, spec.outgoing, spec.weights)] if self.kinks else [])

    def added_to(self, program: Program) -> Program:
        """A plain model's program with the cells and the kinks."""
        for more in self._additions:
            program = extended(program, self._columns, more)
        return program

    def solve(self, plain: CheckedModel, limits: Limits) -> Solution:
        """Solve the plain model as it stands, with the cost-to-go of the cell that it chooses."""
        if self._made_for is not plain.rows:
            self._made_for, self._model = plain.rows, self._joined(plain)  # type: ignore[assignment]
        model, size, work = self._model, len(plain.c), self._model.work
        if len(changed := _where(model.c[:size] != plain.c)):
            model.set_costs(changed, plain.c[changed])
        if len(changed := _where((model.lb[:size] != plain.lb) | (model.ub[:size] != plain.ub))):
            model.set_bounds(changed, plain.lb[changed], plain.ub[changed])
        if len(changed := _where(model.b[: len(plain.b)] != plain.b)):
            model.set_rhs(changed, plain.b[changed])
        found = model.solve(limits)
        plain.work += model.work - work
        x = None if found.x is None else found.x[:size]
        return Solution(found.status, found.objective, found.bound, x)

    def _joined(self, plain: CheckedModel) -> CheckedModel:
        splits = len(self.cells) - 1 if self.cells and not self.kinks else 0
        program, branching = self.added_to(plain.program()), self._spec.speedups.branching
        return CheckedModel(self._spec.backend, program, branching=branching, splits=splits)


def _where(marks: Array) -> Array:
    return marks.nonzero()[0].astype(np.int32)


def _hull(cells: Cells, weights: Array) -> Program:
    """The new rows and columns. `A` also has the states' and the parts' columns, before those."""
    count, size = cells.lb.shape
    cuts = np.vstack(cells.cuts)
    owner = np.repeat(np.arange(count), [len(own) for own in cells.cuts])
    of_cut = sp.csr_array((np.ones(len(cuts)), (np.arange(len(cuts)), owner)), (len(cuts), count))
    # A cell's share of the state is its weight times its lower corner, plus a part of its width.
    heights = cuts[:, 0] + (cuts[:, 1:] * cells.lb[owner]).sum(axis=1)
    slopes = sp.block_diag([own[:, 1:] for own in cells.cuts])
    widths = sp.block_diag((cells.ub - cells.lb)[:, :, None])
    one, eye = np.ones((1, count)), sp.identity
    blocks = [  # columns: states, parts, weights, parts of widths, costs, binaries
        [eye(size), None, -cells.lb.T, -sp.kron(one, eye(size)), None, None],
        [None, None, one, None, None, None],
        [None, None, cells.branches() * 1.0, None, None, -eye(count - 1)],
        [None, weights[None], None, None, -one, None],
        [None, None, widths, -eye(count * size), None, None],
        [None, None, -of_cut.multiply(heights[:, None]), -slopes, of_cut, None],
    ]
    sparse = [[own if own is None else sp.coo_array(own) for own in row] for row in blocks]
    A = sp.csr_array(sp.block_array(sparse))
    A.eliminate_zeros()
    kinds = np.repeat([0, 1, 2, 3], [count, count * size, count, count - 1])
    ub = np.concatenate([one[0], (cells.ub - cells.lb).ravel(), np.inf * one[0], one[0, 1:]])
    rows = np.arange(A.shape[0])
    sense = (rows >= size + count).astype(np.int8)
    lb = np.where(kinds == 2, -np.inf, 0.0)
    return Program(np.zeros(len(kinds)), A, 1.0 * (rows == size), sense, lb, ub, kinds == 3)
