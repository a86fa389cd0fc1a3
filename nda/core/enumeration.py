"""A small, purely integer first stage, solved by keeping the value of every decision."""

import math

import numpy as np

from nda.core.model import CutChanges, Spec
from nda.cuts.pool import FEASIBILITY, TOTAL
from nda.solvers.protocol import Solution, SolveStatus

_MOST_POINTS = 2**16
_MOST_VALUES = 20_000_000  # points times the parts of the future cost, the columns and the rows


class Enumeration:
    """Every feasible decision of a node, with each part of its future cost under the cuts so far.

    A MIP solver starts its search anew after each round of cuts; this only applies the new ones.
    """

    @staticmethod
    def suits(spec: Spec) -> bool:
        """Whether a node has a future, one state, one outcome, and few decisions, all integer."""
        stage = spec.node.stage
        own = np.delete(np.arange(len(stage.c)), stage.state_in)
        certain = not len(spec.node.outcomes.kind) and (spec.incoming.lb == spec.incoming.ub).all()
        if not (
            certain and len(spec.weights) and 0 < len(own) <= 64 and stage.integrality[own].all()
        ):
            return False
        points = math.prod((stage.ub - stage.lb + 1)[own].tolist())
        return points <= min(_MOST_POINTS, _MOST_VALUES / (len(spec.weights) + sum(stage.A.shape)))

    def __init__(self, spec: Spec) -> None:
        program, copies = spec.node.stage.program(), spec.node.stage.state_in
        lb, ub = np.ceil(program.lb - 1e-9), np.floor(program.ub + 1e-9)
        lb[copies] = ub[copies] = spec.incoming.lb
        points = lb[None]
        for column in np.flatnonzero(lb != ub):
            steps = np.arange(ub[column] - lb[column] + 1)
            points = points.repeat(len(steps), axis=0)
            points[:, column] += np.resize(steps, len(points))
        excess = points @ program.A.T - program.b
        broken = ((program.sense <= 0) & (excess > 1e-7)) | (
            (program.sense >= 0) & (excess < -1e-7)
        )
        self._points = points[~broken.any(axis=1)]
        self._states = self._points[:, spec.node.stage.state_out].T.copy()
        self._costs, self._weights = spec.factor * (self._points @ program.c), spec.weights
        self._heights = np.repeat(spec.floors[:, None], len(self._points), axis=1)
        self._total = np.full(len(self._points), -np.inf)

    def update(self, changes: CutChanges) -> None:
        """Apply new cuts. Dropped ones stay, since they cost nothing here."""
        for nu, pi, target in zip(changes.nu, changes.pi, changes.target):
            values = nu + pi @ self._states
            if target == FEASIBILITY:
                self._costs[values > 1e-7] = np.inf
            else:
                heights = self._total if target == TOTAL else self._heights[target]
                np.maximum(heights, values, out=heights)

    def solve(self) -> Solution | None:
        """The best decision; None where the solver must explain that there is none, or no bound."""
        future = np.maximum(self._weights @ self._heights, self._total)
        if not np.isfinite(future).all() or not np.isfinite(self._costs).any():
            return None
        values = self._costs + future
        best = int(values.argmin())
        value = float(values[best])
        return Solution(SolveStatus.OPTIMAL, value, value, self._points[best])
