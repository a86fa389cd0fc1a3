"""ReLU Lagrangian cuts (Deng and Xie, 2024), on the public protocol alone."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.cuts.benders import Benders
from nda.cuts.duals import LevelBundle
from nda.cuts.protocol import Answer, Cut, DualMethod, KinkedCut, Subproblem
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class ReLU:
    """`R`: exact at any bounded trial state, with one slope above it and another below it."""

    method: DualMethod = field(default_factory=LevelBundle)
    name = "R"

    def cut(self, node: Subproblem, state: Array) -> list[Cut | KinkedCut] | None:
        """The Lagrangian cut in the space of the state's moves up and down, after Benders' own."""
        tangent, width = Benders().cut(node, state), node.domain.ub - node.domain.lb
        if tangent is None or not (node.has_integers and np.isfinite(width).all()):
            return None
        if not math.isfinite(ceiling := node.solve(state).value):
            return None
        start = Cut(tangent.nu + float(tangent.pi @ state), np.append(tangent.pi, -tangent.pi))
        moves: Any = _Moves(node, state)
        height, slopes = self.method.maximize(moves, np.zeros(2 * len(state)), start, ceiling)
        pi, bend = _kinked(slopes)
        return [tangent, KinkedCut(height - float(pi @ state), pi, bend)]


def _kinked(slopes: Array) -> tuple[Array, Array]:
    up, down = np.split(slopes, 2)
    return (up - down) / 2, (up + down) / 2


class _Moves:
    """What a dual method needs of a subproblem, with the moves from a trial state as its state."""

    def __init__(self, node: Subproblem, trial: Array) -> None:
        self._node, self._trial = node, trial
        self.backend, self.gap, self.slack = node.backend, node.gap, node.slack

    def solve_priced(self, slopes: Array) -> Answer:
        pi, bend = _kinked(slopes)
        bound, value, state = self._node.solve_kinked(pi, bend)
        shift = float(pi @ self._trial)
        moves = (
            None if state is None else np.append(state - self._trial, self._trial - state).clip(0)
        )
        return Answer(bound + shift, value + shift, moves)
