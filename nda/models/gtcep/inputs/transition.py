"""What must hold, and what is probably a slip, in a case's clean shares, projects and retirements."""

from collections.abc import Iterator

import numpy as np

from nda.models.gtcep.case import Asset, Case, Profile, Renewable, Storage, Thermal
from nda.models.gtcep.horizon import Horizon
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.schema import Remark, are_numbers, unknown


def errors(case: Case) -> Iterator[Remark]:
    """What makes a case invalid."""
    series = [set(profile.availability) for profile in case.profiles.values()] or [set()]
    for key, plant in case.thermal.items():
        if (name := plant.availability_profile) is not None and name not in set.intersection(
            *series
        ):
            yield "thermal", key, "availability_profile", unknown("profile", name, series[0])
    for table in schema.ASSETS:
        for key, asset in getattr(case, table).items():
            if not are_numbers(asset.min_new, asset.max_new):
                continue
            if asset.min_new > asset.max_new:
                yield (
                    table,
                    key,
                    "min_new",
                    f"{asset.min_new:g} is above max_new, {asset.max_new:g}",
                )
            elif asset.min_new % 1 and not getattr(asset, "continuous", 0):
                yield table, key, "min_new", "it must be a whole number, unless continuous is 1"
    for key, line in case.lines.items():
        if line.continuous and line.kind != "dc":
            yield (
                "lines",
                key,
                "continuous",
                "only a dc link can have any size; ac circuits are whole",
            )


def suspicions(case: Case) -> Iterator[Remark]:
    """Warnings, for a case without errors."""
    for table in schema.ASSETS:
        for key, asset in getattr(case, table).items():
            year = asset.retirement_year
            if (
                asset.existing
                and year is not None
                and year > case.years[0]
                and year not in case.demand
            ):
                later = [first for first in case.years if first > year]
                if later or year < case.years[-1] + Horizon(case).lengths[-1]:
                    effect = f"until {later[0]}" if later else "to the end"
                    yield (
                        table,
                        key,
                        "retirement_year",
                        f"no period begins in {year}, so the units run on {effect}",
                    )
    yield from _shares(case)
    yield from _late_candidates(case)


def _shares(case: Case) -> Iterator[Remark]:
    if case.clean_shortfall_cost is not None and not case.min_clean_share:
        name = "clean_shortfall_cost"
        yield "case", name, name, "there is no min_clean_share, so this does nothing"
    for year, share in case.min_clean_share.items():
        most = min(_most_clean_share(case, year, scenario) for scenario in case.scenarios)
        if most < share:
            rest = "go unserved" if case.clean_shortfall_cost is None else "be paid for"
            message = (
                f"{share:.0%} cannot be met: all clean plants that could stand make at most "
                f"{most:.0%} of demand, so the rest will {rest}"
            )
            yield "demand", year, "min_clean_share", message


def _most_clean_share(case: Case, year: int, scenario: str) -> float:
    """With everything built, nothing curtailed, and no limit on the network."""
    clean = [a for a in case.assets if not isinstance(a, Thermal) or a.clean]
    made = needed = 0.0
    for day, count in case.days.items():
        profile = case.profiles[scenario, day]
        hours = count * np.asarray(profile.hours, float)
        made += sum(_most_units(a, year) * hours @ _output(a, profile) for a in clean)
        for bus, share in case.buses.items():
            load = profile.availability.get(case.load_profiles.get(bus, ""), profile.load)
            needed += share * hours @ load * case.energy_gwh(year, scenario) / 8.76
    return made / needed if needed else 1.0


def _most_units(asset: Asset, year: int) -> int:
    existing = asset.existing * (asset.retirement_year is None or year < asset.retirement_year)
    return existing + asset.max_new * (asset.earliest_year is None or year >= asset.earliest_year)


def _output(asset: Asset, profile: Profile) -> np.ndarray:
    """The most MW that one unit generates in each period. A store only has its inflow."""
    if isinstance(asset, Thermal):
        name, usual = asset.availability_profile, 1.0
    elif isinstance(asset, Renewable | Storage):
        name, usual = asset.profile if isinstance(asset, Renewable) else asset.inflow_profile, 0.0
    else:
        return np.zeros(len(profile.hours))
    return asset.max_mw * np.asarray(
        profile.availability.get(name or "", np.full(len(profile.hours), usual))
    )


def _late_candidates(case: Case) -> Iterator[Remark]:
    """Plants whose whole price counts, though they can first stand with few of the horizon's years left."""
    lengths = Horizon(case).lengths
    dearest = max((plant.variable_cost for plant in case.thermal.values()), default=0.0)
    emitting = max((plant.emissions_t_per_mwh for plant in case.thermal.values()), default=0.0)
    dearest += emitting * max([case.emission_price, *case.emission_prices.values()])
    for table in ("thermal", "renewables"):
        for key, plant in getattr(case, table).items():
            is_late = (
                plant.earliest_year is not None
                and case.years[0] < plant.earliest_year <= case.years[-1]
            )
            if not (is_late and plant.lifetime_years is None and plant.max_new > plant.min_new):
                continue
            years = lengths[np.array(case.years) >= plant.earliest_year].sum()
            days = [(n, case.profiles[s, d]) for s in case.scenarios for d, n in case.days.items()]
            mwh = sum(n * np.asarray(own.hours) @ _output(plant, own) for n, own in days) / len(
                case.scenarios
            )
            if years * mwh * (dearest - plant.variable_cost) / 1e6 < plant.price:
                message = (
                    f"without lifetime_years its whole price counts, and the fuel that it can save in "
                    f"the last {years} years of the horizon does not pay for that"
                )
                yield table, key, "earliest_year", message
