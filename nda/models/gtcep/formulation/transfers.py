"""A network without candidates, as limits on linear functions of the buses' net injections."""

import numpy as np

from nda.models.gtcep.system import System

_NOISE = 1e-9  # a transfer factor that is only rounding


class Transfers:
    """`factors @ injections <= limits`, for the flows and angles that the existing circuits allow.

    `island` numbers each bus's connected part, whose injections must add up to 0.
    """

    def __init__(self, system: System) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        circuits, buses = system.existing[0, system.lines], np.eye(len(system.load_share))
        across = (buses[system.from_bus] - buses[system.to_bus])[(built := circuits > 0)]
        flows = (circuits * system.susceptance)[built, None] * across  # MW per radian
        self.island = connected_components(abs(across.T) @ abs(across), directed=False)[1]
        slack = np.unique(self.island, return_index=True)[1]
        slack[self.island[system.reference]] = system.reference
        free = np.ix_(*[np.setdiff1d(np.arange(len(buses)), slack)] * 2)
        angles = np.zeros(buses.shape)
        angles[free] = np.linalg.inv((across.T @ flows)[free])
        # Angles on another island may all shift, so there only their differences are limited.
        is_tied = self.island == self.island[system.reference]
        first, second = np.nonzero(np.triu(self.island[:, None] == self.island, 1) & ~is_tied)
        base, most = system.case.base_mva, np.radians(system.case.max_angle_degrees)
        factors = np.vstack(
            [flows @ angles, base * angles[is_tied], base * (angles[first] - angles[second]) / 2]
        )
        limits = np.full(len(factors), base * most)
        limits[: len(flows)] = (system.max_mw[system.lines][built] * circuits[built]).clip(_NOISE)
        factors[abs(factors) < _NOISE] = 0
        self.factors, self.limits = np.vstack([factors, -factors]), np.tile(limits, 2)
