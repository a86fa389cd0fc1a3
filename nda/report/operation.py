"""The cards on how a plan is run: its mix of plants, a day's dispatch, prices and line loading."""

import bisect
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from nda.models.gtcep import Case, PlanResult
from nda.models.gtcep.plan import Rows
from nda.report.charts import COLOURS, heat_map, stacked
from nda.report.markup import card, table

_MOST_SERIES, _MOST_LINES = 8, 12
_BANDS = 10, 25, 40, 60, 100  # USD/MWh, by which many thermal plants are grouped
_UNSERVED, _OTHER, _STORAGE = "unserved energy", "all other plants", "storage"
_FIXED_COLOURS = {_OTHER: COLOURS[-2], _STORAGE: "#24324a", _UNSERVED: COLOURS[-1]}
_USUAL = {
    "coal": "#3d3d3d",
    "lignite": "#7a5230",
    "gas ccgt": "#e08e2b",
    "ocgt peaker": "#f0b088",
    "oil diesel": "#9c6644",
    "nuclear": "#b05fa8",
    "hydro water reservoir": "#2f6690",
    "wind": "#4fb3c8",
    "solar pv": "#d9b930",
    "biomass geothermal": "#3f9c6d",
    "battery": "#8e6bb0",
    "hydrogen": "#d77fa1",
}


def sums_by(
    rows: Rows,
    series: Callable[[Any], str],
    label: str,
    labels: Sequence[Any],
    value: Callable[[Any], float],
) -> dict[str, list[float]]:
    """The rows' values, added up by series and label."""
    sums: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(labels))
    for row in rows:
        sums[series(row)][labels.index(row[label])] += value(row)
    return sums


def likeliest_branch(result: PlanResult) -> str:
    """The branch of the last year that has the highest probability."""
    last = [row for row in result.table("capacity") if row["year"] == result.case.years[-1]]
    return max(last, key=lambda row: row["probability"]).get("branch", "") if last else ""


def _hardest_day(result: PlanResult) -> tuple[Callable[[Rows], Rows], str]:
    """What picks the rows of the last year's day of highest demand, and that day in words."""
    rows, place = result.table("unserved"), (result.case.years[-1], likeliest_branch(result))
    last = [row for row in rows if (row["year"], row.get("branch", "")) == place]
    peak = max(last or rows, key=lambda row: row["demand_mw"])
    keys = [key for key in ("year", "branch", "scenario", "day") if key in peak]
    words = "The day of highest demand: year {year}, scenario {scenario}, day {day}.".format(**peak)
    return lambda rows: [row for row in rows if all(row[key] == peak[key] for key in keys)], words


def _kinds(case: Case) -> dict[str, str]:
    """Each plant's series in the charts, in order of merit."""
    kinds, limits = {}, [None, *_BANDS, None]
    for plant in sorted(case.thermal.values(), key=lambda plant: plant.variable_cost):
        low, high = limits[bisect.bisect_left(_BANDS, plant.variable_cost) :][:2]
        band = f"{low} to {high}" if low and high else f"over {low}" if low else f"up to {high}"
        many = len(case.thermal) > _MOST_SERIES
        kinds[plant.name] = f"thermal, {band} USD/MWh" if many else plant.name
    kinds |= {plant.name: f"{plant.profile} (renewable)" for plant in case.renewables.values()}
    kinds |= {s.name: "hydro" if s.inflow_profile else _STORAGE for s in case.storage.values()}
    return kinds | {a.name: a.technology for a in case.assets if a.technology and a.name in kinds}


def _usual_colour(kind: str) -> str | None:
    words = re.findall("[a-z]+", kind.lower())
    return next(
        (colour for names, colour in _USUAL.items() if set(words) & set(names.split())), None
    )


def mixes(result: PlanResult) -> list[str]:
    """Capacity, energy, and the hardest day's dispatch, in the same colours."""
    case, kinds = result.case, _kinds(result.case)
    supply = result.table("dispatch") + result.table("unserved")
    stores = {store.name for store in case.storage.values() if not store.inflow_profile}
    made = [row for row in supply if row.get("asset") not in stores]
    energy: Counter[str] = Counter()
    for row in made:
        if "asset" in row:
            energy[kinds[row["asset"]]] += row["output_mw"] * row["hours_per_year"]
    named = {asset.technology for asset in case.assets}
    shown = {*dict(energy.most_common(_MOST_SERIES)), *named}
    colours: dict[str, Any] = dict.fromkeys(kind for kind in kinds.values() if kind in shown)
    for kind in colours:
        usual = _usual_colour(kind)
        colours[kind] = None if usual in colours.values() else usual
    spare = itertools.cycle([c for c in COLOURS[:-2] if c not in colours.values()] or COLOURS)
    colours = {kind: colour or next(spare) for kind, colour in colours.items()} | _FIXED_COLOURS

    def chart(rows: Rows, label: str, labels: Sequence[Any], value: Any, unit: str) -> str:
        def series(row: Any) -> str:
            kind = kinds[row["asset"]] if "asset" in row else _UNSERVED
            return kind if kind in colours else _OTHER

        sums = sums_by(rows, series, label, labels, value)
        return stacked(labels, {name: sums[name] for name in colours}, colours, unit, label)

    def power(row: Any) -> float:
        return row.get("output_mw", 0) + row.get("unserved_mw", 0)

    plants = [row for row in result.table("capacity") if row["kind"] != "line"]
    of_day, when = _hardest_day(result)
    periods = sorted({row["period"] for row in of_day(supply)})
    when += " Storage charges below the axis." * bool(result.table("storage_operation"))
    standing = chart(plants, "year", case.years, lambda r: r["mw"] * r["probability"], "MW")
    output = chart(made, "year", case.years, lambda r: power(r) * r["hours_per_year"] / 1000, "GWh")
    return [
        card("Capacity", "What stands in each year.", standing),
        card("Energy", "Expected output in one year of each period.", output),
        card("A day's dispatch", when, chart(of_day(supply), "period", periods, power, "MW")),
    ]


def prices(result: PlanResult) -> str:
    """The hardest day's prices by bus and period."""
    (of_day, when), by_bus = _hardest_day(result), defaultdict(list)
    for row in of_day(result.table("bus_prices")):
        by_bus[row["bus"]].append(row["usd_per_mwh"])
    note = f"The cost of one more MWh at each bus, with the units that run held as they are. {when}"
    return card("Prices", note, heat_map(by_bus, "USD/MWh", "bus", "period"))


def loading(result: PlanResult) -> str:
    """The busiest corridors."""
    lines: dict[str, Rows] = defaultdict(list)
    for row in result.table("flows"):
        if row["year"] == result.case.years[-1]:
            lines[row["asset"]].append(row)
    rows = []
    for name, own in lines.items():
        hours = sum(row["hours_per_year"] for row in own)
        mean = sum(row["loading"] * row["hours_per_year"] for row in own) / hours
        full = sum(row["hours_per_year"] for row in own if row["loading"] > 0.999)
        rows.append(
            (mean, [name, f"{mean:.0%}", f"{max(r['loading'] for r in own):.0%}", f"{full:,.0f}"])
        )
    busiest = [cells for _, cells in sorted(rows, key=lambda row: -row[0])[:_MOST_LINES]]
    note = f"The busiest corridors in year {result.case.years[-1]}, as a share of their limit."
    return card(
        "Line loading",
        note,
        table(["Corridor", "Mean", "Peak", "Hours at limit"], busiest, 1, "No line stands."),
    )
