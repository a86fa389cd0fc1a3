"""The operation of some periods with whatever stands."""

from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.commitment import Fleet, add_committed, add_relaxed
from nda.models.gtcep.formulation.network import Choices, add_flows, add_links, add_projected_flows
from nda.models.gtcep.formulation.standing import limit_by_standing
from nda.models.gtcep.formulation.storage import Stores, add_storage
from nda.models.gtcep.system import MILLION, Periods, System


@dataclass(frozen=True)
class Operation:
    """Where the decisions of some periods are among a stage's columns, and their priced rows.

    `network` has the columns of the lines and links.
    """

    periods: Periods
    fleet: Fleet
    renewable: Array
    unserved: Array
    shortfall: Array
    angle: Array
    balance: Array
    reserve: Array
    link: Array
    stores: Stores
    network: Array


def add_operation(
    model: Builder,
    system: System,
    year: int,
    periods: Periods,
    standing: Array,
    choices: Choices | None,
    *,
    committed: bool,
) -> Operation:
    """Balance, reserve, plants and network. If `committed`, the periods are one cyclic day.

    Without `choices` of circuits, the network is left out.
    """
    case, price = system.case, periods.weight / MILLION
    demand = system.demand(year, periods)
    unserved = model.columns(demand.shape, cost=case.value_of_lost_load * price, ub=demand)
    balance = model.rows(demand.shape, "==", demand, (1, unserved))

    required = case.reserve_fraction * demand.sum(axis=0)
    penalty = case.reserve_shortfall_cost
    shortfall = model.columns(
        len(required), cost=(penalty or 0) * price, ub=0 if penalty is None else required
    )
    reserve = model.rows(len(required), ">=", required, (1, shortfall))
    add_fleet = add_committed if committed else add_relaxed
    fleet = add_fleet(model, system, year, periods, standing, reserve)
    model.add(balance[system.plant_bus[fleet.asset]], 1, fleet.output)

    plants = system.renewables
    per_unit = system.max_mw[plants, None] * periods.factors[system.factor_row]
    most = (system.existing[year] + system.max_new)[plants, None]
    cost = system.renewable_cost[year][:, periods.scenario] * price
    renewable = model.columns(per_unit.shape, cost=cost, ub=per_unit * most)
    limit_by_standing(model, system, year, plants, renewable, per_unit, standing)
    model.add(balance[system.plant_bus[plants]], 1, renewable)
    angle = link = balance[:0]
    network = np.zeros(0, int)
    if choices is not None:
        angle, part = (add_flows if committed else add_projected_flows)(
            model, system, choices, balance
        )
        link = add_links(model, system, year, standing, balance)
        network = np.append(choices.chosen, np.vstack([angle, part, link]))
    stores = add_storage(model, system, year, periods, standing, balance, reserve)
    return Operation(
        periods,
        fleet,
        renewable,
        unserved,
        shortfall,
        angle,
        balance,
        reserve,
        link,
        stores,
        network,
    )
