"""The report of a plan: one HTML page that needs no script and no network."""

import bisect
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from nda import NdaError
from nda.models.gtcep import Line, PlanResult
from nda.models.gtcep.plan import GROUPS, Rows
from nda.report.charts import COLOURS, stacked, steps
from nda.report.network import draw_network

_MOST_SERIES, _MOST_LINES = 8, 12
_BANDS = 10, 25, 40, 60, 100  # USD/MWh, by which many thermal plants are grouped
_UNSERVED, _OTHER = "unserved energy", "all other plants"
_STRUCTURES = {
    "shared": "One plan serves all scenarios.",
    "adaptive": "Each year after the first invests once its scenario is seen; charts show means.",
    "foresight": "Each scenario has a plan of its own; charts show means.",
}


def guarantee(result: PlanResult) -> str:
    """What the bounds prove, in plain words."""
    cost = f"This plan can be built and run for {result.objective:,.1f} million USD, "
    cost += "discounted and averaged over the scenarios."
    saving = result.upper_bound - result.lower_bound
    if not math.isfinite(saving):
        return f"{cost} The run ended before it proved how much cheaper a plan could be."
    subject = "way to run this plan" if result.evaluated else "plan"
    other = " Other plans were not considered." if result.evaluated else ""
    # Rounded outward, so that the sentence is as true as the bound.
    least, most = (
        math.floor(result.lower_bound * 10 + 1e-6) / 10,
        math.ceil(saving * 10 - 1e-6) / 10,
    )
    return (
        f"{cost} It is proven that no {subject} costs less than {least:,.1f} million, so the very best "
        f"one could save at most {most:,.1f} million: a gap of {result.gap:.2%}.{other} The proof "
        "holds for the model and data given, and not for whether the forecasts come true."
    )


def render_report(result: PlanResult) -> str:
    """The report as HTML text."""
    if not result.costs:
        raise NdaError(f"the run ended {result.status} without a plan, so there is no report")
    figures = {"total cost": result.objective, **result.costs}
    headline = "".join(
        f"<div><b>{v:,.1f}</b><span>{k}, million USD</span></div>" for k, v in figures.items()
    )
    sections = [
        _builds(result),
        _network(result),
        *_mixes(result),
        _loading(result),
        _costs(result),
        _bounds(result),
    ]
    title = escape(f"Expansion plan: {result.case.name}")
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    reason = "the gap asked for was reached" if result.status == "optimal" else result.status
    ended = f"The run ended after {result.seconds:,.0f} s: {reason.replace('_', ' ')}."
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{style}</style></head>\n<body><main><h1>{title}</h1>"
        f'<div class="figures">{headline}</div><p>{escape(guarantee(result))}</p>'
        f"<p>{_STRUCTURES[result.structure]} {ended}</p>\n"
        f'<div class="cards">{chr(10).join(sections)}</div></main></body></html>\n'
    )


