"""The tables and settings of a case, and the values that each column may take."""

import dataclasses
import math
from dataclasses import dataclass

from nda.models.gtcep.case import Line, Renewable, Thermal

FORMAT = 1
ASSETS = {"thermal": Thermal, "renewables": Renewable, "lines": Line}
PAIRS = {
    "buses": ("bus", "load_share"),
    "demand": ("year", "energy_gwh"),
    "scenarios": ("scenario", "probability"),
    "days": ("day", "days_per_year"),
}
PROFILE_COLUMNS = "scenario", "day", "period", "hours", "load"
SETTINGS = (
    *("name", "discount_rate", "reserve_fraction", "value_of_lost_load"),
    *("base_mva", "max_angle_degrees", "reference_bus"),
)
OPTIONAL_SETTINGS = "reserve_shortfall_cost", "emission_price"
NAMES = {"name", "bus", "from_bus", "to_bus", "reference_bus", "profile", "scenario", "day"}


def columns_of(table: str) -> tuple[list[str], list[str]]:
    """An asset table's required and optional columns."""
    fields = dataclasses.fields(ASSETS[table])
    first = ["name", "bus", "from_bus", "to_bus", "profile", "min_mw"]
    required = [f.name for f in fields if f.default is dataclasses.MISSING]
    required.sort(key=lambda name: first.index(name) if name in first else len(first))
    return required, [f.name for f in fields if f.name not in required]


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
    **dict.fromkeys(("probability", "availability"), Range(high=1)),
    "discount_rate": Range(-1, above=True),
    "period": Range(whole=True),
    "line rating": Range(high=math.inf),
}
