"""A trust region on the first stage's state (Linderoth and Wright)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.nested.control import Hook, Step
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.solvers.protocol import Array

_FIRST_RADIUS = 0.05  # share of the centre's largest entry


class Stabilizer(Hook):
    """Holds the first stage of each full pass to a trust region, which starts anew with a phase."""

    def __init__(self, run: Training) -> None:
        super().__init__(run)
        self.region, self._phase, self._bound = TrustRegion(), "", -math.inf

    def suits(self, relax: str) -> bool:
        """Whether there is one first decision, and passes have values that can be compared."""
        graph, [first, *others] = self.run.graph, self.run.graph.levels[0]
        single = not others and len(first.outcomes) == 1 and bool(first.edges)
        return single and graph.binary is None and (relax == "all" or not graph.is_integer)

    def before_iteration(self, step: Step) -> Step:
        if self._phase not in ("", step.phase):
            self.region = TrustRegion()
        self._phase, self._bound, box = step.phase, self.run.bounds.bound, self.region.box()
        if box is None or not self.suits(step.request.relax):
            return step
        return replace(step, boxes={self.run.graph.levels[0][0].name: box})

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        if record.tree is not None and self.suits(step.request.relax):
            [visit] = next(iter(record.tree.visits.values())).values()
            promised = float(visit.answers.value[0]) if visit.answers.decided[0] else math.inf
            self.region.learn(visit.answers.state[0], promised, record.tree.value, self._bound)
            record.confined = self.region.was_confined
            if record.confined and not record.cuts:
                self.region.release()

    def snapshot(self) -> dict[str, Any]:
        return {"region": dict(vars(self.region))}

    def restore(self, saved: Mapping[str, Any]) -> None:
        if saved["phase"] is not None:
            self._phase = saved["phase"]
            if region := saved.get("region"):
                numbers = {
                    n: saved_number(region, n)
                    for n in region.keys() & {"value", "scale", "radius", "misses"}
                }
                centre = None if region["centre"] is None else region["centre"].ravel()
                vars(self.region).update(region | numbers | {"centre": centre})


class TrustRegion:
    """Keeps trial states in a box around the best so far. Bounds never come from inside the box.

    `centre` may start as a guess, which is then the first trial; `scale` sizes the first box.
    """

    def __init__(self, centre: Array | None = None, scale: float = 1.0) -> None:
        self.centre, self.value, self.scale = centre, math.inf, scale
        self.radius, self.misses, self.released = 0.0, 0, False
        self.was_confined = False  # whether the last trial had a box

    def box(self) -> tuple[Array, Array] | None:
        """Where the next trial may lie; None for anywhere."""
        if self.centre is None or self.released:
            return None
        return self.centre - self.radius, self.centre + self.radius

    def learn(self, state: Array, promised: float, value: float, bound: float) -> None:
        """Take in a trial: the cost that the cuts promised, and its real cost."""
        self.was_confined, self.released = self.box() is not None, False
        expected, gained = self.value - promised, self.value - value
        if self.value == math.inf:
            self.centre = state if math.isfinite(value) else None
            self.value = value if math.isfinite(value) else math.inf
            self.radius = self._first_radius()
        elif expected <= 0 or (bound > -math.inf and expected <= 0.002 * (self.value - bound)):
            self.radius *= 3  # little is left within the box, next to the gap
        elif gained > 0.5 * expected:
            self.radius *= 2
        elif gained < 0 and value < math.inf and self.was_confined:  # a free miss is not the box's
            self.misses += 1
            if (overshoot := -gained / expected) > (1 if self.misses >= 3 else 3):
                self.radius, self.misses = self.radius / min(overshoot, 4), 0
        if math.isfinite(value) and 0 < gained < math.inf:
            self.centre, self.value, self.misses = state, value, 0

    def release(self) -> None:
        """Drop the box for one trial, since the last one inside it brought no cut."""
        self.released = True

    def _first_radius(self) -> float:
        size = 0.0 if self.centre is None else float(np.abs(self.centre).max(initial=0))
        return self.scale * _FIRST_RADIUS * (size or 1 / _FIRST_RADIUS)
