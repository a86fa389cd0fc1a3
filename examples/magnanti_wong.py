"""Magnanti-Wong cuts: of all Benders cuts at a trial state, one that is highest at a core point.

A small step toward the core point picks such duals in one solve (Sherali and Lunday, 2013).
"""

import numpy as np

import nda
from nda.models.textbook import air_conditioners


class MagnantiWong:
    """Its core point is the middle of the states' range, so those must be bounded."""

    name = "MW"

    def cut(self, node: nda.Subproblem, state):
        stage, core = node.stage, (node.domain.lb + node.domain.ub) / 2
        if not np.isfinite(core).all() or np.isin(stage.state_in, stage.state_out).any():
            return None  # the Benders cut; a state that is handed straight on is in cuts too
        near = state + 1e-4 * (core - state)
        reduced_costs = stage.c - node.row_duals(near) @ stage.A
        slope = reduced_costs[stage.state_in]
        # The intercept comes from a solve, so the cut holds whatever the slope is.
        return nda.Cut(node.solve_priced(slope, relax=True).bound, slope)


if __name__ == "__main__":
    print(nda.solve(air_conditioners(), cuts=MagnantiWong()).objective)
