"""The small programs that a large one is taken apart into: its border, and one block among the others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.solvers.protocol import Array, Program
from nda.solvers.search.reduction import restricted

_SPREAD = 0.2  # share of its dual that trading on a budget costs
_PENALTY = (
    10.0  # times the largest of the blocks' costs and of the links' duals, for breaking a link
)


class Blocks:
    """A program whose columns have `places`. Place 0 is the border.

    A row that meets several blocks is a *budget* if it meets more than two, and otherwise a *link*.
    """

    def __init__(self, program: Program, places: Array) -> None:
        self.program, self.places, self.count = program, places, int(places.max())
        pattern, size = sp.csr_array((program.A != 0) * 1.0), len(places)
        members = sp.csr_array(
            (1.0 * (places > 0), (np.arange(size), places)), (size, self.count + 1)
        )
        self._meets = sp.csc_array((pattern @ members) > 0)
        self._spans, self._pattern = self._meets.sum(axis=1), pattern
        self._is_whole = pattern @ (1.0 * (~program.integer & (places > 0))) == 0

    def _rows_of(self, blocks: list[int]) -> Array:
        return np.unique(self._meets[:, blocks].indices)

    def with_integers(self) -> list[int]:
        """The blocks that have any."""
        return [k for k in np.unique(self.places[self.program.integer]).tolist() if k]

    def waves(self) -> list[list[int]]:
        """Those blocks in groups, of which no two share a link, so that they can change at one time."""
        links = self._meets.tocsr()[self._spans == 2] * 1.0
        neighbours, waves = sp.csr_array(links.T @ links), list[list[int]]()
        for k in self.with_integers():
            near = set(neighbours[[k]].indices.tolist())
            if (wave := next((w for w in waves if near.isdisjoint(w)), None)) is None:
                waves.append(wave := [])
            wave.append(k)
        return waves

    def border(self, x: Array, lean: float) -> tuple[Program, Array]:
        """A MIP for the nearest whole border that meets its own rows; and the border's columns.

        A column is rounded down only if that is `lean` times nearer than up.
        """
        p, columns = self.program, np.flatnonzero(self.places == 0)
        part, size = restricted(p, np.flatnonzero(self._spans == 0), columns), len(columns)
        weights, moves = abs(part.c) + 1e-3 * abs(part.c).mean() + 1e-9, sp.eye_array(size)
        nearest = Program(
            np.concatenate([np.zeros(size), weights, lean * weights]),
            sp.csr_array(sp.block_array([[part.A, None, None], [moves, -moves, moves]])),
            np.append(part.b, x[columns]),
            np.pad(part.sense, (0, size)),
            np.pad(part.lb, (0, 2 * size)),
            np.pad(part.ub, (0, 2 * size), constant_values=np.inf),
            np.pad(part.integer, (0, 2 * size)),
        )
        return nearest, columns

    def part(
        self, blocks: list[int], x: Array, duals: Array, is_open: Array
    ) -> tuple[Program, Array]:
        """Some blocks, with all else as in `x`; and their columns, which come first.

        Budgets can be traded at a little worse than their duals. While some columns are open, that
        is, not yet whole, links with continuous columns can be broken at a high price, and in the
        others the open columns may take any value.
        """
        p, rows, is_own = self.program, self._rows_of(blocks), np.isin(self.places, blocks)
        A, spans = p.A[rows], self._spans[rows] - (self._meets[:, blocks].sum(axis=1)[rows] - 1)
        is_link, is_budget = (spans > 1) & (self._spans[rows] == 2), self._spans[rows] > 2
        is_strict = is_link & self._is_whole[rows]
        columns = np.flatnonzero(is_own)
        halo = np.flatnonzero((is_strict @ self._pattern[rows] > 0) & is_open & ~is_own)
        on_halo = sp.diags_array(1.0 * is_strict) @ A[:, halo]
        b = p.b[rows] - A @ (x * ~is_own) + on_halo @ x[halo]
        soft = np.flatnonzero(is_budget | (is_link & ~is_strict & is_open.any()))
        y, sense = duals[rows[soft]], p.sense[rows]
        highest = _PENALTY * max(abs(p.c[columns]).max(), abs(y).max(initial=0.0))
        is_priced = is_budget[soft] & (abs(y) > 1e-7 * highest)
        # Using less than its share of a budget earns its price, and using more pays it.
        prices = [np.where(is_priced, sign * y + _SPREAD * abs(y), highest) for sign in (1, -1)]
        trade = sp.csr_array(
            (np.ones(len(soft)), (soft, np.arange(len(soft)))), (len(rows), len(soft))
        )
        more = len(halo) + 2 * len(soft)
        program = Program(
            np.concatenate([p.c[columns], np.zeros(len(halo)), *prices]),
            sp.csr_array(sp.hstack([A[:, columns], on_halo, trade, -trade])),
            b,
            sense,
            np.concatenate([p.lb[columns], p.lb[halo], np.zeros(2 * len(soft))]),
            np.concatenate([p.ub[columns], p.ub[halo], np.full(2 * len(soft), np.inf)]),
            np.pad(p.integer[columns], (0, more)),
        )
        return program, columns

    def lagrangian(self, block: int, x: Array, duals: Array) -> tuple[Program, float]:
        """A block on its own at the duals' prices; and the most that it adds to their bound.

        It gets its own copy of the border, at the price at which the LP's block has no wish for another.
        """
        p, rows = self.program, self._rows_of([block])
        rows = rows[self._spans[rows] == 1]
        A, is_own = p.A[rows], self.places == block
        reduced = np.where(is_own, p.c - duals @ p.A, 0.0)
        columns = np.union1d(np.flatnonzero(is_own), A.indices)
        part = restricted(replace(p, c=reduced + duals[rows] @ A), rows, columns)
        return part, float(duals[rows] @ p.b[rows] + reduced @ x)
