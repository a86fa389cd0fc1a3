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
        self.variable_cost = np.array(
            [[getattr(asset, "variable_cost", 0.0) for asset in assets] for assets in priced], float
        )


def assets_in(case: Case, year: int) -> list[Asset]:
    """The case's assets, with the prices that hold in a year."""
    changes: dict[str, dict] = {}
    for (start, name), values in sorted(case.prices.items()):
        if start <= year:
            changes.setdefault(name, {}).update(values)
    return [replace(a, **changes[a.name]) if a.name in changes else a for a in case.assets]
