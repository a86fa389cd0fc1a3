"""Benders cuts."""

from dataclasses import dataclass

from nda.cuts.protocol import Cut, Subproblem
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Benders:
    """`B`: the tangent of the LP relaxation, whose slope is the dual of `z = state`."""

    name = "B"
    needs = ("tangent",)

    def cut(self, node: Subproblem, state: Array) -> Cut | None:
        """The tangent at `state`."""
        bound, _, slope = node.solve(state, relax=True)
        return None if slope is None else Cut(bound - float(slope @ state), slope)
