"""Storage: charge, discharge and level through each day."""

from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.standing import limit_by_standing, standing_rows
from nda.models.gtcep.system import Periods, System, column


@dataclass(frozen=True)
class Stores:
    """Columns of storage, asset by period, and the rows that carry the level on.

    On a yearly cycle, `level` is the change since the day began.
    """

    charge: Array
    discharge: Array
    level: Array
    carried: Array
    inflow: Array
    reserve: Array  # of the stores that may hold some


def add_storage(
    model: Builder,
    system: System,
    year: int,
    periods: Periods,
    standing: Array,
    balance: Array,
    reserve: Array | None = None,
) -> Stores:
    """Add storage to the balance rows, and to those of the `reserve` if there is one.

    Where periods are merged, storage still runs through each of the original ones in order, and a
    group's balance sees their mean. The mean of a feasible operation fits that, so it is a relaxation.
    """
    assets, records = system.storage, system.case.storage.values()
    own, yearly = periods.unmerged, system.is_yearly
    group = periods.merging.group if periods.merging else np.arange(len(periods.hours))
    shape, most = (len(assets), len(group)), (system.existing[year] + system.max_new)[assets, None]
    size = column(records, "max_mwh")[:, None]
    charge, discharge = (model.columns(shape, ub=system.max_mw[assets, None] * most) for _ in "cd")
    level = model.columns(shape, lb=-size * most * yearly[:, None], ub=size * most)
    limit_by_standing(model, system, year, assets[~yearly], level[~yearly], size[~yearly], standing)
    power = standing_rows(
        model, system, year, assets, system.max_mw[assets, None] + 0 * charge, standing
    )
    model.add(power, 1, np.array([charge, discharge]))
    carried = model.rows(
        shape,
        "==",
        0,
        (1, level),
        (-1.0 * ~np.outer(yearly, own.previous >= np.arange(len(group))), level[:, own.previous]),
        (-own.hours * column(records, "charge_efficiency")[:, None], charge),
        (own.hours / column(records, "discharge_efficiency")[:, None], discharge),
    )
    pumps = column(records, "max_charge_mw")[:, None]
    slow = pumps[:, 0] < system.max_mw[assets]
    limit = pumps[slow] + 0 * charge[slow]
    model.add(standing_rows(model, system, year, assets[slow], limit, standing), 1, charge[slow])
    fed = system.inflow_row >= 0
    per_unit = system.max_mw[assets[fed], None] * own.factors[system.inflow_row[fed]]
    inflow = model.columns(per_unit.shape, ub=per_unit * most[fed])  # what is not spilled
    limit_by_standing(model, system, year, assets[fed], inflow, per_unit, standing)
    model.add(carried[fed], -own.hours, inflow)
    rows, share = balance[system.plant_bus[assets]][:, group], own.weight / periods.weight[group]
    model.add(rows, share, discharge)
    model.add(rows, -share, charge)
    hours = column(records, "reserve_hours")
    holds = ~np.isnan(hours) & (reserve is not None)
    held = model.columns(level[holds].shape, ub=(system.max_mw[assets, None] * most)[holds])
    rating = system.max_mw[assets[holds], None] + 0 * held
    model.add(
        standing_rows(model, system, year, assets[holds], rating, standing),
        1,
        np.array([held, discharge[holds]]),
    )
    needs = (hours / column(records, "discharge_efficiency"))[holds & ~yearly, None]
    daily = ~yearly[holds]
    model.rows(held[daily].shape, ">=", 0, (1, level[holds & ~yearly]), (-needs, held[daily]))
    if reserve is not None:
        model.add(reserve[group], share, held)
    return Stores(charge, discharge, level, carried, inflow, held)
