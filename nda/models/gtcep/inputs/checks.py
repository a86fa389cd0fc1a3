"""What must hold in a case."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs import outlook, schema, transition
from nda.models.gtcep.inputs.schema import ROUNDING, Remark, are_numbers, unknown
from nda.models.gtcep.inputs.suspicions import suspicions

# A table (or "case" for a setting), the row's key, the column, the message, and whether it only warns.
Finding = tuple[str, Any, str | None, str, bool]
_MAY_BE_NONE = {"reserve_shortfall_cost", "earliest_year", "retirement_year", "reactance_pu"}


def findings(case: Case) -> Iterator[Finding]:
    """Every error in a case, then every warning."""
    errors: list[Any] = [(*found, False) for check in _ERRORS for found in check(case)]
    yield from errors
    if not any(found[3].startswith("it must be a number, not") for found in errors):
        yield from ((*found, True) for found in suspicions(case, sound=not errors))
    if not errors:
        yield from ((*found, True) for found in outlook.suspicions(case))
        yield from ((*found, True) for found in transition.suspicions(case))


def _complaint(rule: str, value: Any) -> str | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return f"it must be a number, not {value!r}"
    return schema.RANGES.get(rule, schema.Range()).complaint(float(value))


def _ranges(case: Case) -> Iterator[Remark]:
    cells: list[Any] = [
        ("case", n, n, n, getattr(case, n)) for n in schema.SETTINGS + schema.OPTIONAL_SETTINGS
    ]
    for table, (key_column, column) in schema.PAIRS.items():
        for key, value in getattr(case, table).items():
            cells += [
                (table, key, key_column, key_column, key),
                (table, key, column, column, value),
            ]
        if not getattr(case, table):
            yield table, None, key_column, "the table needs at least one row"
    for table in schema.ASSETS:
        for key, asset in getattr(case, table).items():
            for column, value in vars(asset).items():
                rule = "line rating" if (table, column) == ("lines", "max_mw") else column
                cells.append((table, key, column, rule, value))
    for column, field in schema.EXTRAS["demand"].items():
        cells += [("demand", year, column, column, v) for year, v in getattr(case, field).items()]
    for key, gwh in case.scenario_demand.items():
        cells.append(("demand", key, "energy_gwh", "energy_gwh", gwh))
    for place, cost in case.scenario_costs.items():
        cells += [
            ("prices", place, c, c, v) for c, v in (("year", place[0]), ("variable_cost", cost))
        ]
    for key, chance in case.transitions.items():
        cells.append(("transitions", key, "probability", "probability", chance))
    for key, prices in case.prices.items():
        cells += [("prices", key, c, c, value) for c, value in {"year": key[0], **prices}.items()]
    optional = _MAY_BE_NONE.union(*schema.ADDED.values())
    loads = {"hours", "load", *case.load_profiles.values()}
    loads |= {store.inflow_profile for store in case.storage.values() if store.inflow_profile}
    loads -= {plant.profile for plant in case.renewables.values()}
    loads -= {plant.availability_profile for plant in case.thermal.values()}
    for table, key, column, rule, value in cells:
        if column in schema.NAMES or (value is None and column in optional):
            continue
        if complaint := _complaint(
            rule, int(value) if column in schema.FLAGS and isinstance(value, bool) else value
        ):
            yield table, key, column, complaint
    series: list[Any] = [("profiles", key, own) for key, own in case.profiles.items()]
    for table, key, profile in series + [("hourly", (s,), own) for s, own in case.hourly.items()]:
        for column, values in {
            "hours": profile.hours,
            "load": profile.load,
            **profile.availability,
        }.items():
            if np.ndim(values) != 1 or len(values) != len(profile.hours) or not len(values):
                yield table, (*key, 0), column, "it needs one value per period"
                continue
            rule = (
                "availability" if column not in loads else "hours" if column == "hours" else "load"
            )
            if (values := np.asarray(values)).dtype.kind == "f" and not (
                _complaint(rule, values.min()) or _complaint(rule, values.max())
            ):
                continue
            for k, value in enumerate(values.tolist()):
                if complaint := _complaint(rule, value):
                    yield table, (*key, k), column, complaint


def _references(case: Case) -> Iterator[Remark]:
    if case.buses and case.reference_bus not in case.buses:
        yield (
            "case",
            "reference_bus",
            "reference_bus",
            unknown("bus", case.reference_bus, case.buses),
        )
    series = [set(profile.availability) for profile in case.profiles.values()]
    seen: set[str] = set()
    for table in schema.ASSETS:
        for key, asset in getattr(case, table).items():
            if asset.name in seen:
                yield table, key, "name", f"another asset is called {asset.name!r} too"
            seen.add(asset.name)
            for column in ("bus", "from_bus", "to_bus"):
                if (
                    case.buses
                    and hasattr(asset, column)
                    and getattr(asset, column) not in case.buses
                ):
                    yield table, key, column, unknown("bus", getattr(asset, column), case.buses)
            if table == "renewables" and not all(asset.profile in names for names in series):
                yield (
                    table,
                    key,
                    "profile",
                    unknown("profile", asset.profile, set.intersection(*series)),
                )
    for bus, name in case.load_profiles.items():
        if bus not in case.buses:
            yield "buses", bus, "load_profile", unknown("bus", bus, case.buses)
        elif not all(name in names for names in series):
            yield "buses", bus, "load_profile", unknown("profile", name, set.intersection(*series))
    for column, field in schema.EXTRAS["demand"].items():
        for year in getattr(case, field).keys() - case.demand.keys():
            yield "demand", year, column, f"no period begins in {year}"
    assets = {asset.name: asset for asset in case.assets}
    for key, values in case.prices.items():
        if key[1] not in assets:
            yield "prices", key, "name", unknown("asset", key[1], assets)
            continue
        for column in values:
            if column not in schema.PRICE_COLUMNS or not hasattr(assets[key[1]], column):
                yield "prices", key, column, f"the asset {key[1]!r} has no such price"
    for scenario, day in case.profiles:
        for column, name, names in (
            ("scenario", scenario, case.scenarios),
            ("day", day, case.days),
        ):
            if names and name not in names:
                yield "profiles", (scenario, day, 0), column, unknown(column, name, names)
    for scenario in case.scenarios if case.profiles else ():
        for day in case.days:
            if (scenario, day) not in case.profiles:
                yield "days", day, "day", f"profiles has no periods for it in scenario {scenario!r}"
    if not case.profiles:
        yield "profiles", None, "scenario", "the table needs at least one row"


def _consistency(case: Case) -> Iterator[Remark]:
    for key, unit in case.thermal.items():
        if are_numbers(unit.min_mw, unit.max_mw) and unit.min_mw > unit.max_mw:
            yield "thermal", key, "min_mw", f"{unit.min_mw:g} is above max_mw, {unit.max_mw:g}"
        costs = [
            own.get("variable_cost", 0) for (_, n), own in case.prices.items() if n == unit.name
        ]
        costs += [cost for (_, n, _), cost in case.scenario_costs.items() if n == unit.name]
        if (
            unit.take_or_pay_gwh
            and are_numbers(unit.variable_cost, *costs)
            and min(unit.variable_cost, *costs, 0) < 0
        ):
            yield (
                "thermal",
                key,
                "take_or_pay_gwh",
                "a contract needs a variable_cost of at least 0",
            )
    for key, line in case.lines.items():
        if line.kind not in ("ac", "dc"):
            yield "lines", key, "kind", f"it must be ac or dc, not {line.kind!r}"
        if line.kind == "dc" and line.max_mw == math.inf:
            yield "lines", key, "max_mw", "a dc link needs a finite limit"
        if line.from_bus == line.to_bus:
            yield "lines", key, "to_bus", "a line must join two different buses"
        if line.kind == "ac" and not line.reactance_pu:
            yield "lines", key, "reactance_pu", "it must not be 0 or missing, except on a dc link"
    chances = list(case.scenarios.values())
    if chances and are_numbers(*chances) and abs(sum(chances) - 1) > ROUNDING:
        last = list(case.scenarios)[-1]
        yield "scenarios", last, "probability", f"the probabilities sum to {sum(chances):g}, not 1"
    if case.days and not any(case.days.values()):
        yield "days", next(iter(case.days)), "days_per_year", "at least one day must count"


_ERRORS: tuple[Callable[[Case], Any], ...] = (
    _ranges,
    _references,
    _consistency,
    transition.errors,
    *outlook.ERRORS,
)
