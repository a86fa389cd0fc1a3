"""Solve a few outcomes, and bound the rest by earlier duals (de Matos, Philpott and Finardi, 2015).

Where only right-hand sides are random, a node's dual solution is feasible for every outcome and
state, and stays so as cuts are added. So it bounds them all, and the cut stays valid.
"""

import numpy as np

from nda.core.nested.node.spec import Spec
from nda.core.nested.node.speedups.rhs_outcomes import RhsOutcomes
from nda.solvers.protocol import Array

_MOST_DUALS = 600  # kept by a node; the one that has gone unused the longest makes room
_GOLDEN = (5**0.5 - 1) / 2  # a step that spreads the solved outcomes evenly, and never repeats


class DualPool:
    """A node's past duals. Each is a plane over the right-hand side and the incoming state."""

    @staticmethod
    def suits(spec: Spec) -> bool:
        """Whether a node has several outcomes, which differ in right-hand sides alone."""
        if not (spec.speedups.dual_pool and spec.node.outcomes.count > 1):
            return False
        random = RhsOutcomes(spec.node)
        return not random.has_rest and len(random.rows) > 0

    def __init__(self, rows: int, states: int) -> None:
        self._rows, self._size, self._clock, self._turn = rows, 0, 0, 0.0
        self._planes = np.zeros((_MOST_DUALS, rows + states + 1))  # slopes, then the constant
        self._planes[0, -1] = -np.inf
        self._used = np.zeros(_MOST_DUALS)  # when each was last the best

    def add(self, bound: Array, slope: Array, duals: Array, rhs: Array, states: Array) -> None:
        """Keep the duals of some solves, each with the right-hand side and state that it had."""
        count, last = min(len(bound), _MOST_DUALS // 4), slice(-(_MOST_DUALS // 4), None)
        slopes = np.concatenate([duals[last], slope[last]], axis=1)
        at = np.concatenate([rhs[last], states[last]], axis=1)
        if self._size + count <= _MOST_DUALS:
            places, self._size = np.arange(self._size, self._size + count), self._size + count
        else:
            places, self._size = self._used.argpartition(count)[:count], _MOST_DUALS
        self._clock += 1
        self._planes[places, :-1], self._used[places] = slopes, self._clock
        self._planes[places, -1] = bound[last] - np.einsum("ij,ij->i", slopes, at)

    def worth_solving(self, rhs: Array, states: Array, state_of: Array, count: int) -> Array:
        """The positions of up to `count` outcomes at each state."""
        starts = state_of.searchsorted(np.arange(len(states) + 1))
        levels = (self._turn + _GOLDEN * np.arange(len(states) * count)) % 1
        self._turn = (levels[-1] + _GOLDEN) % 1
        sizes = starts[1:] - starts[:-1]
        return np.unique(starts[:-1].repeat(count) + (levels * sizes.repeat(count)).astype(int))

    def best(self, rhs: Array, states: Array, state_of: Array) -> tuple[Array, Array, Array]:
        """For each outcome the highest bound, and that dual's slope and its values on the rows."""
        size = max(self._size, 1)
        points = np.column_stack([rhs, states[state_of], np.ones(len(rhs))])
        # Single precision only picks the dual. Its bound is then computed in full.
        with np.errstate(all="ignore"):
            rough = points.astype(np.float32) @ self._planes[:size].T.astype(np.float32)
        best = rough.argmax(axis=1)
        self._used[best], planes = self._clock, self._planes[best]
        bounds = np.einsum("ij,ij->i", planes, points)
        return bounds, planes[:, self._rows : -1], planes[:, : self._rows]


def outcomes_to_solve(unsettledness: float) -> int | None:
    """How many outcomes to solve at a trial state; None for all.

    The number grows as the bound's recent rise falls toward that at which it counts as settled,
    which is 1 here. So a run stops only where full backward passes would.
    """
    return None if unsettledness <= 2 else 4 if unsettledness <= 10 else 1
