"""Methods for the Lagrangian dual. Both start from the Benders slope, so neither is below `SB`."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda.cuts.protocol import Cut, Subproblem
from nda.solvers import solve_with_retries
from nda.solvers.protocol import Array, Limits, Program


class _Ascent:
    """Evaluates the dual function, and keeps the best cut seen."""

    def __init__(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> None:
        self.node, self.state, self.best = node, state, start
        self.height = start.nu + float(start.pi @ state)
        # The MIPs are solved to `gap`, so the dual cannot be resolved any finer.
        self.tolerance = max(2 * node.gap, 1e-10) * max(abs(ceiling), 1.0)

    def at(self, pi: Array) -> tuple[float, Array] | None:
        """An upper estimate of the dual at `pi` and a supergradient; None where it is -inf."""
        bound, value, chosen = self.node.solve_priced(pi)
        shift = float(pi @ self.state)
        if bound + shift > self.height:
            self.best, self.height = Cut(bound, pi), bound + shift
        if chosen is None or not math.isfinite(bound):
            return None
        return value + shift, self.state - chosen


@dataclass(frozen=True)
class Subgradient:
    """Polyak steps toward the MIP's value at the trial state, halved when they stop paying."""

    max_iterations: int = 300

    def maximize(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> Cut:
        """The best cut within `max_iterations` MIP solves."""
        ascent = _Ascent(node, state, start, ceiling)
        # Overshooting lands inside the set of optimal slopes, where exact steps only approach it.
        pi, factor, idle = start.pi, 1.5, 0
        for _ in range(self.max_iterations):
            if ceiling - ascent.height <= ascent.tolerance or factor < 1e-3:
                break
            before = ascent.height
            found = ascent.at(pi)
            idle = 0 if ascent.height > before else idle + 1
            if found is None or idle > 2 * len(state) + 5:
                pi, factor, idle = ascent.best.pi, factor / 2, 0
                continue
            value, direction = found
            if (length := float(direction @ direction)) < 1e-12:
                break
            pi = pi + factor * max(ceiling - value, ascent.tolerance) / length * direction
        return ascent.best


@dataclass(frozen=True)
class LevelBundle:
    """A level method whose master and 1-norm projection are LPs, so that any back end serves."""

    max_iterations: int = 100

    def maximize(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> Cut:
        """The best cut within `max_iterations` MIP solves."""
        ascent = _Ascent(node, state, start, ceiling)
        directions, intercepts = [np.zeros(len(state))], [ceiling]
        pi, level = start.pi, -math.inf
        for _ in range(self.max_iterations):
            if ceiling - ascent.height <= ascent.tolerance:
                break
            if (found := ascent.at(pi)) is None:
                if np.allclose(pi, ascent.best.pi):
                    break
                pi = (pi + ascent.best.pi) / 2
                continue
            value, direction = found
            directions.append(direction)
            intercepts.append(value - float(direction @ pi))
            slopes = np.array(directions)
            heights = intercepts + slopes @ ascent.best.pi
            if (top := _move(node, slopes, heights, None)) is None:
                break
            ceiling = min(ceiling, top[0])
            # A step that met its level shows that the model is good, so aim for its very top.
            trusted = value >= level - ascent.tolerance
            level = ceiling if trusted else ceiling - 0.3 * (ceiling - ascent.height)
            if (step := _move(node, slopes, heights, level)) is None:
                break
            last, pi = pi, ascent.best.pi + step[1]
            if np.array_equal(pi, last):
                break
        return ascent.best


def _move(
    node: Subproblem, slopes: Array, heights: Array, level: float | None
) -> tuple[float, Array] | None:
    """The top of the model `min(heights + slopes @ move)`, or the shortest move to a level."""
    count, size = slopes.shape
    floor = -np.inf if level is None else level
    program = Program(
        c=np.append(np.full(2 * size, float(level is not None)), -float(level is None)),
        A=sp.csr_array(np.column_stack([-slopes, slopes, np.ones(count)])),
        b=heights,
        sense=np.full(count, -1, np.int8),
        lb=np.append(np.zeros(2 * size), floor),
        ub=np.full(2 * size + 1, np.inf),
        integer=np.zeros(2 * size + 1, bool),
    )
    x = solve_with_retries(node.backend(program), Limits()).x
    return None if x is None else (float(x[-1]), x[:size] - x[size:-1])
