"""Methods for the Lagrangian dual. Both start from the Benders slope, so neither is below `SB`."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.cuts.protocol import Cut, Subproblem
from nda.solvers import solve_with_retries
from nda.solvers.protocol import Array, Limits, Program, SolverModel


def _is_far(states: Array) -> Array:
    """Whether a state has run to a bound that stands for none, so that the dual is as good as -inf."""
    return abs(states).max(axis=-1, initial=0.0) >= tolerances.FAR


class _Ascent:
    """Evaluates the dual function, and keeps the best cut seen."""

    def __init__(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> None:
        self.node, self.state, self.best = node, state, start
        self.height = start.nu + float(start.pi @ state)
        # The MIPs are solved to `gap`, so the dual cannot be resolved any finer.
        resolution = max(2 * node.gap, tolerances.NOISE_SHARE) * max(abs(ceiling), 1.0)
        self.tolerance = max(resolution, getattr(node, "slack", 0.0))

    def at(self, pi: Array) -> tuple[float, Array] | None:
        """An upper estimate of the dual at `pi` and a supergradient; None where it is -inf."""
        bound, value, chosen = self.node.solve_priced(pi)
        shift = float(pi @ self.state)
        if bound + shift > self.height:
            self.best, self.height = Cut(bound, pi), bound + shift
        if chosen is None or not math.isfinite(bound) or _is_far(chosen):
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
    """A level method whose master and 1-norm projection are LPs, so that any back end serves.

    It starts from the solutions that earlier duals met, and moves the multipliers no further than
    a level needs, which keeps the cuts flat.
    """

    max_iterations: int = 100

    def maximize(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> Cut:
        """The best cut within `max_iterations` MIP solves."""
        ascent = _Ascent(node, state, start, ceiling)
        if ceiling - ascent.height <= ascent.tolerance:
            return start
        known = getattr(node, "known_points", None)
        values, points = known() if known else (np.zeros(0), state[None][:0])
        values, points = values[~_is_far(points)], points[~_is_far(points)]
        bundle = _Bundle(node, np.append(ceiling, values), np.vstack([0 * state, state - points]))
        pi, trusted, level = None if len(values) else start.pi, True, -math.inf
        for _ in range(self.max_iterations):
            if pi is None:
                if (top := bundle.move(ascent.best.pi, None)) is None:
                    break
                # A step that met its level shows that the model is good, so aim for its very top.
                if (gap := (ceiling := min(ceiling, top[0])) - ascent.height) <= ascent.tolerance:
                    break
                level = ceiling - (
                    ascent.tolerance / 2 * (getattr(node, "slack", 0) > 0) if trusted else 0.3 * gap
                )
                if (step := bundle.move(ascent.best.pi, level)) is None:
                    break
                pi = ascent.best.pi + step[1]
            before = ascent.height
            if (found := ascent.at(pi)) is None:
                if np.allclose(pi, ascent.best.pi):
                    break
                pi = (pi + ascent.best.pi) / 2
                continue
            value, direction = found
            if ceiling - ascent.height <= ascent.tolerance:
                break
            is_new = bundle.add(value - direction @ pi, direction)
            if not is_new and ascent.height <= before + ascent.tolerance:
                break
            pi, trusted = None, value >= level - ascent.tolerance
        return ascent.best


class _Bundle:
    """The upper model `min(intercepts + slopes @ pi)` of a dual function, as an LP.

    Its columns are the move of `pi`, up and down, and then the model's value.
    """

    def __init__(self, node: Subproblem, intercepts: Array, slopes: Array) -> None:
        self._backend, self._intercepts, self._slopes = node.backend, intercepts, slopes
        self._model: SolverModel | None = None

    def add(self, intercept: float, slope: Array) -> bool:
        """Add a plane, unless the model has it."""
        same = (self._slopes == slope).all(axis=1)
        if (self._intercepts[same] <= intercept + tolerances.NOISE_SHARE * abs(intercept)).any():
            return False
        self._intercepts = np.append(self._intercepts, intercept)
        self._slopes = np.vstack([self._slopes, slope])
        if self._model is not None:
            self._model.add_rows(self._rows(slope[None]), np.zeros(1))
        return True

    def _rows(self, slopes: Array) -> sp.csr_array:
        return sp.csr_array(np.column_stack([slopes, -slopes, -np.ones(len(slopes))]))

    def move(self, centre: Array, level: float | None) -> tuple[float, Array] | None:
        """The model's top, or the shortest move from the centre to a level."""
        (count, size), b = self._slopes.shape, -self._intercepts - self._slopes @ centre
        columns = np.arange(2 * size + 1, dtype=np.int32)
        c = np.append(np.full(2 * size, float(level is not None)), -float(level is None))
        lb, ub = np.append(np.zeros(2 * size), -np.inf if level is None else level), c * 0 + np.inf
        if self._model is None:
            sense, integer = np.ones(count, np.int8), np.zeros(len(c), bool)
            self._model = self._backend(
                Program(c, self._rows(self._slopes), b, sense, lb, ub, integer)
            )
        else:
            self._model.set_costs(columns, c)
            self._model.set_bounds(columns[-1:], lb[-1:], ub[-1:])
            self._model.set_rhs(np.arange(count, dtype=np.int32), b)
        x = solve_with_retries(self._model, Limits()).x
        return None if x is None else (float(x[-1]), x[:size] - x[size:-1])
