"""The cards that a filed plan needs: the hourly check, adequacy, seasonal storage and the money."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from nda.models.gtcep import Line, PlanResult
from nda.models.gtcep.horizon import Horizon, assets_in
from nda.report.charts import lines
from nda.report.markup import card, table


def figures_table(rows: Sequence[Any], columns: dict[str, tuple[str, str]]) -> str:
    """Some columns of a result's rows, each with its heading and its format."""
    cells = [
        [
            "none" if row[name] is None else format(row[name], form)
            for name, (_, form) in columns.items()
        ]
        for row in rows
    ]
    return table([words for words, _ in columns.values()], cells, 1)


def hourly_check(result: PlanResult) -> list[str]:
    """The year's figures beside those of the days."""
    columns = {
        "year": ("Year", ""),
        "unserved_gwh": ("Unserved, GWh", ",.2f"),
        "days_unserved_gwh": ("On the days", ",.2f"),
        "loss_of_load_hours": ("Hours short", ",.0f"),
        "emissions_mt": ("Emissions, Mt", ",.2f"),
        "days_emissions_mt": ("On the days", ",.2f"),
        "cap_usd_per_t": ("Cap's price, USD/t", ",.0f"),
        "cost_musd": ("Running cost, million USD", ",.1f"),
        "days_cost_musd": ("On the days", ",.1f"),
    }
    note = "One year of each period, through all its hours, without commitment, ramps or reserve."
    body = figures_table(result.hourly, columns)
    return [card("The whole year", note, body, wide=True)] * bool(result.hourly)


def adequacy(result: PlanResult) -> str:
    """Peak, firm capacity and retirements."""
    case, rows, before = result.case, [], -np.inf
    for row in result.table("years"):
        retired = [
            f"{a.existing} × {a.name}"
            + ("" if isinstance(a, Line) else f" ({a.existing * a.max_mw:,.0f} MW)")
            for a in case.assets
            if a.existing
            and a.retirement_year is not None
            and before < a.retirement_year <= row["year"]
        ]
        retired += [
            f"{-own['new_units']} × {own['asset']}, by choice"
            + f" ({own.get('branch')})" * bool(own.get("branch"))
            for own in result.plan
            if own["year"] == row["year"] and own["new_units"] < 0
        ]
        margin = "none" if row["margin"] is None else f"{row['margin']:.0%}"
        rows.append(
            [
                row["year"],
                "\n".join(retired),
                f"{row['peak_mw']:,.0f}",
                f"{row['firm_mw']:,.0f}",
                margin,
            ]
        )
        before = row["year"]
    note = "Firm capacity counts each plant at its capacity credit. The peak is the highest of any scenario."
    note += (
        "" if case.planning_margin is None else f" The margin must be {case.planning_margin:.0%}."
    )
    return card(
        "Peak, margin and retirements",
        note,
        table(["Year", "Retired", "Peak, MW", "Firm, MW", "Margin"], rows, 2),
        wide=True,
    )


def policies(result: PlanResult) -> list[str]:
    """The cap and the clean share against their targets, and their shadow prices."""
    groups = defaultdict(list)
    for row in result.table("policies"):
        groups[row["year"], row["policy"], row["price_unit"]].append(row)
    rows = []
    for (year, policy, unit), own in groups.items():
        form, worst = ("{:.1%}", min) if policy == "clean share" else ("{:,.3f} Mt", max)
        reached, price = (
            sum(r["probability"] * r[name] for r in own) for name in ("reached", "price")
        )
        figures = own[0]["target"], reached, worst(row["reached"] for row in own)
        rows.append([year, policy, *map(form.format, figures), f"{price:,.1f} {unit}"])
    note = (
        "A shadow price is what a little more room would save with this plan's units and their "
        "commitment fixed. It and the mean are averaged over the scenarios."
    )
    body = table(["Year", "Policy", "Target", "Mean", "Worst scenario", "Shadow price"], rows, 2)
    return [card("Policies", note, body, wide=True)] * bool(rows)


def seasonal_levels(result: PlanResult) -> list[str]:
    """The levels of the stores that have a yearly cycle, in the last period's likeliest scenario."""
    case, series = result.case, defaultdict(list)
    rows = [row for row in result.table("storage_year") if row["year"] == case.years[-1]]
    if not rows:
        return []
    shown = max(rows, key=lambda row: case.scenarios[row["scenario"]])
    for row in rows:
        if all(row.get(key) == shown.get(key) for key in ("scenario", "branch")):
            series[row["asset"]].append((row["day_of_year"], row["level_mwh"] / 1000))
    note = f"At the start of each date of year {shown['year']}, in scenario {shown['scenario']}."
    chart = lines({name: np.array(own) for name, own in series.items()}, "GWh", "day of the year")
    return [card("Storage through the year", note, chart)]


def cost_per_mwh(result: PlanResult) -> float:
    """The total cost over the demand, both discounted."""
    gwh = Horizon(result.case).weight @ [row["demand_gwh"] for row in result.table("years")]
    return float(1000 * (result.objective or 0) / gwh) if gwh else np.nan


def investment(result: PlanResult) -> str:
    """From the prices of what is built to the share of the total cost."""
    case = result.case
    chances = {(r["year"], r.get("branch")): r["probability"] for r in result.table("capacity")}
    prices = {(year, a.name): a.price for year in case.years for a in assets_in(case, year)}
    whole = sum(
        r["new_units"] * prices[r["year"], r["asset"]] * chances[r["year"], r.get("branch")]
        for r in result.plan
        if r["new_units"] > 0
    )
    rows = [row for row in result.table("costs") if row["kind"] == "investment"]
    paid = sum(row["musd"] * chances.get((row["year"], row.get("branch")), 0) for row in rows)
    figures = {
        "The whole prices of what is built": whole,
        "What is paid within the horizon, with interest, as in costs.csv": paid,
        "That, discounted to the first year, as in the total cost": result.costs["investment"],
    }
    body = table(["Investment", "Million USD"], [[k, f"{v:,.1f}"] for k, v in figures.items()], 1)
    return card(
        "Three figures for investment",
        "A unit that has a lifetime is paid for in instalments.",
        body,
    )
