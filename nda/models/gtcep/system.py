"""A case as arrays: what the formulation reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda.models.gtcep.case import Array, Case, Profile
from nda.models.gtcep.horizon import Horizon

MILLION = 1e6


@dataclass(frozen=True, eq=False)
class Periods:
    """Operating periods: `hours` is each one's length, and `count` how often it comes in a year.

    `factors` has a row for load and then one per profile. `scenario` numbers each period's scenario,
    `day` its day, and `previous` is the period before it in that day's cycle.
    """

    hours: Array
    count: Array
    factors: Array
    scenario: Array
    day: Array
    previous: Array
    merging: "Merging | None" = None

    @property
    def weight(self) -> Array:
        """Hours per year."""
        return self.hours * self.count

    def merged(self, labels: Array) -> "Periods":
        """One period per label, at the weighted mean of those that have it.

        With commitment relaxed and ramps dropped, cost is convex in the factors, so by Jensen's
        inequality the merged periods cost no more than the originals.
        """
        distinct, first, group = np.unique(labels, return_index=True, return_inverse=True)
        member = (labels == distinct[:, None]) * self.weight
        hours = member.sum(axis=1)
        factors, alone = self.factors @ member.T / hours, np.arange(len(hours))
        places = self.scenario[first], self.day[first], alone
        return Periods(hours, np.ones(len(hours)), factors, *places, Merging(self, group))

    @property
    def unmerged(self) -> "Periods":
        """The periods that these were merged from, or else these."""
        return self.merging.periods if self.merging else self

    @staticmethod
    def joined(days: Sequence["Periods"]) -> "Periods":
        """All periods of several days, one after another."""
        names = "hours", "count", "factors", "scenario", "day"
        starts = np.cumsum([0, *(len(day.hours) for day in days)])
        previous = np.concatenate([start + day.previous for start, day in zip(starts, days)])
        hours, count, factors, scenario, day = (
            np.hstack([getattr(own, n) for own in days]) for n in names
        )
        return Periods(hours, count, factors, scenario, day, previous)


@dataclass(frozen=True, eq=False)
class Merging:
    """The periods that were merged, and the group of each."""

    periods: Periods
    group: Array


class System:
    """Arrays over a case's assets, in the order of `Case.assets`.

    A state has one entry per candidate unit, and then one per existing unit that may close. `owner`
    gives each one's asset, and `rank` its place among that asset's. A plan's `units` count new units by
    asset, and then closed ones for each asset that `may_retire`. `lines` are the AC corridors, and
    `links` the DC ones.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.years = case.years
        assets = case.assets
        self.thermal = np.arange(len(case.thermal))
        self.renewables = len(case.thermal) + np.arange(len(case.renewables))
        first_line = len(assets) - len(case.lines)
        self.storage = np.arange(first_line - len(case.storage), first_line)
        is_link = np.array([line.kind == "dc" for line in case.lines.values()], dtype=bool)
        self.lines, self.links = (first_line + np.flatnonzero(own) for own in (~is_link, is_link))
        self.horizon = Horizon(case)
        self.max_mw = column(assets, "max_mw")
        self.fixed_cost = column(assets, "fixed_cost_musd")
        self.max_new = column(assets, "max_new").astype(int)
        self.first_unit = np.cumsum(self.max_new) - self.max_new
        years = np.array(self.years)[:, None]
        retired = years >= column(assets, "retirement_year")  # None becomes NaN, so never
        self.existing = np.where(retired, 0, column(assets, "existing")).astype(int)
        self.may_retire = np.flatnonzero(
            self.of_thermal("may_retire") * self.existing[0, self.thermal]
        )
        self.max_units = np.append(self.max_new, self.existing[0, self.may_retire])
        self.choice = np.repeat(np.arange(len(self.max_units)), self.max_units)  # of each entry
        self.owner = np.append(np.arange(len(assets)), self.may_retire)[self.choice]
        self.rank = (
            np.arange(len(self.owner)) - (self.max_units.cumsum() - self.max_units)[self.choice]
        )
        self.is_continuous = np.zeros(len(self.max_units), bool)
        self.is_continuous[: len(assets)] = [getattr(asset, "continuous", 0) for asset in assets]
        may_stand = ~(years < column(assets, "earliest_year"))
        self.buildable = may_stand[:, self.owner] | self.closes
        self.min_units = np.pad(
            may_stand * column(assets, "min_new"), ((0, 0), (0, len(self.may_retire)))
        )
        self.min_clean_share = np.array(
            [case.min_clean_share.get(year, np.nan) for year in self.years]
        )
        self.max_emissions = np.array([case.max_emissions.get(year, np.inf) for year in self.years])
        self.mean_load = np.array([case.demand[year] for year in self.years]) * 1000 / 8760
        self.load_share = np.array(list(case.buses.values()), dtype=float)

        bus = {name: index for index, name in enumerate(case.buses)}
        self.reference = bus[case.reference_bus]
        plants = [*case.thermal.values(), *case.renewables.values(), *case.storage.values()]
        self.plant_bus = np.array([bus[plant.bus] for plant in plants], dtype=int)
        ends = [(bus[line.from_bus], bus[line.to_bus]) for line in case.lines.values()]
        ends_by_side = np.array(ends, dtype=int).reshape(-1, 2).T
        (self.from_bus, self.to_bus), self.link_ends = (
            ends_by_side[:, own] for own in (~is_link, is_link)
        )
        self.susceptance = case.base_mva / column(case.lines.values(), "reactance_pu")[~is_link]
        profiles = [plant.profile for plant in case.renewables.values()]
        inflows = [store.inflow_profile for store in case.storage.values()]
        supply, loads = case.supply_profiles, {*case.load_profiles.values()}
        # A load is scaled by scenario, so a profile that serves as both has a second row.
        self.profile_names = sorted(supply | loads) + sorted(supply & loads)
        row = {name: 1 + self.profile_names.index(name) for name in supply}
        self.factor_row = np.array([row[name] for name in profiles], dtype=int)
        self.inflow_row = np.array([row[name] if name else -1 for name in inflows], dtype=int)
        outages = [plant.availability_profile for plant in case.thermal.values()]
        self.availability_row = np.array([row[name] if name else -1 for name in outages], dtype=int)
        row = {name: 1 + k for k, name in enumerate(self.profile_names)}
        self.load_row = np.array([row.get(case.load_profiles.get(b, ""), 0) for b in case.buses])
        self.is_yearly = np.array([store.cycle == "year" for store in case.storage.values()], bool)
        self.firm_mw = np.nan_to_num(self.max_mw, posinf=0) * [
            case.credit(asset) for asset in assets
        ]
        self.variable_cost = self.horizon.variable_cost[:, self.thermal]  # year, plant, scenario
        self.renewable_cost = self.horizon.variable_cost[:, self.renewables]
        self.emission_price = np.array(
            [case.emission_prices.get(y, case.emission_price) for y in self.years]
        )
        emitting = np.outer(self.emission_price, self.of_thermal("emissions_t_per_mwh"))
        self.energy_cost = self.variable_cost + emitting[..., None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A system that an earlier release pickled lacks some arrays, which follow from its case."""
        vars(self).update(state if "max_units" in state else vars(System(state["case"])))

    def ties_days(self, year: int) -> bool:
        """Whether a year has limits on all of a scenario's days together, or stores between them."""
        limits = *self.of_thermal("max_gwh"), *self.of_thermal("take_or_pay_gwh")
        policies = self.max_emissions[year], self.min_clean_share[year]
        return bool(np.isfinite([*policies, *limits]).any() or self.is_yearly.any())

    def costs_differ(self, year: int) -> bool:
        """Whether a year's fuel prices depend on the scenario."""
        return bool(np.ptp(self.horizon.variable_cost[year], axis=1).any())

    def demand(self, year: int, periods: Periods) -> Array:
        """MW by bus and period."""
        return self.load_share[:, None] * (self.mean_load[year] * periods.factors[self.load_row])

    @property
    def closes(self) -> Array:
        """Which entries of a state close an existing unit."""
        return np.arange(len(self.owner)) >= self.max_new.sum()

    def effect(self, year: int) -> Array:
        """What each entry of a state adds to its asset's standing units: 1, -1, or 0 if they are gone."""
        return np.where(self.closes, -1.0 * (self.existing[year, self.owner] > 0), 1.0)

    def closed(self, year: int, units: Array) -> Array:
        """By asset, the existing units that a plan has closed, and that would otherwise stand."""
        closed = np.zeros(len(self.max_new), int)
        closed[self.may_retire] = units[len(closed) :]
        return np.minimum(closed, self.existing[year])

    def standing(self, year: int, units: Array) -> Array:
        """The units of each asset that stand under a plan."""
        return self.existing[year] + units[: len(self.max_new)] - self.closed(year, units)

    def available_mw(self, periods: Periods) -> Array:
        """What one unit of each thermal plant has for output and reserve, by period."""
        row = self.availability_row
        return self.max_mw[self.thermal, None] * np.where(
            row[:, None] >= 0, periods.factors[row], 1.0
        )

    def of_thermal(self, name: str) -> Array:
        """One column of the thermal table."""
        return column(self.case.thermal.values(), name)

    def day(self, year: int, scenario: str, day: str, weight: float = 1.0) -> Periods:
        """The periods of one day, counted `weight` times its days per year."""
        profile, index = self.case.profiles[scenario, day], list(self.case.days).index(day)
        return self.periods(year, scenario, profile, weight * self.case.days[day], index)

    def periods(
        self, year: int, scenario: str, profile: Profile, count: float, day: int = 0
    ) -> Periods:
        """A profile's periods as one cycle, with the load of a scenario."""
        case, first, size = self.case, self.years[year], len(profile.hours)
        series = [profile.load, *(profile.availability[name] for name in self.profile_names)]
        factors = np.array(series, dtype=float)
        if (first, scenario) in case.scenario_demand:
            factors[np.unique(self.load_row)] *= (
                case.energy_gwh(first, scenario) / case.demand[first]
            )
        places = np.full(size, list(case.scenarios).index(scenario)), np.full(size, day)
        hours, previous = np.asarray(profile.hours, float), np.roll(np.arange(size), 1)
        return Periods(hours, np.full(size, count), factors, *places, previous)

    def units(self, state: Array) -> Array:
        """A state of whole units as a plan's `units`."""
        return np.bincount(self.choice, np.round(state), len(self.max_units)).astype(int)

    def state(self, units: Array) -> Array:
        """The state that a plan's `units` stand for."""
        return (units[self.choice] - self.rank).clip(0, 1).astype(float)


def column(records: Iterable[object], name: str) -> Array:
    """One field of every record, as floats."""
    return np.array([getattr(record, name) for record in records], dtype=float)
