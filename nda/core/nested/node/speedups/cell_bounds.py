"""Bounds on every piece of a node's MIP at once, from the duals of a few pieces."""

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.model import NodeModel
from nda.cuts.cells import Cells
from nda.solvers.protocol import Array

_MOST_DUALS, _NEW_DUALS = 256, 16  # that are kept, and that one round of solves may add


class CellBounds:
    """Any duals of the stage's rows bound a piece by a sum, with one term from its cell alone."""

    def __init__(self, model: NodeModel, choices: Array) -> None:
        self._model, self._choices, stage = model, choices, model.stage
        self._A, self._duals = stage.A.toarray(), np.zeros((0, len(stage.b)))
        self._rest = ~stage.integrality
        self._rest[stage.state_in] = self._rest[stage.state_out] = False

    def take(self, cells: Cells) -> None:
        """Turn to new cells. `cuts` has theirs in a row, and each cell's begin at its `starts`."""
        self.cells, self.cuts = cells, np.vstack(cells.cuts)
        self.sizes = np.array([len(own) for own in cells.cuts])
        self.starts = self.sizes.cumsum() - self.sizes
        self._futures = self._least_futures(self._duals)

    def of(self, b: Array, low: Array, high: Array, prices: Array) -> Array:
        """The best bound by MIP and piece. The arguments are those of `Pieces.solve`."""
        stage, solver, duals = self._model.stage, self._model.solver, self._duals
        reduced, size = self._reduced(duals), len(stage.c)
        slope = reduced[:, None, stage.state_in] - prices
        own = np.minimum(slope * low, slope * high).sum(axis=2) + duals @ b.T
        # An infeasible piece leaves huge duals, whose terms can cancel.
        ends = abs(np.array([solver.lb[:size], solver.ub[:size]]))
        reach = ends.max(axis=0, where=ends < tolerances.FAR, initial=0.0)
        reach[stage.state_in] = np.maximum(abs(low), abs(high)).max(axis=0)
        reach[stage.state_out] = np.maximum(abs(self.cells.lb), abs(self.cells.ub)).max(axis=0)
        own -= tolerances.ROUNDING * size * abs(duals) @ (abs(b) + abs(self._A) @ reach).T
        chosen = reduced[:, stage.integrality] @ self._choices.T + self._least_rest(duals)[:, None]
        bounds = np.full((len(b), len(self._choices), len(self.cells)), -np.inf)
        room = np.empty_like(bounds)
        for first, future in zip(own[:, :, None, None] + chosen[:, None, :, None], self._futures):
            np.maximum(bounds, np.add(first, future, out=room), out=bounds)
        return bounds.reshape(len(b), -1)

    def learn(self, duals: Array, gains: Array) -> None:
        """Keep the duals of the pieces that the others had underrated by the most."""
        order = np.argsort(-gains)[: min(8 * _NEW_DUALS, (gains > 0).sum())]
        duals = duals[order][np.isfinite(self._least_rest(duals[order]))]
        both = np.vstack([self._duals, duals])
        first = np.sort(np.unique(both.round(9) + 0.0, axis=0, return_index=True)[1])
        new = both[first[first >= len(self._duals)][:_NEW_DUALS]]
        self._duals = np.vstack([new, self._duals])[:_MOST_DUALS]
        self._futures = np.vstack([self._least_futures(new), self._futures])[:_MOST_DUALS]

    def _reduced(self, duals: Array) -> Array:
        return self._model.solver.c[: self._A.shape[1]] - duals @ self._A

    def _least_futures(self, duals: Array) -> Array:
        """By dual and cell, a bound on the cost-to-go plus the outgoing state at its reduced cost."""
        least = np.tile(self.cuts[:, 0], (len(duals), 1))
        for k, reduced in enumerate(self._reduced(duals)[:, self._model.stage.state_out].T):
            slope = reduced[:, None] + self.cuts[:, 1 + k]
            ends = (end[:, k].repeat(self.sizes) for end in (self.cells.lb, self.cells.ub))
            least += np.minimum(*(slope * end for end in ends))
        return np.maximum.reduceat(least, self.starts, axis=1)

    def _least_rest(self, duals: Array) -> Array:
        """By dual, the least that the continuous columns other than the states add."""
        solver, rest = self._model.solver, np.flatnonzero(self._rest)
        reduced = self._reduced(duals)[:, rest]
        corner = np.where(reduced > 0, solver.lb[rest], solver.ub[rest])
        corner[np.isinf(corner) & (abs(reduced) <= tolerances.REDUCED_COST * solver.unit)] = 0.0
        return (reduced * corner).sum(axis=1)
