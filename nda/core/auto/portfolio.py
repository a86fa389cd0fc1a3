"""`auto` on hard integer problems: take the kind of iteration that has raised the bound the fastest.

Work is counted in nominal seconds and not by the clock, so a seed still fixes the run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda.core.auto import tuning
from nda.core.rules import Patience
from nda.cuts.protocol import Round

_LEARNT = "rate", "cost", "tried_at", "is_spent", "has_cut"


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
    """Some choices, cheapest first. A full pass costs `fullness` times as much as a sampled one."""

    def __init__(self, choices: list[Choice], fullness: float, patience: Patience) -> None:
        self._choices, self._fullness, self.present = choices, fullness, choices[0]
        self._patience, self._log = patience, patience.log  # which has each choosing
        self._start = 0  # of the present trial, in the log

    def choose(self, work: float, bound: float, value: float, has_cut: bool) -> Choice | None:
        """The next iteration's choice; None if no full pass can make a cut."""
        self._patience.note(work, bound, value)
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
        """Whether work still closes the gap, or some choice is yet to be tried."""
        kind = self._choices[0].sampled
        is_early = any(choice.tried_at == 0 and choice.sampled == kind for choice in self._choices)
        return is_early or self._patience.pays()

    def snapshot(self) -> dict[str, Any]:
        """What the trials have shown, as plain values."""
        trials = [[getattr(choice, name) for name in _LEARNT] for choice in self._choices]
        present = self._choices.index(self.present)
        log = np.array(self._log).reshape(-1, 3)
        return {
            "trials": np.array(trials, float),
            "log": log,
            "present": present,
            "start": self._start,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from a snapshot, if it has the same choices."""
        if len(saved["trials"]) != len(self._choices):
            return
        for choice, trial in zip(self._choices, saved["trials"].tolist()):
            vars(choice).update(zip(_LEARNT, trial, strict=True))
        self._log[:] = map(tuple, saved["log"].reshape(-1, 3).tolist())
        self.present = self._choices[saved["present"]]
        self._start = range(len(self._log) or 1)[saved["start"]]
