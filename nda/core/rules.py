"""Rules for ending a run: the caller's own, and the one by which methods give up."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from nda.core.progress import Iteration


class StoppingRule(Protocol):
    """Ends a run early, with the status `stopped`."""

    def __call__(self, history: Sequence[Iteration], /) -> bool:
        """Whether to stop after the last iteration."""


@dataclass(frozen=True)
class BoundStall:
    """Stop when neither bound has moved by a relative `tolerance` in so many iterations."""

    iterations: int = 20
    tolerance: float = 1e-6

    def __call__(self, history: Sequence[Iteration], /) -> bool:
        """Compare the last iteration with the one `iterations` before it."""
        if len(history) <= self.iterations:
            return False
        old, new = history[-1 - self.iterations], history[-1]
        names = "lower_bound", "upper_bound", "sample_bound"
        pairs = ((getattr(old, name) or 0, getattr(new, name) or 0) for name in names)
        return all(math.isclose(*pair, rel_tol=self.tolerance) for pair in pairs)


@dataclass
class Patience:
    """Work pays while its last half has closed the share `worth` of the gap, or is below `least_work`.

    The caller chooses the measure of work. With one that is not the clock, a seeded run repeats.
    """

    worth: float = 0.0
    least_work: float = math.inf
    log: list[tuple[float, float, float]] = field(default_factory=list)

    def note(self, work: float, bound: float, value: float) -> None:
        """Take in the bound and the best plan's value after so much work in all."""
        self.log.append((work, bound, value))

    def pays(self) -> bool:
        """Whether to go on. Without a plan, a tenth of the bound's size stands in for the gap."""
        if not self.log or self.log[-1][0] - self.log[0][0] < self.least_work:
            return True
        work, bound, value = self.log[-1]
        halfway = bisect.bisect(self.log, ((self.log[0][0] + work) / 2,))
        _, earlier_bound, earlier_value = self.log[max(halfway - 1, 0)]
        if earlier_bound == -math.inf:
            return bound > earlier_bound
        if earlier_value == math.inf:
            return value < math.inf or bound - earlier_bound > self.worth * abs(bound) / 10
        return value - bound < (1 - self.worth) * (earlier_value - earlier_bound)
