"""Schedules: which family each iteration uses."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nda.cuts.benders import Benders
from nda.cuts.cells import CellCuts
from nda.cuts.consensus import DualDecomposition
from nda.cuts.integer import IntegerOptimality
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.normalised import NormalisedLagrangian
from nda.cuts.protocol import CutFamily, Record, Round
from nda.cuts.relu import ReLU
from nda.cuts.strengthened import StrengthenedBenders
from nda.errors import InputError, check_list, check_type

FAMILIES: dict[str, CutFamily] = {
    family.name: family
    for family in (
        Benders(),
        StrengthenedBenders(),
        IntegerOptimality(),
        Lagrangian(),
        CellCuts(),
        DualDecomposition(),
        ReLU(),
        NormalisedLagrangian(),
    )
}
_ORDERS = ("I", "SB", "L"), ("SB", "L", "I"), ("L", "I", "SB")
_MOST_RELAXED = (
    250  # rounds in a row, after which a plan is costed though Benders cuts still separate
)


@dataclass(frozen=True)
class Pattern:
    """Families in turn, repeating until a whole turn has stalled. Text such as "3SB" stands for families."""

    families: Sequence[Any]
    relaxed: bool = False

    def __post_init__(self) -> None:
        given = [self.families] if isinstance(self.families, str) else self.families
        check_list("families", given)
        parts = [Pattern.parse(own).families if isinstance(own, str) else [own] for own in given]
        families = [family for part in parts for family in part]
        if not families or not all(
            hasattr(own, "cut") and hasattr(own, "name") for own in families
        ):
            raise InputError(
                f"families must list cut families or their letters, not {self.families!r}"
            )
        object.__setattr__(self, "families", families)

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        """Read a pattern such as "3SB+I"."""
        check_type("text", text, str, "a pattern such as '3SB+I'")
        families = []
        for term in text.upper().replace(" ", "").split("+"):
            match = re.fullmatch(r"([1-9]\d{0,3})?(B|SB|I|L|C|D|R|N)", term)
            if match is None:
                raise InputError(
                    f"cuts: cannot read {text!r}; use 'auto', or B, SB, I, L, C, D, R and N "
                    "joined as in '3SB+I'"
                )
            families += [FAMILIES[match[2]]] * int(match[1] or 1)
        return cls(families)

    def next_round(self, history: Sequence[Record]) -> Round | None:
        """The next family in the written order."""
        turn = history[-len(self.families) :]
        if len(turn) == len(self.families) and all(record.stalled for record in turn):
            return None
        family = self.families[len(history) % len(self.families)]
        return Round(family, "all" if self.relaxed else "none")


@dataclass(frozen=True)
class Escalation:
    """`auto`: Benders cuts while they separate, and a costlier family only when they do not.

    Benders rounds solve the last stage as LPs (Angulo, Ahmed and Dey). `I` comes next, since it
    reuses the MIPs that cost the plan; it always separates but can be very weak, so `SB` and then
    `L` go ahead of it when the gap closes slowly.
    """

    def next_round(self, history: Sequence[Record]) -> Round | None:
        """The cheapest family that has not stalled since the last progress."""
        tried = {r.family for r in itertools.takewhile(lambda r: r.stalled, reversed(history))}
        recent = itertools.takewhile(lambda r: r.relax != "none", reversed(history))
        if (cheapest := Benders()).name not in tried:
            return Round(cheapest, "none" if len(list(recent)) >= _MOST_RELAXED else "leaves")
        order = _ORDERS[_level([r.gap for r in history if r.relax == "none" and not r.stalled])]
        return next((Round(FAMILIES[name]) for name in order if name not in tried), None)


def _level(gaps: list[float]) -> int:
    """How often two exact rounds in a row have left more than 70% of the gap."""
    level = since = 0
    for k, gap in enumerate(gaps):
        if k - since >= 2 and gap > 0.7 * gaps[k - 2]:
            level, since = level + 1, k
    return min(level, len(_ORDERS) - 1)
