"""Strengthened Benders cuts."""

from dataclasses import dataclass

from nda.cuts.benders import Benders
from nda.cuts.protocol import Cut, Subproblem
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class StrengthenedBenders:
    """`SB`: the Benders slope, with the intercept lifted by one MIP."""

    name = "SB"

    def cut(self, node: Subproblem, state: Array) -> Cut | None:
        """The Benders cut at `state`, moved up as far as the MIP's proven bound allows."""
        tangent = Benders().cut(node, state)
        if tangent is None or not node.has_integers:
            return tangent
        return Cut(max(tangent.nu, node.solve_priced(tangent.pi).bound), tangent.pi)
