"""The tables and settings of a case, and the values that each column may take."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any

from nda.errors import nearest
from nda.models.gtcep.case import Case, Line, Renewable, Storage, Thermal

FORMAT = 4
Remark = tuple[str, Any, str | None, str]  # a table, the row's key, the column and the message
ROUNDING = 1.5e-3  # in a sum of probabilities, as in three times 0.333
ASSETS = {"thermal": Thermal, "renewables": Renewable, "storage": Storage, "lines": Line}
PAIRS = {
    "buses": ("bus", "load_share"),
    "demand": ("year", "energy_gwh"),
    "scenarios": ("scenario", "probability"),
    "days": ("day", "days_per_year"),
}
# More columns that a table of pairs may have, and the case's field for each.
EXTRAS = {
    "buses": {"load_profile": "load_profiles"},
    "demand": {
        "max_emissions_mt": "max_emissions",
        "min_clean_share": "min_clean_share",
        "emission_price": "emission_prices",
    },
}
FLAGS = "clean", "may_retire", "continuous"
PRICE_COLUMNS = "variable_cost", "investment_per_kw", "investment_musd"
TABLES = (*PAIRS, *ASSETS, "profiles", "prices", "transitions", "calendar", "hourly")
OPTIONAL_TABLES = "storage", "prices", "transitions", "calendar", "hourly"
TRANSITION_COLUMNS = "from_scenario", "to_scenario", "probability"
MOST_HOURS = 20_000 * 24
PROFILE_COLUMNS = "scenario", "day", "period", "hours", "load"
SETTINGS = (
    *("name", "discount_rate", "reserve_fraction", "value_of_lost_load"),
    *("base_mva", "max_angle_degrees", "reference_bus"),
)
OPTIONAL_SETTINGS = (
    "reserve_shortfall_cost",
    "emission_price",
    "emission_excess_cost",
    "last_period_years",
    "planning_margin",
    "capacity_shortfall_cost",
    "clean_shortfall_cost",
)
NAMES = {"name", "bus", "from_bus", "to_bus", "reference_bus", "profile", "scenario", "day"}
NAMES |= {"kind", "load_profile", "technology", "cycle", "inflow_profile"}
NAMES |= {"from_scenario", "to_scenario", "availability_profile"}
# The fields that each format has added.
ADDED = {
    2: {"storage", "prices", "max_emissions", "load_profiles", "emission_excess_cost", "kind"}
    | {"last_period_years", "lifetime_years", "max_gwh", "take_or_pay_gwh"},
    3: {"technology", "capacity_credit", "cycle", "inflow_profile", "max_charge_mw", "calendar"}
    | {"planning_margin", "capacity_shortfall_cost", "scenario_demand", "scenario_costs"}
    | {"transitions", "hourly"},
    4: {"min_clean_share", "emission_prices", "clean_shortfall_cost", "reserve_hours"}
    | {"availability_profile"},
}


def unknown(kind: str, name: str, names: Any) -> str:
    """The message for a name that is none of some names."""
    return f"there is no {kind} {name!r}{nearest(str(name), map(str, names))}"


def are_numbers(*values: Any) -> bool:
    """Whether some values can be compared. The check of ranges reports those that cannot."""
    return all(isinstance(v, numbers.Real) and not math.isnan(v) for v in values)


def columns_of(table: str) -> tuple[list[str], list[str]]:
    """An asset table's required and optional columns."""
    fields = dataclasses.fields(ASSETS[table])
    first = ["name", "bus", "from_bus", "to_bus", "profile", "min_mw"]
    required = [f.name for f in fields if f.default is dataclasses.MISSING or f.metadata]
    required.sort(key=lambda name: first.index(name) if name in first else len(first))
    return required, [f.name for f in fields if f.name not in required]


def format_of(case: Case) -> int:
    """The oldest format that holds a case."""

    def uses(names: set[str]) -> bool:
        values = [getattr(owner, name, None) for owner in (case, *case.assets) for name in names]
        return any(value not in (None, {}, "ac", "day") for value in values)

    skips = any(year + 1 not in case.demand for year in case.years[:-1])
    priced = {key[1] for key, own in case.prices.items() if "variable_cost" in own}
    priced |= {key[1] for key in case.scenario_costs}
    has_credits = any(own.variable_cost or own.name in priced for own in case.renewables.values())
    if has_credits or any(getattr(a, name, 0) for a in case.assets for name in (*FLAGS, "min_new")):
        return 4
    return max([1 + skips, *(number for number, names in ADDED.items() if uses(names))])


@dataclass(frozen=True)
class Range:
    """The values allowed: from `low`, which `above` excludes, to `high`."""

    low: float = 0.0
    high: float = 1e12
    above: bool = False
    whole: bool = False

    def complaint(self, value: float) -> str | None:
        """What is wrong with a value, if anything."""
        if math.isnan(value):
            return "it must be a number"
        if value < self.low or (self.above and value == self.low):
            return f"it must be {'above' if self.above else 'at least'} {self.low:g}, not {value:g}"
        if value > self.high:
            hint = "; write a percentage as a fraction" if self.high == 1 and value <= 100 else ""
            return f"it must be at most {self.high:g}, not {value:g}{hint}"
        return f"it must be a whole number, not {value:g}" if self.whole and value % 1 else None


_YEAR = Range(-9999, 9999, whole=True)
RANGES = {
    **dict.fromkeys(("existing", "max_new"), Range(high=1000, whole=True)),
    **dict.fromkeys(("year", "earliest_year", "retirement_year"), _YEAR),
    **dict.fromkeys(("variable_cost", "reactance_pu", "emissions_t_per_mwh"), Range(-1e12)),
    **dict.fromkeys(("base_mva", "max_angle_degrees", "hours"), Range(above=True)),
    **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), Range(high=1, above=True)),
    "last_period_years": Range(1, 1000, whole=True),
    "lifetime_years": Range(1, 1000),
    **dict.fromkeys(
        ("probability", "availability", "capacity_credit", "min_clean_share"), Range(high=1)
    ),
    **dict.fromkeys(FLAGS, Range(high=1, whole=True)),
    "discount_rate": Range(-1, above=True),
    **dict.fromkeys(("period", "hour"), Range(whole=True)),
    "day_of_year": Range(1, 366, whole=True),
    "line rating": Range(high=math.inf),
}
