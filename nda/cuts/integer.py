"""Integer optimality cuts (Laporte and Louveaux)."""

import math
from dataclasses import dataclass

import numpy as np

from nda.cuts.protocol import Cut, Subproblem
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class IntegerOptimality:
    """`I`: exact at a binary trial state, and down to a derived floor at every other."""

    name = "I"
    exact_at = "binary"

    def cut(self, node: Subproblem, state: Array) -> Cut | None:
        """The cut at `state`, or None if the state is not binary."""
        distance = node.domain.distance_from(state)
        if distance is None:
            return None
        floor = node.solve_priced(np.zeros(len(state)), relax=True).bound
        value = node.solve(state).bound
        if not math.isfinite(value - floor):
            return None
        drop = max(value - floor, 0.0)
        return Cut(value - drop * distance.nu, -drop * distance.pi)
