"""`auto` on hard integer problems: take the kind of iteration that has raised the bound the fastest.

Work is counted in nominal seconds and not by the clock, so a seed still fixes the run.
"""

import bisect
import math
from dataclasses import dataclass

from nda.core.auto import tuning
from nda.cuts.protocol import Round


@dataclass(eq=False)
class Choice:
    """A round, with full or sampled passes, and how its last trial went."""

    round: Round
    sampled: bool
    rate: float = math.inf  # the bound's rise per unit of work
    cost: float = 0.0  # of one iteration
    tried_at: float = 0.0
    is_spent: bool = False  # it made no cut, and nothing else has since
    has_cut: bool = False  # in its last iteration


class Portfolio:
    """Some choices, cheapest first. A full pass costs `fullness` times as much as a sampled one.

    It `pays` while half of its work closes the share `worth` of the gap, or is below `patience`.
    """

    def __init__(
        self, choices: list[Choice], fullness: float, worth: float = 0.0, patience: float = math.inf
    ) -> None:
        self._worth, self._patience = worth, patience
        self._choices, self._fullness, self.present = choices, fullness, choices[0]
        self._log: list[tuple[float, float, float]] = []  # work, bound and plan at each choosing
        self._start = 0  # of the present trial, in the log

    def choose(self, work: float, bound: float, value: float, has_cut: bool) -> Choice | None:
        """The next iteration's choice; None if no full pass can make a cut."""
        self._log.append((work, bound, value))
        present, (began, before, _) = self.present, self._log[self._start]
        if not (iterations := len(self._log) - 1 - self._start):
            return present
        for choice in self._choices if has_cut else ():
            choice.is_spent = False
        present.has_cut, present.is_spent = has_cut, not has_cut and not present.sampled
        short = present.sampled and iterations < tuning.SAMPLED_TRIAL
        if short or (has_cut and work - began < max(tuning.TRIAL_SHARE * work, tuning.LEAST_TRIAL)):
            return present
        rise = 0.0 if bound == before else bound - before
        present.rate, present.cost = rise / max(work - began, 1e-9), (work - began) / iterations
        present.tried_at, self._start = work, len(self._log) - 1
        full = [choice for choice in self._choices if not choice.sampled]
        if full and all(choice.is_spent for choice in full):
            return None
        if (
            has_cut and 0 < value - bound <= present.rate * work
        ):  # as much work again would close the gap
            return present
        usable = [c for c in self._choices if not c.is_spent and self._is_affordable(c, work)]
        rates = {c: math.inf if c.tried_at * tuning.STALE < work else c.rate for c in usable}
        best = max(rates, key=rates.__getitem__, default=None)
        if best is None or (best.rate <= 0 and best.tried_at * tuning.STALE >= work):
            # A bound often rests for a while. That is no cause for a costly full pass while paths cut.
            left = usable if any(c.sampled and c.has_cut for c in usable) else full or usable
            best = min((c for c in left if not c.is_spent), key=lambda c: c.tried_at)
        self.present = best
        return best

    def _is_affordable(self, choice: Choice, work: float) -> bool:
        """Full passes are tried only for the family that does best on sampled ones."""
        sampled = [c for c in self._choices if c.sampled]
        if choice.sampled or not sampled:
            return True
        twin = max(sampled, key=lambda c: c.rate)
        cheap = 0 < twin.cost * self._fullness <= tuning.AFFORDABLE * max(work, 1.0)
        return cheap and twin.round.family is choice.round.family

    def pays(self) -> bool:
        """Whether the last half of the work closed a share of the gap; True while it is too early.

        Without a plan, a tenth of the bound's size stands in for the gap.
        """
        kind, share, least_work = self._choices[0].sampled, self._worth, self._patience
        if not self._log or any(c.tried_at == 0 and c.sampled == kind for c in self._choices):
            return True
        first, (work, bound, value) = self._log[0][0], self._log[-1]
        _, earlier, worse = self._log[bisect.bisect(self._log, ((first + work) / 2,)) - 1]
        if work - first < least_work or earlier == -math.inf:
            return work - first < least_work or bound > earlier
        if worse == math.inf:
            return bound - earlier > share * abs(bound) / 10
        return value - bound < (1 - share) * (worse - earlier)
