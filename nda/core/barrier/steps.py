"""Mehrotra's predictor and corrector (1992), with Gondzio's further correctors (1996).

minimise c @ x  where  A @ x == b,  G @ x - s == h,  s >= 0
its dual:              A.T @ y + G.T @ z == c,       z >= 0
"""

from typing import NamedTuple

import numpy as np

from nda.core.barrier import vectors
from nda.core.barrier.newton import NewtonSystem
from nda.core.barrier.ordering import Layout
from nda.core.barrier.structure import Form
from nda.core.barrier.vectors import Matrix, Team
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array

_STEP_SHARE = 0.9  # of the way to the boundary
_MOST_CENTRING = 0.3  # of the mean product; aiming higher lengthens no step
_CORRECTORS, _REFINEMENTS = 3, 3
_WEIGHTS = 0.2, 0.6, 1.0, 1.4, 1.8  # that a corrector may have
_AMBITION, _LEAST_GAIN = 0.25, 0.05  # in the step's length, that a corrector aims at and must reach
_BAND = 0.1, 10.0  # times the centre, within which a product needs no correction
_ACCURACY, _NO_RESIDUAL = (
    0.05,
    1e-11,
)  # share of the residuals that a step may leave, and of a value
_FIRST_SLACK, _FIRST_MULTIPLIER = 100.0, 1.0  # at least, in typical values and costs


class Point(NamedTuple):
    """The variables, or a step in them."""

    x: Array
    s: Array
    y: Array
    z: Array


class Residuals(NamedTuple):
    """What is missing in the rows, in the bounds, and in the dual's rows."""

    rows: Array
    bounds: Array
    costs: Array


class Direction(NamedTuple):
    """A step, and how much of it the primal and the dual variables can take."""

    step: Point
    primal: float
    dual: float


