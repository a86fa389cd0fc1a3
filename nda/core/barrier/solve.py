"""The barrier on one LP: its iterates, and the bounds and plans that they prove."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support.memory import require_memory
from nda.core.barrier.ordering import layout_of
from nda.core.barrier.projection import projected, vanishing
from nda.core.barrier.proof import Proof
from nda.core.barrier.steps import Path, Point
from nda.core.barrier.structure import Reduced
from nda.core.barrier.vectors import Team
from nda.executors.dispatch import Dispatcher
from nda.solvers.checks.rescue import near_bounds
from nda.solvers.protocol import Array, Program

_VECTORS = 22  # as long as the bounds, that an iteration holds
_PATIENCE, _LEAST_PROGRESS = 25, 0.5  # iterations in which the worst error must fall to a share
_RUNAWAY = 1e6  # times its least, at which the mean product shows that there is no optimum
_SETTLED = 1e-14  # relative gap at which more iterations only add rounding


class InteriorPoint:
    """The state of a solve. `bound` is proven by `duals`; the point's `value` is an estimate."""

    def __init__(self, program: Program, team: Team, cluster: Dispatcher | None = None) -> None:
        # A far bound would pull the central path to itself. Plans are still checked against it.
        lb, ub = near_bounds(program.lb, program.ub)
        self.program, self._reduced = program, Reduced(replace(program, lb=lb, ub=ub))
        team.heed()
        layout = layout_of(self._reduced.form, cluster.width() if cluster else team.size)
        self._form = self._reduced.form = self._reduced.form.reordered(layout.rows, layout.columns)
        self._places = np.argsort(layout.columns), np.argsort(layout.rows)
        team.heed()
        self._path = Path(self._form, layout, team, cluster)
        require_memory(self._path.system.memory() + 8 * _VECTORS * len(self._path.h), "The barrier")
        self.proof = Proof(program)
        self.bound, self.duals = self.proof.least_cost(), np.zeros(len(program.b))
        self.ceiling = math.inf  # the cost up to which the duals' bound holds
        self._unit = self._reduced.value_unit * self._reduced.cost_unit
        self._errors: list[float] = []
        self._least_product = math.inf
        self._constant = self._x_of(0 * self._form.c) @ program.c
        self._move_to(self._path.start())
        self._marks = [self._point] * 2  # two earlier points, a tenfold fall of the products apart

    def _x_of(self, x: Array) -> Array:
        return self._reduced.point(x[self._places[0]])

    def _move_to(self, point: Point) -> None:
        form, path = self._form, self._path
        self._point, self._residuals = point, path.residuals(point)
        self.value = self._constant + self._unit * float(form.c @ point.x)
        self._dual_value = self._constant + self._unit * float(form.b @ point.y + path.h @ point.z)
        rows, bounds, costs = (
            max(v.max(initial=0.0), -v.min(initial=0.0)) for v in self._residuals
        )
        self.infeasibility = max(rows, bounds)
        self._product = float(point.s @ point.z)
        self._least_product = min(self._least_product, self._product)
        self._errors.append(
            math.log(
                max(self.infeasibility, 1e-12) * max(costs, 1e-12) * max(self._product, 1e-200)
            )
        )

    @property
    def distance(self) -> float:
        """An estimate of how far the point's value is from the optimum."""
        return max(abs(self.value - self._dual_value), self._unit * self._product)

    @property
    def is_stuck(self) -> bool:
        """Whether more iterations would gain nothing, as when there is no optimum."""
        errors, size = self._errors, abs(self.value - self._constant)
        is_slow = len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(
            errors[:-_PATIENCE]
        ) + math.log(_LEAST_PROGRESS)
        runs_away = not self._product <= _RUNAWAY * max(self._least_product, 1.0) or math.isnan(
            errors[-1]
        )
        has_settled = (
            self._unit * self._product <= _SETTLED * max(size, self._unit) and len(errors) > 3
        )
        return is_slow or runs_away or has_settled

    def iterate(self, *, for_a_plan: bool = False) -> None:
        """Do one iteration. One that is `for_a_plan` seeks feasibility alone."""
        with np.errstate(all="ignore"):  # a run without an optimum overflows, and is then stuck
            self._move_to(
                self._path.iterate(self._point, self._residuals, centring=1.0 * for_a_plan)
            )
        if self._product < self._marks[1].s @ self._marks[1].z / 10:
            self._marks = [self._marks[1], self._point]

    def estimate(self) -> tuple[Array, Array]:
        """The present point and multipliers, unchecked."""
        return self._x_of(self._point.x), self._reduced.duals(self._point.y[self._places[1]])

    def prove(self) -> float:
        """Check the present multipliers, and return the best bound so far."""
        with np.errstate(all="ignore"):
            x, y = self.estimate()
            if (bound := self.proof.bound(x, y)) > self.bound:
                self.bound, self.duals, self.ceiling = bound, y, self.proof.cutoff
        return self.bound

    def plan(self, *, clean: bool = False) -> Array | None:
        """A checked plan near the point, if one is found. In a `clean` one, what does not pay is 0."""
        given = self._form, self._path, self._point
        with np.errstate(all="ignore"):
            pinned = vanishing(*given, self._marks[0]) if clean else np.zeros(0, int)
            return self.proof.plan(self._x_of(projected(*given, pinned)))

    def snapshot(self) -> dict[str, Any]:
        """The point, in an order that does not depend on the number of segments."""
        (x, s, y, z), bounds = self._point, self._bound_order()
        return {"x": x[self._places[0]], "y": y[self._places[1]], "s": s[bounds], "z": z[bounds]}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from a snapshot. Any point with positive `s` and `z` is a valid start."""
        point, bounds = Point(*map(np.empty_like, self._point)), self._bound_order()
        if all(saved[name].shape == vector.shape for name, vector in point._asdict().items()):
            point.x[self._places[0]], point.y[self._places[1]] = saved["x"], saved["y"]
            point.s[bounds], point.z[bounds] = saved["s"], saved["z"]
            if (point.s > 0).all() and (point.z > 0).all():
                self._errors, self._marks = [], [point] * 2
                self._move_to(point)

    def _bound_order(self) -> Array:
        rows = self._path.bound_rows[self._places[0]].ravel()
        return rows[rows >= 0]
