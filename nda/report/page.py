"""The report of a plan: one HTML page that needs no script and no network."""

import itertools
import math
from html import escape
from typing import Any

from nda import InputError, NdaError, Result
from nda.models.gtcep import Line, PlanResult
from nda.models.gtcep.horizon import Horizon, assets_in
from nda.models.gtcep.inputs.matpower.importing import standing_assumptions
from nda.models.gtcep.plan import GROUPS
from nda.models.gtcep.year.check import misleading_years
from nda.report import outlook
from nda.report.answers import answers, guarantee, joined, percent_gap, shortage, shortages
from nda.report.charts import COLOURS, stacked, steps
from nda.report.general import render_result
from nda.report.markup import card, page, table
from nda.report.network import draw_network
from nda.report.operation import likeliest_branch, loading, mixes, prices, sums_by

__all__ = ["guarantee", "render_report"]
_MOST_SHORTAGES = 12
_STRUCTURES = {
    "shared": "One plan serves all scenarios.",
    "adaptive": "Each year after the first invests once its scenario is seen; charts show means.",
    "foresight": "Each scenario has a plan of its own; charts show means.",
}


def render_report(result: PlanResult | Result) -> str:
    """The report of a plan, or of any result of `nda.solve`, as HTML text."""
    if isinstance(result, Result):
        return render_result(result)
    if not isinstance(result, PlanResult):
        raise InputError(f"result must be a Result or a PlanResult, not {type(result).__name__}")
    if not result.costs:
        raise NdaError(f"the run ended {result.status} without a plan, so there is no report")
    figures = {
        f"{name}, million USD": f"{cost:,.1f}"
        for name, cost in {"total cost": result.objective, **result.costs}.items()
    }
    if math.isfinite(per_mwh := outlook.cost_per_mwh(result)):
        figures["USD per MWh of demand"] = f"{per_mwh:,.1f}"
    if math.isfinite(result.gap) and not result.evaluated:
        figures["at most above the best possible"] = percent_gap(result)
    told, warning = answers(result), ""
    if shortage(result):
        warning = f'<p class="warning" role="alert"><b>Warning.</b> {escape(told.pop("Unserved energy"))}</p>'
    if misleading_years(result.case, list(result.hourly)):
        warning += f'<p class="warning" role="alert"><b>Warning.</b> {escape(told.pop("The whole year"))}</p>'
    listed = "".join(f"<dt>{topic}</dt><dd>{escape(words)}</dd>" for topic, words in told.items())
    cards = [
        *(_years(result), *outlook.hourly_check(result), *_shortages(result), _builds(result)),
        *(_network(result), outlook.adequacy(result), *outlook.policies(result), *mixes(result)),
        *(*outlook.seasonal_levels(result), prices(result), loading(result), _costs(result)),
        *(outlook.investment(result), _bounds(result), _assumptions(result)),
    ]
    return page(
        f"Expansion plan: {result.case.name}", figures, f"{warning}<dl>{listed}</dl>", cards
    )


def _years(result: PlanResult) -> str:
    columns = {
        "year": ("Year", ""),
        "demand_gwh": ("Demand, GWh", ",.0f"),
        "unserved_gwh": ("Unserved, GWh", ",.2f"),
        "emissions_mt": ("Emissions, Mt", ",.2f"),
        "max_emissions_mt": ("Cap, Mt", ",.2f"),
        "renewable_share": ("Renewable share", ".1%"),
        "curtailed_gwh": ("Curtailed, GWh", ",.1f"),
    }
    body = outlook.figures_table(result.table("years"), columns)
    return card(
        "Year by year", "For one year of each period, averaged over the scenarios.", body, wide=True
    )


def _shortages(result: PlanResult) -> list[str]:
    worst = "{unserved_mw:,.1f} MW in scenario {scenario}, day {day}, period {period}"
    rows = [[r["year"], r["bus"], worst.format(**r), f"{r['gwh']:,.3f}"] for r in shortages(result)]
    body = table(["Year", "Bus", "At worst", "GWh a year"], rows[:_MOST_SHORTAGES], 3)
    note = "The largest amounts; unserved.csv has every period."
    return [card("Where energy goes unserved", note, body, wide=True)] if rows else []


def _builds(result: PlanResult) -> str:
    rows, closed = list[list[Any]](), list[str]()
    for (year, branch), own in itertools.groupby(
        result.plan, lambda r: (r["year"], r.get("branch"))
    ):
        assets = {asset.name: asset for asset in assets_in(result.case, year)}
        changes = [(row["new_units"], assets[row["asset"]]) for row in own]
        built = [(n, asset) for n, asset in changes if n > 0]
        closed.append(
            "\n".join(f"{-n} × {a.name} ({-n * a.max_mw:,.0f} MW)" for n, a in changes if n < 0)
        )
        plants = [
            f"{n:.3g} × {a.name} ({n * a.max_mw:,.0f} MW)"
            for n, a in built
            if not isinstance(a, Line)
        ]
        circuits = [f"{n:.3g} × {a.name}" for n, a in built if isinstance(a, Line)]
        when, price = f"{year} ({branch})" if branch else year, sum(n * a.price for n, a in built)
        rows.append([when, "\n".join(plants), "\n".join(circuits), f"{price:,.1f}"])
    headings = ["Year", "Plants", "Circuits", "Price"]
    for row, cell in zip([headings, *rows], ["Closed", *closed]) if any(closed) else ():
        row.insert(3, cell)
    body = table(headings, rows, len(headings) - 1, "Nothing is built.")
    return card("What to build, and when", "Whole prices in million USD, before discounting.", body)


