"""The figures that a planner is asked for, year by year."""

import re
from collections import defaultdict

from nda.models.gtcep.case import Case, Plant, Renewable, Storage
from nda.models.gtcep.results.dispatch import Rows

YEAR_COLUMNS = (
    *("year", "demand_gwh", "unserved_gwh", "emissions_mt", "highest_emissions_mt"),
    *("max_emissions_mt", "renewable_gwh", "renewable_share", "curtailed_gwh", "curtailed_share"),
    *("peak_mw", "firm_mw", "margin"),
)
_RENEWABLE = re.compile(
    r"\b(hydro(power|electric)?|water|river|wind|solar|geothermal|biomass|biogas)\b"
)


def is_renewable(plant: Plant) -> bool:
    """Whether a plant's output counts as renewable: by its table, its inflow or its technology."""
    if isinstance(plant, Storage):
        return plant.inflow_profile is not None
    words = (plant.technology or "").lower().replace("_", " ")
    return isinstance(plant, Renewable) or bool(_RENEWABLE.search(words))


def yearly_figures(case: Case, dispatch: Rows, unserved: Rows, capacity: Rows) -> Rows:
    """Expected values for one year of each period; the highest emissions are a single scenario's.

    The renewable share is of all generation, and the curtailed share of all that renewables offer.
    The margin is that of firm capacity over the highest peak of any scenario.
    """
    rates = {plant.name: plant.emissions_t_per_mwh for plant in case.thermal.values()}
    renewable = {a.name for a in case.assets if isinstance(a, Plant) and is_renewable(a)}
    credits = {asset.name: case.credit(asset) for asset in case.assets}
    gwh: dict[tuple[int, str], float] = defaultdict(float)
    emitted: dict[int, dict[tuple[str, str], float]] = defaultdict(lambda: defaultdict(float))
    for row in unserved:
        for name in ("demand", "unserved"):
            gwh[row["year"], name] += row[f"{name}_mw"] * row["hours_per_year"] / 1000
    for row in capacity:
        if credits[row["asset"]]:
            gwh[row["year"], "firm"] += credits[row["asset"]] * row["mw"] * row["probability"]
    for row in dispatch:
        year, energy = row["year"], row["output_mw"] * row["hours_per_year"] / 1000
        if row["asset"] in renewable:
            gwh[year, "renewable"] += energy
            gwh[year, "curtailed"] += row.get("curtailed_mw", 0) * row["hours_per_year"] / 1000
        if (rate := rates.get(row["asset"])) is not None:
            gwh[year, "thermal"] += energy * (row["asset"] not in renewable)
            gwh[year, "emissions"] += rate * energy / 1000
            hours = (
                case.days[row["day"]]
                * case.profiles[row["scenario"], row["day"]].hours[row["period"] - 1]
            )
            emitted[year][row.get("branch", ""), row["scenario"]] += (
                rate * row["output_mw"] * hours / 1e6
            )

    def figures(year: int) -> tuple[float | None, ...]:
        made, wasted = gwh[year, "renewable"], gwh[year, "curtailed"]
        return (
            *(gwh[year, name] for name in ("demand", "unserved", "emissions")),
            max(emitted[year].values(), default=0.0),
            case.max_emissions.get(year),
            *(made, made / (made + gwh[year, "thermal"] or 1.0)),
            *(wasted, wasted / (made + wasted or 1.0)),
            *(
                peak := case.peak_mw(year),
                firm := gwh[year, "firm"],
                firm / peak - 1 if peak else None,
            ),
        )

    return [
        dict(zip(YEAR_COLUMNS, [year, *(v and round(float(v), 6) for v in figures(year))]))
        for year in case.years
    ]
