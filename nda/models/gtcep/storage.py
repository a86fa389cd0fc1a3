"""Storage: charge, discharge and level around each day's cycle."""

from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.standing import limit_by_standing, standing_rows
from nda.models.gtcep.system import Periods, System, column


@dataclass(frozen=True)
class Stores:
    """Columns of storage, asset by period, and the rows that carry the level on."""

    charge: Array
    discharge: Array
    level: Array
    carried: Array


def add_storage(
    model: Builder, system: System, year: int, periods: Periods, standing: Array, balance: Array
) -> Stores:
    """Add storage to the balance rows.

    Where periods are merged, storage still runs through each of the original ones in order, and a
    group's balance sees their mean. The mean of a feasible operation fits that, so it is a relaxation.
    """
    assets, records = system.storage, system.case.storage.values()
    own = periods.merging.periods if periods.merging else periods
    group = periods.merging.group if periods.merging else np.arange(len(periods.hours))
    shape, most = (len(assets), len(group)), (system.existing[year] + system.max_new)[assets, None]
    size = column(records, "max_mwh")[:, None]
    charge, discharge = (model.columns(shape, ub=system.max_mw[assets, None] * most) for _ in "cd")
    level = model.columns(shape, ub=size * most)
    limit_by_standing(model, system, year, assets, level, size, standing)
    power = standing_rows(
        model, system, year, assets, system.max_mw[assets, None] + 0 * charge, standing
    )
    model.add(power, 1, np.array([charge, discharge]))
    carried = model.rows(
        shape,
        "==",
        0,
        (1, level),
        (-1, level[:, own.previous]),
        (-own.hours * column(records, "charge_efficiency")[:, None], charge),
        (own.hours / column(records, "discharge_efficiency")[:, None], discharge),
    )
    rows, share = balance[system.plant_bus[assets]][:, group], own.weight / periods.weight[group]
    model.add(rows, share, discharge)
    model.add(rows, -share, charge)
    return Stores(charge, discharge, level, carried)
