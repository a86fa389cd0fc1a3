"""A trust region on the first stage's state (Linderoth and Wright)."""

import math

import numpy as np

from nda.solvers.protocol import Array

_FIRST_RADIUS = 0.05  # share of the centre's largest entry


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