class Path:
    """Follows the central path of a form that is in the order of its layout."""

    def __init__(self, form: Form, layout: Layout, team: Team, cluster: Dispatcher | None) -> None:
        G, self.h, self.bound_rows = form.inequalities()
        self.c, self.b, self._team = form.c, form.b, team
        self._no_rows = np.zeros(len(form.b))
        self.A, self.At, self.G, self.Gt = (Matrix(M, team) for M in (form.A, form.A.T, G, G.T))
        self.system = NewtonSystem(form, layout, self.bound_rows, team, cluster)

    def iterate(self, point: Point, residuals: Residuals, *, centring: float = 0.0) -> Point:
        """One iteration. A `centring` of 1 keeps the gap, and seeks only feasibility."""
        (_, s, _, z), team = point, self._team
        products = max(float(s @ z), 1e-300)
        self.system.factorise(s, z)

        # The predictor aims at products of 0, and its success says how far to go.
        best = self._predictor(point, residuals)
        (_, ds, _, dz), primal, dual = best
        reached = sum(team.split(vectors.products_after, s, z, ds, dz, primal, dual))
        centre = (
            (centring or min((reached / products) ** 2, _MOST_CENTRING)) * products / max(len(s), 1)
        )
        # The corrector aims at that centre, and makes up for the predictor's second-order error.
        target = team.make(vectors.second_order, s, ds, dz, centre)
        best = self._mixed(point, best, self._corrector(point, target), _WEIGHTS)

        # Further correctors move the products that block a longer step towards the centre.
        for _ in range(_CORRECTORS):
            (_, ds, _, dz), primal, dual = best
            if min(primal, dual) > 0.9:
                break
            longer = tuple(min(1.5 * length + _AMBITION, 1.0) for length in (primal, dual))
            target = team.make(
                vectors.towards_band, s, z, ds, dz, longer, *(centre * end for end in _BAND)
            )
            best = self._mixed(point, best, self._corrector(point, target), (0.0, *_WEIGHTS))
            if best.primal + best.dual < (1 + _LEAST_GAIN) * (primal + dual):
                break

        best = self._refined(point, residuals, best)
        lengths = [_STEP_SHARE * length for length in (best.primal,) * 2 + (best.dual,) * 2]
        return Point(*(team.make(vectors.moved, *each) for each in zip(point, lengths, best.step)))

    def residuals(self, point: Point) -> Residuals:
        """Those of a point."""
        x, s, y, z = point
        bounds = self.G.times(x, -1.0, self._team.make(vectors.moved, self.h, 1.0, s))
        costs = self.Gt.times(z, -1.0, self.At.times(y, -1.0, self.c))
        return Residuals(self.A.times(x, -1.0, self.b), bounds, costs)

    def _predictor(self, point: Point, residuals: Residuals) -> Direction:
        """Newton's step that removes the residuals, and all of each product `s * z`."""
        scaled = self._team.make(vectors.newton_target, point.s, point.z, residuals.bounds)
        dx, dy = self.system.solve(
            self.Gt.times(scaled, 1.0, residuals.costs, -1.0), residuals.rows
        )
        ds = self.G.times(dx, 1.0, residuals.bounds, -1.0)
        step = Point(
            dx, ds, dy, self._team.make(vectors.multiplier_step, point.s, point.z, ds, ds, 0.0, 1.0)
        )
        return self._mixed(point, Direction(step, 0.0, 0.0), step, (0.0,))

    def _corrector(self, point: Point, target: Array) -> Point:
        """Newton's step that changes the products by `s * target`, and no residual."""
        dx, dy = self.system.solve(self.Gt.times(target), self._no_rows)
        ds = self.G.times(dx)
        return Point(
            dx,
            ds,
            dy,
            self._team.make(vectors.multiplier_step, point.s, point.z, ds, target, 1.0, 0.0),
        )

    def _mixed(
        self, point: Point, known: Direction, more: Point, weights: tuple[float, ...]
    ) -> Direction:
        """Add the share of a corrector that allows the longest step (Colombo and Gondzio, 2008)."""
        step, lengths, team = list(known.step), [], self._team
        for free, positive in ((0, 1), (2, 3)):  # the primal variables, and then the dual
            given = point[positive], step[positive], more[positive], weights
            shares = np.max(team.split(vectors.shares_taken, *given), axis=0).clip(_STEP_SHARE)
            chosen = len(weights) - 1 - int(shares[::-1].argmin())
            lengths.append(1 / float(shares[chosen]))
            for k in (free, positive) if weights[chosen] else ():
                team.split(vectors.moved, step[k], step[k], weights[chosen], more[k])
        return Direction(Point(*step), *lengths)

    def _refined(self, point: Point, residuals: Residuals, found: Direction) -> Direction:
        """Remove what rounding and the regularisation have left of the residuals."""
        sizes = np.array([np.linalg.norm(each) for each in (residuals.rows, residuals.costs)])
        allowed, earlier = _ACCURACY * sizes + _NO_RESIDUAL * np.sqrt(len(self.c)), np.inf
        for _ in range(_REFINEMENTS):
            dx, _, dy, dz = found.step
            rows = self.A.times(dx, -1.0, residuals.rows)
            costs = self.Gt.times(dz, 1.0, self.At.times(dy, 1.0, residuals.costs, -1.0))
            error = (np.array([np.linalg.norm(rows), np.linalg.norm(costs)]) / allowed).max()
            if not 1 < error < earlier / 2:
                break
            (dx, dy), earlier = self.system.solve(costs, rows), error
            ds = self.G.times(dx)
            dz = self._team.make(vectors.multiplier_step, point.s, point.z, ds, ds, 0.0, 0.0)
            found = self._mixed(point, found, Point(dx, ds, dy, dz), (1.0,))
        return found

    def start(self) -> Point:
        """The least slacks and multipliers that meet the rows, moved well inside."""
        ones = np.ones(len(self.h))
        self.system.factorise(ones, ones)
        x = self.system.solve(self.Gt.times(self.h), self.b)[0]
        u, y = self.system.solve(-self.c, 0 * self.b)
        s, z = self.G.times(x, 1.0, self.h, -1.0), self.G.times(u, -1.0)
        return Point(x, np.maximum(s, _FIRST_SLACK), y, np.maximum(z, _FIRST_MULTIPLIER))
