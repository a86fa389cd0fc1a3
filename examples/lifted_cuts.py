"""A new cut family: the Benders cut, lifted to be exact at a binary trial state."""

import nda
from nda.models.textbook import air_conditioners


class LiftedBenders:
    """Adds the integrality gap at the trial state, and takes it off again one flip away."""

    name = "lifted"
    exact_at = "binary"

    def cut(self, node: nda.Subproblem, state):
        tangent = nda.Benders().cut(node, state)
        distance = node.domain.distance_from(state)
        if tangent is None or distance is None:
            return tangent
        # A bound, never a solution's value: the cut then holds at any gap.
        lift = max(node.solve(state).bound - tangent.nu - tangent.pi @ state, 0.0)
        return nda.Cut(tangent.nu + lift * (1 - distance.nu), tangent.pi - lift * distance.pi)


if __name__ == "__main__":
    print(nda.solve(air_conditioners(), cuts=LiftedBenders()).objective)
