"""What must hold in the tables that tie days into a year, and scenarios into futures."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs.schema import MOST_HOURS, ROUNDING, Remark, are_numbers, unknown

_LONG_STORE = 24  # hours at full power, which one day's cycle cannot use


def _scenarios(case: Case) -> Iterator[Remark]:
    named: list[Any] = [("demand", key, "scenario", key[1]) for key in case.scenario_demand]
    named += [("prices", key, "scenario", key[2]) for key in case.scenario_costs]
    named += [("transitions", key, "from_scenario", key[0]) for key in case.transitions]
    named += [("transitions", key, "to_scenario", key[1]) for key in case.transitions]
    named += [
        (t, (s, 0), "scenario", s) for t in ("calendar", "hourly") for s in getattr(case, t) if s
    ]
    for table, key, column, name in named:
        if name not in case.scenarios:
            yield table, key, column, unknown("scenario", name, case.scenarios)
    for year, scenario in case.scenario_demand:
        if not case.demand.get(year):
            yield (
                "demand",
                (year, scenario),
                "year",
                f"{year} needs a plain row too, with some demand",
            )
    for place in case.scenario_costs:
        if place[1] not in (plants := case.thermal | case.renewables):
            yield "prices", place, "name", unknown("thermal or renewable plant", place[1], plants)
    for scenario in case.scenarios if case.transitions else ():
        row = {key: chance for key, chance in case.transitions.items() if key[0] == scenario}
        if are_numbers(*row.values()) and abs((total := sum(row.values())) - 1) > ROUNDING:
            message = f"the probabilities from {scenario!r} sum to {total:g}, not 1"
            yield "transitions", next(iter(row), None), "probability", message
    for table in ("calendar", "hourly"):
        if (given := getattr(case, table)) and "" not in given:
            for scenario in case.scenarios.keys() - given.keys():
                yield table, None, "scenario", f"there are no rows for the scenario {scenario!r}"


def _calendar(case: Case) -> Iterator[Remark]:
    for scenario, dates in case.calendar.items():
        if strays := [k for k, day in enumerate(dates) if day not in case.days]:
            for k in strays:
                yield "calendar", (scenario, k), "day", unknown("day", dates[k], case.days)
        elif are_numbers(*case.days.values()):
            counts = Counter(dates)
            for day, weight in case.days.items():
                # Weights need not be whole, and those of a leap year are scaled to 365 days.
                if abs(counts[day] - weight) > (weight > 0) * (1 + weight / 365):
                    message = f"{day!r} stands for {counts[day]} dates, but its days_per_year is {weight:g}"
                    yield (
                        "calendar",
                        (scenario, dates.index(day) if counts[day] else 0),
                        "day",
                        message,
                    )


def _stores(case: Case) -> Iterator[Remark]:
    series = [set(profile.availability) for profile in case.profiles.values()] or [set()]
    for key, store in case.storage.items():
        if store.cycle not in ("day", "year"):
            yield "storage", key, "cycle", f"it must be day or year, not {store.cycle!r}"
        if store.cycle == "year" and not case.calendar:
            message = "a yearly cycle needs calendar.csv, which `nda days` writes"
            yield "storage", key, "cycle", message
        if (name := store.inflow_profile) is not None and name not in set.intersection(*series):
            yield "storage", key, "inflow_profile", unknown("profile", name, series[0])


def _hours(case: Case) -> Iterator[Remark]:
    if sum(len(own.hours) for own in case.hourly.values()) > MOST_HOURS:
        yield "hourly", None, "hour", f"there are more than {MOST_HOURS:,} hours"


ERRORS = _scenarios, _calendar, _stores, _hours


def lacking_series(case: Case) -> list[str]:
    """The profiles that the case uses, and its hourly data do not have."""
    used = {*case.load_profiles.values(), *case.supply_profiles}
    return sorted(n for n in used if any(n not in own.availability for own in case.hourly.values()))


def suspicions(case: Case) -> Iterator[Remark]:
    """Warnings, for a case without errors."""
    for key, store in case.storage.items():
        if store.cycle == "day" and store.max_mwh > _LONG_STORE * store.max_mw > 0:
            message = (
                f"it holds {store.max_mwh / store.max_mw:.0f} hours, but on a daily cycle it carries "
                "nothing to the next day; set cycle to year"
            )
            yield "storage", key, "max_mwh", message
        if (store.max_charge_mw or 0) > store.max_mw:
            yield "storage", key, "max_charge_mw", "max_mw is lower, and limits charging too"
    if (margin := case.planning_margin) is not None and margin > 1:
        message = f"{margin:g} means {margin:.0%}; is it a percentage, not a fraction?"
        yield "case", "planning_margin", "planning_margin", message
    if margin is None and case.capacity_shortfall_cost is not None:
        name = "capacity_shortfall_cost"
        yield "case", name, name, "there is no planning_margin, so this does nothing"
    for name in lacking_series(case):
        taken = (
            f"there is no column {name!r}, so the hourly check takes it from the calendar's days"
        )
        needed = f"the hourly check needs a column {name!r} too"
        yield "hourly", None, "load", taken if case.calendar else needed
