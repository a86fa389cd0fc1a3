"""A planning case in memory: settings, and one record per row of its tables."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(kw_only=True)
class Asset:
    """`existing` identical units that stand already, and up to `max_new` that may be built.

    New units may be built from `earliest_year` on. Existing units are gone from `retirement_year`
    on. `fixed_cost_musd` is paid per standing unit and year. With `lifetime_years`, the price is
    paid in so many yearly instalments, of which only those within the horizon count.
    At least `min_new` new units stand as soon as they may. Results are grouped by `technology`.
    """

    name: str
    max_mw: float
    existing: int
    max_new: int
    fixed_cost_musd: float = 0.0
    earliest_year: int | None = None
    retirement_year: int | None = None
    lifetime_years: float | None = None
    technology: str | None = None
    min_new: float = 0

    @property
    def price(self) -> float:
        """The investment in one unit, in million USD."""
        raise NotImplementedError


@dataclass(kw_only=True)
class Plant(Asset):
    """A generating asset. `capacity_credit` is 1 if it is not given, and 0 for a renewable."""

    bus: str
    investment_per_kw: float
    capacity_credit: float | None = None

    @property
    def price(self) -> float:
        """The investment in one unit, in million USD."""
        return self.investment_per_kw * self.max_mw / 1000


@dataclass(kw_only=True)
class Thermal(Plant):
    """A row of thermal.csv."""

    min_mw: float
    variable_cost: float
    ramp_up_mw: float
    ramp_down_mw: float
    startup_mw: float
    startup_cost: float = 0.0
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    emissions_t_per_mwh: float = 0.0
    max_gwh: float | None = None
    take_or_pay_gwh: float | None = None
    clean: int = 0
    may_retire: int = 0
    availability_profile: str | None = None


@dataclass(kw_only=True)
class Renewable(Plant):
    """A row of renewables.csv."""

    profile: str
    variable_cost: float = 0.0
    continuous: int = 0


@dataclass(kw_only=True)
class Storage(Plant):
    """A row of storage.csv."""

    max_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    cycle: str = "day"
    inflow_profile: str | None = None
    max_charge_mw: float | None = None
    reserve_hours: float | None = None
    continuous: int = 0


@dataclass(kw_only=True)
class Line(Asset):
    """A row of lines.csv: a corridor of identical circuits.

    `max_mw` may be infinite if `kind` is "ac". A "dc" link is controllable, and needs no reactance.
    """

    from_bus: str
    to_bus: str
    reactance_pu: float | None = field(default=None, metadata={"required": True})
    investment_musd: float
    kind: str = "ac"
    continuous: int = 0

    @property
    def price(self) -> float:
        """The investment in one circuit, in million USD."""
        return self.investment_musd


@dataclass(eq=False)
class Profile:
    """One day of one scenario: each period's length and load factor, and the other series.

    `availability` has the renewable profiles, and the load profiles that some buses have.
    """

    hours: Array
    load: Array
    availability: dict[str, Array] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Profile)
            and np.array_equal(self.hours, other.hours)
            and np.array_equal(self.load, other.load)
            and self.availability.keys() == other.availability.keys()
            and all(np.array_equal(v, other.availability[k]) for k, v in self.availability.items())
        )


@dataclass(kw_only=True)
class Case:
    """A power system and its outlook. Change any field; it is checked again when solved.

    `buses` maps a bus to its share of load, `demand` a year to GWh, `scenarios` a name to its
    probability, `days` a name to days per year, and `profiles` a (scenario, day) to its `Profile`.
    `max_emissions` maps a year to its cap in million tonnes, `load_profiles` a bus to the profile that
    replaces `load` there, and `prices` a (year, asset) to new values by column. `assumptions` is
    text for the report, with a line for each. `min_clean_share` maps a year to its share, and
    `emission_prices` a year to the price that replaces `emission_price` in that period.

    `scenario_demand` maps a (year, scenario) to GWh, `scenario_costs` a (year, asset, scenario) to a
    variable cost, and `transitions` a (scenario, next scenario) to a probability. `calendar` has the
    day that stands for each date, and `hourly` a `Profile` of all hours; both by scenario, or under
    "" for every other scenario.
    """

    name: str
    discount_rate: float
    reserve_fraction: float
    value_of_lost_load: float
    base_mva: float
    max_angle_degrees: float
    reference_bus: str
    reserve_shortfall_cost: float | None = None
    emission_price: float = 0.0
    emission_excess_cost: float | None = None
    last_period_years: int | None = None
    planning_margin: float | None = None
    capacity_shortfall_cost: float | None = None
    clean_shortfall_cost: float | None = None
    buses: dict[str, float] = field(repr=False)
    thermal: dict[str, Thermal] = field(repr=False)
    renewables: dict[str, Renewable] = field(repr=False)
    lines: dict[str, Line] = field(repr=False)
    demand: dict[int, float] = field(repr=False)
    scenarios: dict[str, float] = field(repr=False)
    days: dict[str, float] = field(repr=False)
    profiles: dict[tuple[str, str], Profile] = field(repr=False)
    storage: dict[str, Storage] = field(default_factory=dict, repr=False)
    max_emissions: dict[int, float] = field(default_factory=dict, repr=False)
    load_profiles: dict[str, str] = field(default_factory=dict, repr=False)
    prices: dict[tuple[int, str], dict[str, float]] = field(default_factory=dict, repr=False)
    scenario_demand: dict[tuple[int, str], float] = field(default_factory=dict, repr=False)
    scenario_costs: dict[tuple[int, str, str], float] = field(default_factory=dict, repr=False)
    transitions: dict[tuple[str, str], float] = field(default_factory=dict, repr=False)
    calendar: dict[str, list[str]] = field(default_factory=dict, repr=False)
    hourly: dict[str, Profile] = field(default_factory=dict, repr=False)
    min_clean_share: dict[int, float] = field(default_factory=dict, repr=False)
    emission_prices: dict[int, float] = field(default_factory=dict, repr=False)
    assumptions: str = field(default="", repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A case that an earlier release pickled lacks the later tables."""
        later = {
            f.name: f.default_factory() for f in fields(self) if f.default_factory is not MISSING
        }
        vars(self).update(later | state)

    @property
    def years(self) -> list[int]:
        """The first year of each planning period, in order."""
        return sorted(self.demand)

    @property
    def assets(self) -> list[Asset]:
        """Thermal plants, renewable plants, storage and lines, in that order."""
        tables = self.thermal, self.renewables, self.storage, self.lines
        return [asset for table in tables for asset in table.values()]

    @property
    def supply_profiles(self) -> set[str]:
        """The profiles that plants and stores name."""
        columns = "profile", "inflow_profile", "availability_profile"
        return {name for asset in self.assets for c in columns if (name := getattr(asset, c, None))}

    def energy_gwh(self, year: int, scenario: str) -> float:
        """A year's demand in a scenario."""
        return self.scenario_demand.get((year, scenario), self.demand[year])

    def peak_mw(self, year: int, scenario: str | None = None) -> float:
        """The highest total demand of any period in a year: in one scenario, or in any."""
        shares: dict[str, float] = {}
        for bus, share in self.buses.items():
            name = self.load_profiles.get(bus, "")
            shares[name] = shares.get(name, 0.0) + share
        peak = max(
            np.max(
                sum(s * np.asarray(day.availability.get(n, day.load)) for n, s in shares.items())
            )
            * self.energy_gwh(year, own)
            for (own, _), day in self.profiles.items()
            if scenario in (None, own)
        )
        return float(peak * 1000 / 8760)

    def credit(self, asset: Asset) -> float:
        """The share of an asset's capacity that counts toward the planning margin."""
        given = getattr(asset, "capacity_credit", 0.0)
        return float(not isinstance(asset, Renewable)) if given is None else given
