"""A small, purely integer first stage, solved by keeping the value of every decision."""

import math

import numpy as np

from nda import tolerances
from nda.core.nodes import Node
from nda.cuts.pool import FEASIBILITY, TOTAL, CutChanges
from nda.cuts.protocol import Domain
from nda.solvers.protocol import Array, Solution, SolveStatus

_MOST_POINTS = 2**16
_MOST_VALUES = 20_000_000  # points times the parts of the cost-to-go, the columns and the rows


class Enumeration:
    """Every feasible decision of a node, with each part of its cost-to-go under the cuts so far.

    A MIP solver starts its search anew after each round of cuts; this only applies the new ones.
    """

    @staticmethod
    def suits(node: Node, incoming: Domain, weights: Array) -> bool:
        """Whether a node has a future, one state, one outcome, and few decisions, all integer."""
        stage = node.stage
        own = np.delete(np.arange(len(stage.c)), stage.state_in)
        certain = not len(node.outcomes.kind) and (incoming.lb == incoming.ub).all()
        if not (certain and len(weights) and 0 < len(own) <= 64 and stage.integrality[own].all()):
            return False
        points = math.prod((stage.ub - stage.lb + 1)[own].tolist())
        return points <= min(_MOST_POINTS, _MOST_VALUES / (len(weights) + sum(stage.A.shape)))

    def __init__(
        self, node: Node, incoming: Domain, factor: float, weights: Array, floors: Array
    ) -> None:
        program, copies = node.stage.program(), node.stage.state_in
        lb, ub = np.ceil(program.lb - tolerances.WHOLE), np.floor(program.ub + tolerances.WHOLE)
        lb[copies] = ub[copies] = incoming.lb
        points = lb[None]
        for column in np.flatnonzero(lb != ub):
            steps = np.arange(ub[column] - lb[column] + 1)
            points = points.repeat(len(steps), axis=0)
            points[:, column] += np.resize(steps, len(points))
        excess = points @ program.A.T - program.b
        broken = ((program.sense <= 0) & (excess > tolerances.ROW_VIOLATION)) | (
            (program.sense >= 0) & (excess < -tolerances.ROW_VIOLATION)
        )
        self._points = points[~broken.any(axis=1)]
        self._states = self._points[:, node.stage.state_out].T.copy()
        self._costs, self._weights = factor * (self._points @ program.c), weights
        self._heights = np.repeat(floors[:, None], len(self._points), axis=1)
        self._total = np.full(len(self._points), -np.inf)

    def update(self, changes: CutChanges) -> None:
        """Apply new cuts. Dropped ones stay, since they cost nothing here."""
        for nu, pi, target in zip(changes.nu, changes.pi, changes.target):
            values = nu + pi @ self._states
            if target == FEASIBILITY:
                self._costs[values > tolerances.ROW_VIOLATION] = np.inf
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
        parts = np.full(len(self._weights), future[best] / self._weights.sum())
        return Solution(SolveStatus.OPTIMAL, value, value, np.append(self._points[best], parts))
