"""Lagrangian cuts (Zou, Ahmed and Sun)."""

import math
from dataclasses import dataclass, field

from nda.cuts.benders import Benders
from nda.cuts.duals import LevelBundle
from nda.cuts.protocol import Cut, DualMethod, Subproblem
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Lagrangian:
    """`L`: the highest linear cut at the trial state; exact if that state is binary."""

    method: DualMethod = field(default_factory=LevelBundle)
    name = "L"
    exact_at = "binary"

    @property
    def needs(self) -> tuple[str, ...]:
        """As in `CutFamily`. A dual method of the user's is never passed over."""
        return ("target", "envelope") if self.method == LevelBundle() else ("target",)

    def cut(self, node: Subproblem, state: Array) -> Cut | None:
        """Improve the Benders cut at `state` by the dual method."""
        tangent = Benders().cut(node, state)
        if tangent is None or not node.has_integers:
            return tangent
        ceiling = node.solve(state).value
        if not math.isfinite(ceiling):
            return tangent
        return self.method.maximize(node, state, tangent, ceiling)
