"""A case as arrays: what the formulation reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nda.models.gtcep.case import Array, Case

MILLION = 1e6


@dataclass(frozen=True, eq=False)
class Periods:
    """Operating periods: `hours` is each one's length, and `count` how often it comes in a year.

    `factors` has a row for load and then one per renewable profile.
    """

    hours: Array
    count: Array
    factors: Array

    @property
    def weight(self) -> Array:
        """Hours per year."""
        return self.hours * self.count

    def merged(self, blocks: Array) -> "Periods":
        """One period per block label, at the block's weighted mean.

        With commitment relaxed and ramps dropped, cost is convex in the factors, so by Jensen's
        inequality the merged periods cost no more than the originals.
        """
        member = (blocks == np.unique(blocks)[:, None]) * self.weight
        hours = member.sum(axis=1)
        return Periods(hours, np.ones(len(hours)), self.factors @ member.T / hours)

    @staticmethod
    def joined(parts: Sequence["Periods"]) -> "Periods":
        """All periods of several days, one after another."""
        return Periods(*(np.hstack(arrays) for arrays in zip(*(vars(p).values() for p in parts))))


class System:
    """Arrays over a case's assets, in the order of `Case.assets`.

    A state has one binary per candidate unit; `owner` gives each one's asset and `rank` its place
    among that asset's units.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.years = case.years
        assets = case.assets
        self.thermal = np.arange(len(case.thermal))
        self.renewables = len(case.thermal) + np.arange(len(case.renewables))
        self.lines = len(assets) - len(case.lines) + np.arange(len(case.lines))
        self.max_mw = column(assets, "max_mw")
        self.price = column(assets, "price")
        self.fixed_cost = column(assets, "fixed_cost_musd")
        self.max_new = column(assets, "max_new").astype(int)
        self.owner = np.repeat(np.arange(len(assets)), self.max_new)
        self.first_unit = np.cumsum(self.max_new) - self.max_new
        self.rank = np.arange(len(self.owner)) - self.first_unit[self.owner]
        years = np.array(self.years)[:, None]
        retired = years >= column(assets, "retirement_year")  # None becomes NaN, so never
        self.existing = np.where(retired, 0, column(assets, "existing")).astype(int)
        self.buildable = ~(years < column(assets, "earliest_year"))[:, self.owner]
        self.discount = (1 + case.discount_rate) ** -np.arange(len(self.years), dtype=float)
        self.mean_load = np.array([case.demand[year] for year in self.years]) * 1000 / 8760
        self.load_share = np.array(list(case.buses.values()), dtype=float)

        bus = {name: index for index, name in enumerate(case.buses)}
        self.reference = bus[case.reference_bus]
        plants = [*case.thermal.values(), *case.renewables.values()]
        self.plant_bus = np.array([bus[plant.bus] for plant in plants], dtype=int)
        self.from_bus = np.array([bus[line.from_bus] for line in case.lines.values()], dtype=int)
        self.to_bus = np.array([bus[line.to_bus] for line in case.lines.values()], dtype=int)
        self.susceptance = case.base_mva / column(case.lines.values(), "reactance_pu")
        self.profile_names = sorted({plant.profile for plant in case.renewables.values()})
        self.factor_row = np.array(
            [1 + self.profile_names.index(plant.profile) for plant in case.renewables.values()],
            dtype=int,
        )
        self.energy_cost = self.of_thermal("variable_cost") + case.emission_price * self.of_thermal(
            "emissions_t_per_mwh"
        )

    def of_thermal(self, name: str) -> Array:
        """One column of the thermal table."""
        return column(self.case.thermal.values(), name)

    def day(self, scenario: str, day: str, weight: float = 1.0) -> Periods:
        """The periods of one day, counted `weight` times its days per year."""
        profile = self.case.profiles[scenario, day]
        factors = [profile.load, *(profile.availability[name] for name in self.profile_names)]
        count = np.full(len(profile.hours), weight * self.case.days[day])
        return Periods(np.asarray(profile.hours, float), count, np.array(factors, dtype=float))

    def new_units(self, state: Array) -> Array:
        """How many new units of each asset stand in a state."""
        return np.bincount(self.owner, np.round(state), len(self.max_new)).astype(int)

    def state(self, new_units: Array) -> Array:
        """The state in which so many new units of each asset stand."""
        return (self.rank < new_units[self.owner]).astype(float)


def column(records: Iterable[object], name: str) -> Array:
    """One field of every record, as floats."""
    return np.array([getattr(record, name) for record in records], dtype=float)
