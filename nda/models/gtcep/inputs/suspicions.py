"""What is legal in a case, but probably a slip."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.hourly.mending import lone_spikes
from nda.models.gtcep.inputs.schema import ROUNDING, Remark

# The usual range of a price, its unit, and the least value that is not simply a token.
_PRICES = {
    "variable_cost": (0.5, 5000, "USD/MWh", 0.005),
    "value_of_lost_load": (50, 1e6, "USD/MWh", 0),
    "reserve_shortfall_cost": (0, 1e6, "USD/MWh", 0),
    "emission_price": (0.5, 5000, "USD per tonne", 0),
    "emission_excess_cost": (0.5, 50_000, "USD per tonne", 0),
    "investment_per_kw": (20, 50_000, "USD/kW", 0),
    "investment_musd": (0.1, 10_000, "million USD", 0),
    "fixed_cost_musd": (0, 1000, "million USD", 0),
    "emissions_t_per_mwh": (0, 5, "tonnes per MWh", 0),
}


def suspicions(case: Case, *, sound: bool) -> Iterator[Remark]:
    """All warnings. Those that weigh one table against another need a case that is `sound`."""
    for check in (_shares, _assets, _prices, _shapes, _islands):
        yield from check(case)
    if sound:
        yield from _demand(case)


def _shares(case: Case) -> Iterator[Remark]:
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
    if case.scenarios and 1e-9 < abs((total := sum(case.scenarios.values())) - 1) <= ROUNDING:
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


def _assets(case: Case) -> Iterator[Remark]:
    for key, unit in case.thermal.items():
        for column in ("max_gwh", "take_or_pay_gwh"):
            if (getattr(unit, column) or 0) > 8.785 * unit.max_mw:
                message = f"one unit makes at most {8.76 * unit.max_mw:g} GWh a year; is it in MWh?"
                yield "thermal", key, column, message
        if unit.startup_mw < unit.min_mw:
            message = f"it is below min_mw, {unit.min_mw:g}, so the unit can never start once off"
            yield "thermal", key, "startup_mw", message
    for table in schema.ASSETS if case.demand else ():
        for key, asset in getattr(case, table).items():
            if asset.max_new and (asset.earliest_year or -9999) > case.years[-1]:
                yield table, key, "earliest_year", f"it is after the last year, {case.years[-1]}"
            if asset.existing and (asset.retirement_year or 9999) <= case.years[0]:
                yield table, key, "retirement_year", "the existing units are gone in every year"
    if case.max_emissions and not any(unit.emissions_t_per_mwh for unit in case.thermal.values()):
        message = "no plant has emissions_t_per_mwh, so the cap does nothing"
        yield "demand", next(iter(case.max_emissions)), "max_emissions_mt", message


def _prices(case: Case) -> Iterator[Remark]:
    rows: list[Any] = [("case", name, {name: getattr(case, name, None)}) for name in _PRICES]
    rows += [(t, key, vars(a)) for t in schema.ASSETS for key, a in getattr(case, t).items()]
    rows += [("prices", key, values) for key, values in case.prices.items()]
    for table, key, values in rows:
        for column in sorted(_PRICES.keys() & values.keys()):
            (low, high, unit, token), value = _PRICES[column], values[column] or 0
            if token < value < low or value > high:
                message = f"{value:g} {unit} is unusual; is it off by a factor of a thousand?"
                yield table, key, column, message
    for year, name in case.prices if case.demand else ():
        if year > case.years[0] and year not in case.demand:
            later = [first for first in case.years if first > year]
            effect = f"takes effect in {later[0]}" if later else "never takes effect"
            yield "prices", (year, name), "year", f"no period begins in {year}, so this {effect}"


def _shapes(case: Case) -> Iterator[Remark]:
    for key, profile in case.profiles.items():
        if len(profile.load) != len(profile.hours):
            continue
        for k in np.flatnonzero(lone_spikes(np.asarray(profile.load, float))).tolist():
            message = f"{profile.load[k]:g} is a lone spike, over twice any other period of its day"
            yield "profiles", (*key, k), "load", message
        ends = np.cumsum(profile.hours)
        night = ((ends <= 3) | (ends - profile.hours >= 23)) & (abs(np.sum(profile.hours) - 24) < 1)
        for name, values in profile.availability.items():
            if {"solar", "pv", "sun"} & set(name.split("_")) and len(values) == len(night):
                for k in np.flatnonzero(night & (np.asarray(values) > 0.05))[:1].tolist():
                    yield "profiles", (*key, k), name, "the sun shines at night; is the clock UTC?"


def _demand(case: Case) -> Iterator[Remark]:
    plants = [*case.thermal.values(), *case.renewables.values()]
    for year, gwh in case.demand.items():
        most = sum(
            plant.max_mw * plant.existing * (year < (plant.retirement_year or 1e9))
            + plant.max_mw * plant.max_new * (year >= (plant.earliest_year or -1e9))
            for plant in plants
        )
        mean, peak = gwh / 8.76, case.peak_mw(year)
        if mean > most or peak > 1.5 * most:
            message = (
                f"demand averages {mean:,.0f} MW and peaks at {peak:,.0f} MW, but all plants that "
                f"could stand have {most:,.0f} MW" + "; is it in MWh?" * (mean > 50 * most)
            )
            yield "demand", year, "energy_gwh", message
        elif 0 < peak < most / 200:
            message = (
                f"demand peaks at {peak:.3g} MW, beside plants of {most:,.0f} MW; is it in TWh?"
            )
            yield "demand", year, "energy_gwh", message
        rate = max((unit.emissions_t_per_mwh for unit in case.thermal.values()), default=0)
        if 0 < 20 * rate * gwh / 1000 < case.max_emissions.get(year, 0):
            message = "it is far above all that could be emitted; is it in million tonnes?"
            yield "demand", year, "max_emissions_mt", message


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
