"""What one LP solution says of each period's cost under other conditions."""

from dataclasses import dataclass

import numpy as np

from nda.models.gtcep.case import Array
from nda.models.gtcep.formulation.operation import Operation
from nda.models.gtcep.system import System, column


@dataclass(frozen=True)
class Solved:
    """A block's LP at a state. `costs` are the stage's, with the yearly limits priced in."""

    units: Array
    x: Array
    duals: Array
    costs: Array


def planes_of(system: System, year: int, at: Operation, lp: Solved) -> Array:
    """Rows over the periods, per hour: the cost, its derivative by each factor, and storage's terms.

    Storage is taken to trade at the bus's price. For each asset, three rows give what its full
    power is worth at that price, and the worths above which it sells and below which it buys.
    """
    spent, price = lp.costs * lp.x, lp.duals[at.balance]
    planes = np.zeros((2 + len(system.profile_names), len(at.shortfall)))
    planes[0] = spent[at.fleet.output].sum(0) + spent[at.unserved].sum(0) + spent[at.shortfall]
    served = np.minimum(price, lp.costs[at.unserved])
    served += system.case.reserve_fraction * lp.duals[at.reserve]
    np.add.at(
        planes, 1 + system.load_row, system.mean_load[year] * system.load_share[:, None] * served
    )
    capacity = (system.standing(year, lp.units) * system.max_mw)[:, None]
    plants = system.renewables
    worth = capacity[plants] * np.maximum(
        price[system.plant_bus[plants]] - lp.costs[at.renewable], 0
    )
    np.subtract.at(planes, 1 + system.factor_row, worth)
    planes[0] += spent[at.renewable].sum(axis=0)
    plants = np.flatnonzero(system.availability_row >= 0)
    margin = price[system.plant_bus[plants]] - lp.costs[at.fleet.output[plants]]
    worth = capacity[plants] * np.maximum(margin, lp.duals[at.reserve])
    np.subtract.at(planes, 1 + system.availability_row[plants], worth)

    stores, records = at.stores, system.case.storage.values()
    price = price[system.plant_bus[system.storage]]
    stored = -lp.duals[stores.carried] * at.periods.hours
    planes[0] += (price * (lp.x[stores.discharge] - lp.x[stores.charge])).sum(axis=0)
    selling = stored / column(records, "discharge_efficiency")[:, None]
    buying = stored * column(records, "charge_efficiency")[:, None]
    trade = capacity[system.storage] * np.array([price, selling, buying])
    return np.vstack([planes, *trade]) / at.periods.weight


def shortfalls(planes: Array, factors: Array, centres: Array) -> Array:
    """By how much each period's cost is above the bound that each centre's prices give it."""
    cost, slope = planes[0], planes[1 : 1 + len(factors), centres]
    gaps = cost[:, None] - (
        cost[centres] - (slope * factors[:, centres]).sum(axis=0) + factors.T @ slope
    )
    for price, selling, buying in zip(*np.split(planes[1 + len(factors) :], 3)):
        offered = np.column_stack([price, np.tile(price[centres], (len(price), 1))])
        profit = np.maximum(offered - selling[:, None], buying[:, None] - offered).clip(0)
        gaps += profit[:, 1:] - profit[:, :1]
    return np.maximum(gaps, 0)
