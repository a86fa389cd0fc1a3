"""What must hold in a case, and what is legal but probably wrong."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nda.errors import nearest
from nda.models.gtcep import schema
from nda.models.gtcep.case import Case

# A table (or "case" for a setting), the row's key, the column, the message, and whether it only warns.
Finding = tuple[str, Any, str | None, str, bool]
Remark = tuple[str, Any, str | None, str]
_ROUNDING = 1.5e-3  # in a sum of probabilities, as in three times 0.333


def findings(case: Case) -> Iterator[Finding]:
    """Every error in a case, then every warning."""
    errors: list[Any] = [(*found, False) for check in _ERRORS for found in check(case)]
    yield from errors
    if not any(found[3].startswith("it must be a number, not") for found in errors):
        yield from ((*found, True) for found in _suspicions(case))


def _complaint(rule: str, value: Any) -> str | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return f"it must be a number, not {value!r}"
    return schema.RANGES.get(rule, schema.Range()).complaint(float(value))


def _ranges(case: Case) -> Iterator[Remark]:
    cells = [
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
    optional = "reserve_shortfall_cost", "earliest_year", "retirement_year"
    for table, key, column, rule, value in cells:
        if column in schema.NAMES or (value is None and column in optional):
            continue
        if complaint := _complaint(rule, value):
            yield table, key, column, complaint
    for (scenario, day), profile in case.profiles.items():
        for column, values in {
            "hours": profile.hours,
            "load": profile.load,
            **profile.availability,
        }.items():
            if np.ndim(values) != 1 or len(values) != len(profile.hours) or not len(values):
                yield "profiles", (scenario, day, 0), column, "it needs one value per period"
                continue
            rule = column if column in ("hours", "load") else "availability"
            for k, value in enumerate(np.asarray(values).tolist()):
                if complaint := _complaint(rule, value):
                    yield "profiles", (scenario, day, k), column, complaint


def _references(case: Case) -> Iterator[Remark]:
    def unknown(kind: str, name: str, names: Any) -> str:
        return f"there is no {kind} {name!r}{nearest(str(name), map(str, names))}"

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
    def real(*values: Any) -> bool:
        return all(isinstance(v, numbers.Real) and not math.isnan(v) for v in values)

    for key, unit in case.thermal.items():
        if real(unit.min_mw, unit.max_mw) and unit.min_mw > unit.max_mw:
            yield "thermal", key, "min_mw", f"{unit.min_mw:g} is above max_mw, {unit.max_mw:g}"
    for key, line in case.lines.items():
        if line.from_bus == line.to_bus:
            yield "lines", key, "to_bus", "a line must join two different buses"
        if line.reactance_pu == 0:
            yield "lines", key, "reactance_pu", "it must not be 0"
    for before, year in zip(case.years, case.years[1:]) if real(*case.demand) else ():
        if year != before + 1:
            yield "demand", year, "year", f"years must be consecutive, but {year} follows {before}"
    chances = list(case.scenarios.values())
    if chances and real(*chances) and abs(sum(chances) - 1) > _ROUNDING:
        last = list(case.scenarios)[-1]
        yield "scenarios", last, "probability", f"the probabilities sum to {sum(chances):g}, not 1"
    if case.days and not any(case.days.values()):
        yield "days", next(iter(case.days)), "days_per_year", "at least one day must count"


_ERRORS: tuple[Callable[[Case], Any], ...] = _ranges, _references, _consistency


def _suspicions(case: Case) -> Iterator[Remark]:
    for name, most in (("discount_rate", 0.5), ("reserve_fraction", 0.5)):
        if (value := getattr(case, name)) > most:
            yield (
                "case",
                name,
                name,
                f"{value:g} means {value:.0%}; is it a percentage, not a fraction?",
            )
    first_bus = next(iter(case.buses), None)
    if case.buses and abs((total := sum(case.buses.values())) - 1) > 0.01:
        hint = "; are they percentages, not fractions?" * (total > 50)
        yield "buses", first_bus, "load_share", f"the shares sum to {total:g}, not 1{hint}"
    if case.scenarios and 1e-9 < abs((total := sum(case.scenarios.values())) - 1) <= _ROUNDING:
        last = list(case.scenarios)[-1]
        yield (
            "scenarios",
            last,
            "probability",
            f"the probabilities sum to {total:g} and are rescaled",
        )
    for scenario in case.scenarios:
        days = [(n, case.profiles.get((scenario, day))) for day, n in case.days.items()]
        hours = sum(n * np.sum(profile.hours) for n, profile in days if profile is not None)
        if hours and abs(hours / 8760 - 1) > 0.01:
            message = (
                f"the days add up to {hours:g} hours in scenario {scenario!r}, not a year's 8760"
            )
            yield "days", next(iter(case.days)), "days_per_year", message
            break
    for (scenario, day), profile in case.profiles.items():
        if len(profile.load) and (load := np.mean(profile.load)) > 10:
            message = (
                f"it averages {load:g}, but is a factor on mean load; is it a percentage, or MW?"
            )
            yield "profiles", (scenario, day, 0), "load", message
            break
    for key, unit in case.thermal.items():
        if unit.startup_mw < unit.min_mw:
            message = f"it is below min_mw, {unit.min_mw:g}, so the unit can never start once off"
            yield "thermal", key, "startup_mw", message
    for table in schema.ASSETS if case.demand else ():
        for key, asset in getattr(case, table).items():
            if asset.max_new and (asset.earliest_year or -9999) > case.years[-1]:
                yield table, key, "earliest_year", f"it is after the last year, {case.years[-1]}"
            if asset.existing and (asset.retirement_year or 9999) <= case.years[0]:
                yield table, key, "retirement_year", "the existing units are gone in every year"
    yield from _islands(case)


def _islands(case: Case) -> Iterator[Remark]:
    """Loads that no line, existing or possible, joins to the reference bus."""
    neighbours: dict[str, list[str]] = {}
    for line in case.lines.values():
        if line.existing or line.max_new:
            neighbours.setdefault(line.from_bus, []).append(line.to_bus)
            neighbours.setdefault(line.to_bus, []).append(line.from_bus)
    reached, waiting = {case.reference_bus}, [case.reference_bus]
    while waiting:
        new = set(neighbours.get(waiting.pop(), ())) - reached
        reached |= new
        waiting += new
    for bus, share in case.buses.items() if case.reference_bus in case.buses else ():
        if share > 0 and bus not in reached:
            message = f"bus {bus!r} has load on an island: no line can join it to the reference bus"
            yield "buses", bus, "bus", message