def _section(title: str, note: str, body: str) -> str:
    return f"<section><h2>{escape(title)}</h2><p>{escape(note)}</p>{body}</section>"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], words: int) -> str:
    """A table whose first `words` columns are text, and the rest numbers."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        styles = [""] * words + [' class="number"'] * len(cells)
        return (
            "<tr>"
            + "".join(f"<{tag}{s}>{escape(str(c))}</{tag}>" for s, c in zip(styles, cells))
            + "</tr>"
        )

    body = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table>{body}</table></div>'


def _sums(
    rows: Rows,
    series: Callable[[Any], str],
    label: str,
    labels: Sequence[Any],
    value: Callable[[Any], float],
) -> dict[str, list[float]]:
    sums: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(labels))
    for row in rows:
        sums[series(row)][labels.index(row[label])] += value(row)
    return sums


def _builds(result: PlanResult) -> str:
    assets, rows = {asset.name: asset for asset in result.case.assets}, []
    for (year, branch), own in itertools.groupby(
        result.plan, lambda r: (r["year"], r.get("branch"))
    ):
        built = [(row["new_units"], assets[row["asset"]]) for row in own]
        plants = [
            f"{n} × {a.name} ({n * a.max_mw:,.0f} MW)" for n, a in built if not isinstance(a, Line)
        ]
        circuits = [f"{n} × {a.name}" for n, a in built if isinstance(a, Line)]
        when, price = f"{year} ({branch})" if branch else year, sum(n * a.price for n, a in built)
        rows.append([when, "\n".join(plants), "\n".join(circuits), f"{price:,.1f}"])
    body = (
        _table(["Year", "Plants", "Circuits", "Price"], rows, 3)
        if rows
        else "<p>Nothing is built.</p>"
    )
    return _section(
        "What to build, and when", "Prices are in million USD, before discounting.", body
    )


def _likeliest_branch(result: PlanResult) -> str:
    last = [row for row in result.table("capacity") if row["year"] == result.case.years[-1]]
    return max(last, key=lambda row: row["probability"]).get("branch", "") if last else ""


def _network(result: PlanResult) -> str:
    branch = _likeliest_branch(result)
    built = [
        r for r in result.plan if not r.get("branch") or f"{branch}/".startswith(f"{r['branch']}/")
    ]
    note = "A diagram, not a map. Filled buses get new plants."
    note += f" Shown for the likeliest branch, {branch}." if branch else ""
    return _section("The network", note, draw_network(result.case, built))


def _mixes(result: PlanResult) -> list[str]:
    """Capacity, energy, and the hardest day's dispatch, in the same colours."""
    case, dispatch, unserved = result.case, result.table("dispatch"), result.table("unserved")
    kinds = {plant.name: f"{plant.profile} (renewable)" for plant in case.renewables.values()}
    for plant in case.thermal.values():
        many = len(case.thermal) > _MOST_SERIES
        band = bisect.bisect_left(_BANDS, plant.variable_cost)
        low, high = [None, *_BANDS, None][band : band + 2]
        price = (
            f"thermal, {low} to {high}"
            if low and high
            else f"thermal, over {low}"
            if low
            else f"thermal, up to {high}"
        )
        price += " USD/MWh"
        kinds[plant.name] = price if many else plant.name
    energy: Counter[str] = Counter()
    for row in dispatch:
        energy[kinds[row["asset"]]] += row["output_mw"] * row["hours_per_year"]
    shown = dict(energy.most_common(_MOST_SERIES))
    merit = sorted(case.thermal.values(), key=lambda plant: plant.variable_cost)
    order = [kinds[p.name] for p in (*merit, *case.renewables.values()) if kinds[p.name] in shown]
    colours = dict(zip(dict.fromkeys(order), COLOURS)) | {
        _OTHER: COLOURS[-2],
        _UNSERVED: COLOURS[-1],
    }

    def chart(rows: Rows, label: str, labels: Sequence[Any], value: Any, unit: str) -> str:
        def series(row: Any) -> str:
            kind = kinds[row["asset"]] if "asset" in row else _UNSERVED
            return kind if kind in colours else _OTHER

        sums = _sums(rows, series, label, labels, value)
        return stacked(labels, {name: sums[name] for name in colours}, colours, unit, label)

    def power(row: Any) -> float:
        return row.get("output_mw", 0) + row.get("unserved_mw", 0)

    plants = [row for row in result.table("capacity") if row["kind"] != "line"]
    branch = _likeliest_branch(result)
    last = [r for r in unserved if r["year"] == case.years[-1] and r.get("branch", "") == branch]
    peak = max(last or unserved, key=lambda row: row["demand_mw"])
    keys = [key for key in ("year", "branch", "scenario", "day") if key in peak]
    day = [row for row in dispatch + unserved if all(row[key] == peak[key] for key in keys)]
    periods = sorted({row["period"] for row in day})
    when = "The day of highest demand: year {year}, scenario {scenario}, day {day}.".format(**peak)
    return [
        _section(
            "Capacity",
            "What stands in each year.",
            chart(plants, "year", case.years, lambda r: r["mw"] * r["probability"], "MW"),
        ),
        _section(
            "Energy",
            "Expected output in each year.",
            chart(
                dispatch + unserved,
                "year",
                case.years,
                lambda r: power(r) * r["hours_per_year"] / 1000,
                "GWh",
            ),
        ),
        _section("A day's dispatch", when, chart(day, "period", periods, power, "MW")),
    ]


def _loading(result: PlanResult) -> str:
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
    return _section(
        "Line loading", note, _table(["Corridor", "Mean", "Peak", "Hours at limit"], busiest, 1)
    )


def _costs(result: PlanResult) -> str:
    years = result.case.years
    sums = _sums(
        result.table("costs"), lambda r: r["kind"], "year", years, lambda r: r["expected_musd"]
    )
    colours = dict(zip(GROUPS, COLOURS)) | {_UNSERVED: COLOURS[-1]}
    return _section(
        "Costs",
        "Discounted and expected; the bars add up to the total cost.",
        stacked(years, sums, colours, "million USD", "year"),
    )


def _bounds(result: PlanResult) -> str:
    names = {"best plan": "upper_bound", "proven bound": "lower_bound"}
    moments: list[Any] = [*result.history, result]
    series = {
        name: [(m.seconds, getattr(m, bound)) for m in moments if math.isfinite(getattr(m, bound))]
        for name, bound in names.items()
    }
    return _section(
        "Bounds over time",
        "The lowest possible cost lies between the two lines.",
        steps(series, "million USD", "seconds"),
    )
