"""Periods of several years: what money spent in each counts, and each one's prices."""

from dataclasses import replace

import numpy as np

from nda.models.gtcep.case import Array, Asset, Case


class Horizon:
    """Arrays by period, and by period and asset.

    `discount` is that of a period's first year, and `weight` the sum over its `lengths` years.
    Of a unit's `price`, the share `paid` falls due within the horizon, and is worth the share
    `counted` in the year of building.
    """

    def __init__(self, case: Case) -> None:
        years, growth = np.array(case.years), 1 + case.discount_rate
        steps = np.diff(years)
        self.lengths = np.append(steps, case.last_period_years or (steps[-1] if len(steps) else 1))

        def annuity(count: Array) -> Array:
            """What 1 in each of so many years is worth in the first."""
            return count if growth == 1 else (1 - growth**-count) / (1 - 1 / growth)

        self.discount = growth ** -(years - years[0]).astype(float)
        self.weight = self.discount * np.where(self.lengths == 1, 1, annuity(self.lengths * 1.0))
        left = np.cumsum(self.lengths[::-1])[::-1, None] * 1.0
        lifetime = np.array([asset.lifetime_years for asset in case.assets], dtype=float)
        self.paid = np.nan_to_num(left / annuity(lifetime), nan=1.0)
        self.counted = np.nan_to_num(annuity(left) / annuity(lifetime), nan=1.0)
        priced = [assets_in(case, year) for year in case.years]
        self.price = np.array([[asset.price for asset in assets] for assets in priced])
        self.variable_cost = np.array([_variable_costs(case, year) for year in case.years])


def _variable_costs(case: Case, year: int) -> Array:
    """By asset and scenario. The latest price wins, and within a year the scenario's own."""
    assets, scenarios = {a.name: k for k, a in enumerate(case.assets)}, list(case.scenarios)
    usual = [getattr(asset, "variable_cost", 0.0) for asset in case.assets]
    costs = np.outer(usual, np.ones(len(scenarios)))
    rows = [
        (*key, "", own["variable_cost"])
        for key, own in case.prices.items()
        if "variable_cost" in own
    ]
    for start, name, scenario, cost in sorted(
        rows + [(*k, v) for k, v in case.scenario_costs.items()]
    ):
        if start <= year:
            costs[assets[name], scenarios.index(scenario) if scenario else slice(None)] = cost
    return costs


def assets_in(case: Case, year: int) -> list[Asset]:
    """The case's assets, with the prices that hold in a year."""
    changes: dict[str, dict] = {}
    for (start, name), values in sorted(case.prices.items()):
        if start <= year:
            changes.setdefault(name, {}).update(values)
    return [replace(a, **changes[a.name]) if a.name in changes else a for a in case.assets]
