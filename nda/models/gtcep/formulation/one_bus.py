"""Commitment on a single bus, with the network replaced by its nodal prices.

Most of what commitment costs comes from large units that must add up to the demand. The network
has little to do with that, so a small MIP without it recovers most, for all sets of lines at once.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda import Stage
from nda.models.builder import Array
from nda.models.gtcep.formulation.operation import Operation


def on_one_bus(stage: Stage, days: Sequence[Operation], prices: Array) -> Stage:
    """A stage with one balance for each period, in which all that is injected earns its bus's price.

    `prices` are by bus and by the days' periods. Flows cancel in the sum of the buses' balances.
    """
    balance = np.hstack([day.balance for day in days])
    earnings = prices.ravel() @ stage.A[balance.ravel()]
    network = np.concatenate([day.network for day in days])
    earnings[network] = 0.0
    others = np.setdiff1d(np.flatnonzero(np.diff(stage.A[:, network].indptr) == 0), balance)
    each = sp.eye(len(stage.b), format="csr")
    mix = sp.vstack([each[others], sum(each[rows] for rows in balance)])
    sense = stage.sense[np.append(others, balance[0])]
    return replace(
        stage, c=stage.c - earnings, A=mix @ stage.A, b=mix @ stage.b, sense=sense, offset=0.0
    )
