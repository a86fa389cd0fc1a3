"""A node with few integer decisions, solved by keeping the cost-to-go of every one of them."""

import math

import numpy as np

from nda._support import tolerances
from nda.core.nested.node.spec import Spec
from nda.core.outcomes import Kind
from nda.core.stage import Stage
from nda.cuts.pool import FEASIBILITY, TOTAL, CutChanges
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Solution, SolveStatus

_MOST_POINTS = 2**16
# Points times the parts of the cost-to-go, the columns and the rows: if the node's data are the
# same in every solve, and otherwise.
_MOST_VALUES_ONCE, _MOST_VALUES = 20_000_000, 500_000


class Enumeration:
    """Every integer decision of a node, with each part of its cost-to-go under the cuts so far.

    A MIP solver starts its search anew after each round of cuts; this only applies the new ones.
    A row may have one continuous column of its own, such as a slack, whose best value follows.
    """

    @staticmethod
    def suits(spec: Spec) -> bool:
        """Whether a node has few decisions, and only its costs and right-hand sides are random."""
        stage, random = spec.node.stage, spec.node.outcomes
        whole, loose = _columns(stage)
        if not 0 < len(whole) <= 64 or not np.isin(stage.state_out, whole).all():
            return False
        if not np.isin(random.kind, (Kind.b, Kind.c, Kind.offset)).all():
            return False
        certain = not len(random.kind) and (spec.incoming.lb == spec.incoming.ub).all()
        values = _MOST_VALUES_ONCE if certain else _MOST_VALUES
        most = values / (len(spec.weights) + sum(stage.A.shape))
        if not math.prod((stage.ub - stage.lb + 1)[whole].tolist()) <= min(_MOST_POINTS, most):
            return False
        rows, columns = stage.A[:, loose].nonzero()
        return len(set(rows)) == len(set(columns)) == len(rows) == len(loose)

    def __init__(self, spec: Spec) -> None:
        self._stage = stage = spec.node.stage
        self._whole, self._loose = whole, loose = _columns(stage)
        lb = np.ceil(stage.lb[whole] - tolerances.WHOLE)
        ub = np.floor(stage.ub[whole] + tolerances.WHOLE)
        sizes = np.maximum(ub - lb + 1, 0).astype(int)
        self._ends, self._points = (lb, ub), lb[:, None]
        for k in np.flatnonzero(sizes != 1):
            self._points = self._points.repeat(sizes[k], axis=1)
            self._points[k] += np.resize(np.arange(sizes[k]), self._points.shape[1])
        self._activity = stage.A[:, whole] @ self._points
        self._on_state = stage.A[:, stage.state_in].toarray()
        slacks = stage.A[:, loose].tocsc()
        self._rows = slacks.indices
        self._entries = slacks.data[:, None]
        self._sense = stage.program().sense[:, None]
        self._states = self._points[whole.searchsorted(stage.state_out)]
        self._weights, self._data = spec.weights, b""
        self._heights = np.repeat(spec.floors[:, None], self._points.shape[1], axis=1)
        self._total = np.full(self._points.shape[1], -np.inf)

    def update(self, changes: CutChanges) -> None:
        """Apply new cuts. Dropped ones stay, since they cost nothing here."""
        for nu, pi, target in zip(changes.nu, changes.pi, changes.target):
            values = nu + pi @ self._states
            if target == FEASIBILITY:
                self._total[values > tolerances.ROW_VIOLATION] = np.inf
            else:
                heights = self._total if target == TOTAL else self._heights[target]
                np.maximum(heights, values, out=heights)

    def solve(self, model: CheckedModel) -> Solution | None:
        """The best decision for a model's data; None where a solver must answer or explain."""
        stage, whole = self._stage, self._whole
        state, c, b = model.lb[stage.state_in], model.c[: len(stage.c)], model.b[: len(stage.b)]
        ends = model.lb[whole], model.ub[whole]
        if (state != model.ub[stage.state_in]).any() or not np.array_equal(ends, self._ends):
            return None
        if (data := np.concatenate([state, c, b]).tobytes()) != self._data:
            self._data, (self._slacks, self._costs) = data, self._own_costs(state, c, b)
        future = np.maximum(self._weights @ self._heights, self._total)
        with np.errstate(invalid="ignore"):
            values = self._costs + future
        if not len(values) or not math.isfinite(value := float(values[best := values.argmin()])):
            return None
        x = np.full(len(model.c), future[best] / (self._weights.sum() or 1))
        x[whole] = self._points[:, best]
        x[self._loose] = self._slacks[:, best]
        x[stage.state_in] = state
        model.work += 1e-4 + 2e-9 * self._activity.size
        return Solution(SolveStatus.OPTIMAL, value, value, x)

    def _own_costs(self, state: Array, c: Array, b: Array) -> tuple[Array, Array]:
        """The best continuous columns for each decision, and its cost; inf where it breaks a row."""
        stage, loose, sense = self._stage, self._loose, self._sense
        room = (b - self._on_state @ state)[:, None] - self._activity
        tight, limits = room[self._rows] / self._entries, sense[self._rows] * self._entries
        low, high = np.where(limits >= 0, tight, -np.inf), np.where(limits <= 0, tight, np.inf)
        lb, ub, prices = stage.lb[loose, None], stage.ub[loose, None], c[loose, None]
        slacks = np.where(prices > 0, low, np.where(prices < 0, high, tight)).clip(lb, ub)
        with np.errstate(invalid="ignore"):
            room[self._rows] -= slacks * self._entries
            excess = np.where(sense == 0, abs(room), room * sense)
            allowed = tolerances.ROW_VIOLATION_SHARE * abs(self._activity)
            allowed += tolerances.ROW_VIOLATION
            costs = c[self._whole] @ self._points + c[loose] @ slacks + c[stage.state_in] @ state
        return slacks, np.where((excess > allowed).any(axis=0), np.inf, costs)


def _columns(stage: Stage) -> tuple[Array, Array]:
    """A stage's integer columns, and its continuous ones other than the copies."""
    own = np.delete(np.arange(len(stage.c)), stage.state_in)
    return own[stage.integrality[own]], own[~stage.integrality[own]]
