"""In-out stabilisation of the first stage (Ben-Ameur and Neto)."""

import math

from nda.core.subproblem import Answers


class InOut:
    """Mixes the first stage's LP solution with the best decision so far.

    The stage is convex, so the mix is feasible and costs the mix of the costs.
    """

    def __init__(self) -> None:
        self.moved = False  # whether the last trial differed from the LP's own solution
        self._share, self._skip = 0.5, False
        self._best: Answers | None = None
        self._best_value = math.inf
        self._last: Answers | None = None

    def adjust(self, answers: Answers) -> Answers:
        """The first-stage decision to try."""
        best = self._best
        self.moved = best is not None and not self._skip and math.isfinite(answers.cost[0])
        if best is not None and self.moved:
            cost, state, x = (
                self._share * getattr(answers, name) + (1 - self._share) * getattr(best, name)
                for name in ("cost", "state", "x")
            )
            answers = Answers(answers.bound, answers.value, cost, state, answers.slope, x)
        self._last = answers
        return answers

    def learn(self, value: float, bound_rose: bool) -> None:
        """Take in what the trial cost. If its cuts missed the LP's solution, try that one next."""
        if improved := -math.inf < value < self._best_value:
            self._best, self._best_value = self._last, value
        if self.moved:
            self._share = min(self._share * 1.5, 0.8) if improved else max(self._share * 0.8, 0.1)
        self._skip = self.moved and not bound_rose
