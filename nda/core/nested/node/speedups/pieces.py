"""Small MIPs as the least of their pieces, for all outcomes of a batch at once.

A piece is the LP for one choice of the integers and one cell of the outgoing state.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.model import NodeModel
from nda.core.nested.node.spec import Spec
from nda.core.nested.node.speedups.cell_bounds import CellBounds
from nda.core.outcomes import Kind
from nda.solvers.batch import lockstep
from nda.solvers.checks.audit import audit
from nda.solvers.protocol import Array, Limits, Solution, SolveStatus

_MOST_CHOICES, _MOST_COLUMNS = 32, 32  # beyond these, branching on a solver's LPs is the faster
_FIRST_PIECES, _GROWTH = 3, 8  # of each MIP in the first round, and the factor to the next
_FREE_PIECES = 48  # in a round, which cost no more than its array operations do when empty
_BOUNDS_AT_ONCE, _PIECES_AT_ONCE = 100_000, 1000  # so that the arrays stay in the cache


class Solved(NamedTuple):
    """By MIP, its best `x`, the `value` of that, a proven `bound`, and the best piece's `slope`.

    The value is inf where a solver must answer. `met` has a row for each solution on the way: the
    MIP that it belongs to, its value without prices, and its incoming state.
    """

    value: Array
    bound: Array
    x: Array
    slope: Array
    met: Array


class Pieces:
    """Solves the MIPs of one node's model."""

    @staticmethod
    def suits(spec: Spec) -> bool:
        """Whether a small stage has few integers, continuous states, and only a random right-hand side."""
        stage, random, domain = spec.node.stage, spec.node.outcomes, spec.incoming
        states = np.append(stage.state_in, stage.state_out)
        if max(len(stage.c), len(spec.weights)) > _MOST_COLUMNS or len(set(states)) < len(states):
            return False
        ends = np.ceil(stage.lb - tolerances.WHOLE), np.floor(stage.ub + tolerances.WHOLE)
        few = 0 < math.prod((ends[1] - ends[0] + 1)[stage.integrality].tolist()) <= _MOST_CHOICES
        whole = stage.integrality[states].any() or (domain.integer & (domain.lb < domain.ub)).any()
        return bool(few and not whole and np.isin(random.kind, (Kind.b, Kind.offset)).all())

    def __init__(self, model: NodeModel) -> None:
        self._model, self._integers = model, np.flatnonzero(model.stage.integrality)
        ends = (end[self._integers].astype(int) for end in (model.solver.lb, model.solver.ub))
        self._choices = np.array([*itertools.product(*(range(a, b + 1) for a, b in zip(*ends)))])
        self._known: CellBounds | None = None

    def right_hand_sides(self, values: Array) -> Array:
        """The stage's right-hand side in each outcome."""
        stage, random = self._model.stage, self._model.random
        b, entries = np.tile(stage.b, (len(values), 1)), random.of(Kind.b)
        b[:, random.row[entries]] = values[:, entries]
        return b

    def solve(self, limits: Limits, b: Array, low: Array, high: Array, prices: Array) -> Solved:
        """For each right-hand side, solve with the state in a box, at the extra cost `-prices`."""
        model, most = self._model, _PIECES_AT_ONCE
        if model.cells is not None and model.cells.cells is not None:
            if self._known is None or self._known.cells is not model.cells.cells:
                self._known = self._known or CellBounds(model, self._choices)
                self._known.take(model.cells.cells)
            most = min(most, _BOUNDS_AT_ONCE // len(model.cells.cells))
        step, parts = max(most // len(self._choices), 1), list[Solved]()
        for first in range(0, len(b), step):
            given = [array[first : first + step] for array in (b, low, high, prices)]
            parts.append(model.counted(self._search, limits, given=given))
            parts[-1].met[:, 0] += first
            model.solves += len(given[0]) - 1
        return Solved(*map(np.concatenate, zip(*parts)))

    def solve_as_it_stands(self, limits: Limits) -> Solution | None:
        """Solve for the model's present outcome and state; None where a solver must answer."""
        solver, stage = self._model.solver, self._model.stage
        low, high = solver.lb[None, stage.state_in], solver.ub[None, stage.state_in]
        if abs(np.append(low, high)).max(initial=0.0) >= tolerances.FAR:
            return None
        value, bound, x, *_ = self.solve(limits, solver.b[None, : len(stage.b)], low, high, 0 * low)
        best = Solution(SolveStatus.OPTIMAL, float(value[0]), float(bound[0]), x[0])
        return best if best.objective < np.inf else None

    def _search(self, limits: Limits, given: list[Array]) -> Solved:
        """Solve the pieces with the lowest bounds, until none is left below the best value."""
        count, copies, solver = len(given[0]), self._model.stage.state_in, self._model.solver
        most, known, met = len(self._choices), self._known, []
        bounds = np.full((count, most), -np.inf) if known is None else known.of(*given)
        most = most if known is None else max(_FIRST_PIECES, _FREE_PIECES // count)
        best, least, cutoff = np.full((3, count), np.inf)
        best_x, best_slope = np.zeros((count, len(solver.c))), np.zeros((count, len(copies)))
        while (waiting := bounds < cutoff[:, None]).any():
            if waiting.sum(axis=1).max() > most:
                np.put_along_axis(waiting, bounds.argpartition(most)[:, most:], False, axis=1)
            mip, piece = waiting.nonzero()
            rows = [array[mip] for array in given]
            x, value, bound, y, slope = self._solve_pieces(piece, best[mip], *rows)
            if known is not None:
                with np.errstate(invalid="ignore"):
                    known.learn(y, np.minimum(bound, cutoff[mip]) - bounds[waiting])
            np.minimum.at(least, mip, np.fmax(bound, bounds[waiting]))
            np.minimum.at(best, mip, value)
            won = np.flatnonzero((value == best[mip]) & (value < np.inf))
            best_x[mip[won]], best_slope[mip[won]] = x[won], slope[won]
            own = value + (rows[3] * x[:, copies]).sum(axis=1)
            met.append(np.column_stack([mip, own, x[:, copies]])[value < np.inf])
            bounds[waiting], most = np.inf, most * _GROWTH
            cutoff = best * (1 - min(limits.gap + tolerances.NOISE_SHARE, 0.5) * np.sign(best))
        least = np.minimum(np.minimum(least, bounds.min(axis=1)), best)
        noise = tolerances.AGREEMENT * solver.unit + tolerances.AGREEMENT_SHARE * abs(least)
        with np.errstate(invalid="ignore"):
            best[~(least + noise >= cutoff)] = np.inf
        return Solved(best, least, best_x, best_slope, np.vstack(met))

    def _solve_pieces(
        self, piece: Array, cutoff: Array, b: Array, low: Array, high: Array, prices: Array
    ) -> tuple[Array, ...]:
        """Each LP's point, its cost if it holds, a proven bound, the stage's duals, and the slope."""
        model, solver, known = self._model, self._model.solver, self._known
        copies, out, height = model.stage.state_in, model.stage.state_out, b.shape[1]
        choice, cell = np.divmod(piece, 1 if known is None else len(known.cells))
        c, lb, ub, later = (
            np.tile(own, (len(piece), 1))
            for own in (solver.c, solver.lb, solver.ub, solver.b[height:])
        )
        c[:, copies] -= prices
        lb[:, copies], ub[:, copies], b = low, high, np.hstack([b, later])
        lb[:, self._integers] = ub[:, self._integers] = self._choices[choice]
        cuts = np.zeros((len(piece), 0, 1 + len(out)))
        if known is not None:
            lb[:, out] = np.maximum(lb[:, out], known.cells.lb[cell])
            ub[:, out] = np.minimum(ub[:, out], known.cells.ub[cell])
            sizes = known.sizes[cell, None]
            cuts = known.cuts[known.starts[cell, None] + np.arange(sizes.max()) % sizes]
        own, own_b = np.zeros((*cuts.shape[:2], len(solver.c))), cuts[..., 0]
        own[..., out], own[..., model.parts] = -cuts[..., 1:], model.spec.weights
        lps = lockstep.TinyLPs(c, lb, ub, solver.rows.dense, solver.rows.sense, b, own, own_b)
        x, y, weights = lockstep.solve_all(lps, cutoff)
        solver.work += lockstep.effort(lps)
        # With a cell's cuts priced into the costs, what is left is the model's own LP.
        priced = c - (weights[:, None] @ own)[:, 0]
        seen = audit(solver.rows, np.hstack([priced, lb, ub, b]), x, y, solver.unit)
        paid = weights * own_b
        bound = seen.bound + (paid - tolerances.ROUNDING * abs(paid)).sum(axis=1)
        short = (own_b - (own @ seen.x[..., None])[..., 0]).max(axis=1, initial=0.0)
        holds = seen.feasible & (short <= tolerances.ROW_VIOLATION) & (lb <= ub).all(axis=1)
        value = np.where(holds, np.fmax((c * seen.x).sum(axis=1), bound), np.inf)
        slope = seen.column_duals[:, copies] + prices
        return seen.x, value, bound, seen.row_duals[:, :height], slope