def _network(result: PlanResult) -> str:
    branch = likeliest_branch(result)
    built = [
        r for r in result.plan if not r.get("branch") or f"{branch}/".startswith(f"{r['branch']}/")
    ]
    note = "A diagram, not a map. Filled buses get new plants."
    note += f" Shown for the likeliest branch, {branch}." if branch else ""
    return card(
        "The network", note, draw_network(result.case, [r for r in built if r["new_units"] > 0])
    )


def _costs(result: PlanResult) -> str:
    years = result.case.years
    sums = sums_by(
        result.table("costs"), lambda r: r["kind"], "year", years, lambda r: r["expected_musd"]
    )
    colours = dict(zip(GROUPS, COLOURS)) | {"unserved energy": COLOURS[-1]}
    colours |= {"capacity shortfall": "#24324a", "clean shortfall": "#5a3d7a"}
    return card(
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
    reason = "the gap asked for was proven" if result.status == "optimal" else result.status
    ended = f"The run ended after {result.seconds:,.0f} s: {result.message or reason.replace('_', ' ')}."
    return card(
        "Bounds over time",
        f"The lowest possible cost lies between the two lines. {ended}",
        steps(series, "million USD", "seconds"),
    )


def _assumptions(result: PlanResult) -> str:
    case, short = result.case, result.case.reserve_shortfall_cost
    end = case.years[-1] + Horizon(case).lengths[-1] - 1
    whole = [a.name for a in case.assets if a.max_new and a.price and a.lifetime_years is None]
    days = [f"{day} ({'once' if n == 1 else f'{n:.4g} times'})" for day, n in case.days.items()]
    yearly = [store.name for store in case.storage.values() if store.cycle == "year"]
    lines = [
        f"The horizon runs from year {case.years[0]} to year {end}, with building in "
        f"{joined(case.years)}. Costs are discounted at {100 * case.discount_rate:g}% a year.",
        f"{_STRUCTURES[result.structure]} The scenarios are "
        f"{joined([f'{name} ({chance:.0%})' for name, chance in case.scenarios.items()])}.",
        f"A year is made of the days {joined(days)}. Each is a cycle, so storage carries nothing "
        "from one day to another" + (f", except for {joined(yearly)}." if yearly else "."),
        f"Unserved energy costs {case.value_of_lost_load:,g} USD/MWh. The reserve is "
        f"{100 * case.reserve_fraction:g}% of demand, and a shortfall "
        + ("is not allowed." if short is None else f"costs {short:,g} USD/MWh."),
        "Power flows are linearised and have no losses.",
    ]
    if case.transitions and result.structure == "adaptive":
        lines.append(
            "From the third period on, scenarios follow each other as transitions.csv says."
        )
    if case.planning_margin is not None:
        cost = case.capacity_shortfall_cost
        lines.append(
            f"Firm capacity is {case.planning_margin:.0%} above the peak, and a shortfall "
            + ("is not allowed." if cost is None else f"costs {cost:,g} USD per kW and year.")
        )
    if case.emission_prices:
        path = [
            f"{case.emission_prices.get(y, case.emission_price):,g} from year {y}"
            for y in case.years
        ]
        lines.append(f"Emissions cost, in USD a tonne, {joined(path)}.")
    elif case.emission_price:
        lines.append(f"Emissions cost {case.emission_price:,g} USD a tonne.")
    if case.max_emissions and case.emission_excess_cost is not None:
        lines.append(f"Emissions above the cap cost {case.emission_excess_cost:,g} USD a tonne.")
    if case.min_clean_share and case.clean_shortfall_cost is not None:
        lines.append(f"Each MWh short of the clean share costs {case.clean_shortfall_cost:,g} USD.")
    if whole:
        lines.append(
            f"{len(whole)} of the candidates, such as {whole[0]}, have no lifetime_years. Their whole "
            "price counts however late they are built, which tells against building late."
        )
    items = "".join(f"<li>{escape(line)}</li>" for line in (*lines, *standing_assumptions(case)))
    note = (
        "The case's settings"
        + ", and then what ASSUMED.txt recorded when it was made" * bool(case.assumptions)
        + "."
    )
    return card("Assumptions", note, f"<ul>{items}</ul>", wide=True)
