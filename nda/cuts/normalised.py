"""Normalised Lagrangian cuts (Füllner, Sun and Rebennack, 2024), on the public protocol alone."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda.cuts.benders import Benders
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.protocol import Cut, Subproblem
from nda.solvers import solve_with_retries
from nda.solvers.protocol import Array, Limits, Program

_MOST_SOLVES, _CLOSE_ENOUGH, _LEAST_WEIGHT = 40, 0.05, 1e-3


@dataclass(frozen=True)
class NormalisedLagrangian:
    """`N`: the cut that lies deepest beyond the parent's estimate, with its 1-norm held to 1."""

    name = "N"
    exact_at = "binary"

    def cut(self, node: Subproblem, state: Array) -> Cut | None:
        """By cutting planes on the dual. States count in widths, and costs in the estimate's error."""
        tangent, width = Benders().cut(node, state), node.domain.ub - node.domain.lb
        if tangent is None or not (node.has_integers and np.isfinite(width).all()):
            return tangent
        estimate, width = max(node.estimate, tangent.nu + tangent.pi @ state), width + (width == 0)
        error = node.solve(state).value - estimate
        best, depth, points = None, 0.0, [np.append(0 * state, 1.0)]
        for _ in range(_MOST_SOLVES if node.gap * abs(estimate) < error < math.inf else 0):
            slope, weight, most = _deepest(node, np.array(points))
            if most <= depth * (1 + _CLOSE_ENOUGH) + 1e-9:
                break
            bound, value, chosen = node.solve_priced(pi := slope / weight * error / width)
            if chosen is None:
                break
            if (own := weight * (bound + pi @ state - estimate) / error) > depth:
                best, depth = Cut(bound, pi), own
            points.append(
                np.append((state - chosen) / width, (value + pi @ chosen - estimate) / error)
            )
        return best or Lagrangian().cut(node, state)


def _deepest(node: Subproblem, points: Array) -> tuple[Array, float, float]:
    """The slope, the weight on cost, and the depth of the deepest cut below some known points."""
    size, count = points.shape[1] - 1, len(points)
    rows = np.column_stack([points[:, :size], -points[:, :size], points[:, size], -np.ones(count)])
    A = sp.csr_array(np.vstack([rows, np.append(-np.ones(2 * size + 1), 0)]))
    c, lb = -np.eye(2 * size + 2)[-1], np.append(np.zeros(2 * size), [_LEAST_WEIGHT, -np.inf])
    b, sense = np.append(np.zeros(count), -1), np.ones(count + 1, np.int8)
    program = Program(c, A, b, sense, lb, np.full(len(c), np.inf), np.zeros(len(c), bool))
    if (x := solve_with_retries(node.backend(program), Limits()).x) is None:
        return np.zeros(size), 1.0, 0.0
    return x[:size] - x[size:-2], x[-2], x[-1]
