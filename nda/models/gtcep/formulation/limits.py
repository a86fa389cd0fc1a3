"""What ties a scenario's days together: the emission cap, the clean share, energy limits, fuel
contracts and the margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.commitment import Fleet
from nda.models.gtcep.formulation.standing import standing_rows
from nda.models.gtcep.system import Periods, System


@dataclass(frozen=True)
class YearlyLimits:
    """All their rows, those of the `cap` and of the `clean` share, and the columns of what exceeds
    those two or is `untaken`.
    """

    rows: Array
    cap: Array
    excess: Array
    untaken: Array
    clean: Array
    unclean: Array


def add_yearly_limits(
    model: Builder,
    system: System,
    year: int,
    chances: Array,
    parts: Sequence[tuple[Periods, Fleet]],
    standing: Array,
) -> YearlyLimits:
    """The limits of each scenario that `parts` hold, which must be all of its periods.

    `chances` weighs the case's scenarios. Rows are in GWh and kilotonnes, so that a price in USD per
    MWh or per tonne is a thousandth of one in million USD.
    """
    scenarios = np.unique(np.concatenate([periods.scenario for periods, _ in parts]))
    chance, penalty = chances[scenarios], system.case.emission_excess_cost
    capped = np.isfinite(cap := 1000 * system.max_emissions[year])
    ub = 0.0 if penalty is None else np.inf
    excess = model.columns((int(capped), len(chance)), cost=(penalty or 0) * chance / 1000, ub=ub)
    emissions = model.rows(excess.shape, "<=", cap, (-1, excess))

    def by_asset(name: str, sense: str) -> tuple[Array, Array]:
        assets = np.flatnonzero(~np.isnan(gwh := system.of_thermal(name)))
        per_unit = np.outer(gwh[assets], np.ones(len(chance)))
        return assets, standing_rows(model, system, year, assets, per_unit, standing, sense)

    (limited, quota) = by_asset("max_gwh", "<=")
    (bound, contract) = by_asset("take_or_pay_gwh", ">=")
    untaken = model.columns(
        contract.shape, cost=system.variable_cost[year, bound][:, scenarios] * chance / 1000
    )
    model.add(contract, 1, untaken)
    share, penalty = system.min_clean_share[year], system.case.clean_shortfall_cost
    demand = np.zeros(len(chance))
    for periods, _ in parts:
        place = np.searchsorted(scenarios, periods.scenario)
        np.add.at(demand, place, system.demand(year, periods).sum(axis=0) * periods.weight)
    shape, ub = (int(np.isfinite(share)), len(chance)), 0.0 if penalty is None else np.inf
    unclean = model.columns(shape, cost=(penalty or 0) * chance / 1000, ub=ub)
    clean = model.rows(shape, "<=", (1 - share) * demand / chance / 1000, (-1, unclean))
    for periods, fleet in parts:
        place = np.searchsorted(scenarios, periods.scenario)
        gwh = periods.weight / chance[place] / 1000
        model.add(
            clean[:, None, place], gwh, fleet.output[system.of_thermal("clean")[fleet.asset] == 0]
        )
        rates = system.of_thermal("emissions_t_per_mwh")[fleet.asset, None]
        model.add(emissions[:, None, place], rates * gwh, fleet.output)
        for assets, rows in ((limited, quota), (bound, contract)):
            own = np.isin(fleet.asset, assets)
            model.add(
                rows[np.searchsorted(assets, fleet.asset[own])][:, place], gwh, fleet.output[own]
            )
    rows = np.concatenate([each.ravel() for each in (emissions, quota, contract, clean)])
    return YearlyLimits(rows, emissions.ravel(), excess, untaken, clean.ravel(), unclean)


def add_margin(
    model: Builder,
    system: System,
    year: int,
    chances: Array,
    days: Sequence[Periods],
    standing: Array,
) -> Array:
    """The planning margin of each scenario whose first day is among `days`; return its shortfall."""
    case, penalty = system.case, system.case.capacity_shortfall_cost
    if case.planning_margin is None:
        return model.columns(0)
    first = next(k for k, count in enumerate(case.days.values()) if count > 0)
    own = [periods.unmerged for periods in days]
    scenarios = np.unique(np.concatenate([each.scenario[each.day == first] for each in own]))
    peaks = np.array([case.peak_mw(system.years[year], list(case.scenarios)[k]) for k in scenarios])
    lacking = (1 + case.planning_margin) * peaks - system.firm_mw @ system.existing[year]
    firm = system.firm_mw[system.owner] * system.effect(year)
    most = (lacking - firm.clip(max=0).sum()).clip(0)
    cost, ub = (penalty or 0) * chances[scenarios] / 1000, most * (penalty is not None)
    shortfall = model.columns(len(scenarios), cost=cost, ub=ub)
    rows = model.rows(len(scenarios), ">=", lacking, (1, shortfall))
    model.add(rows[:, None], firm, standing)
    return shortfall
