"""What a planner is asked about a plan, in plain words."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from nda.models.gtcep import PlanResult
from nda.models.gtcep.year.check import misleading_years

_NOTHING_GWH = _NOTHING_MUSD = 5e-4  # less than this is a solver's rounding


def answers(result: PlanResult) -> dict[str, str]:
    """Sentences by topic."""
    return {
        "What is built": _built(result),
        **_closed(result),
        "Unserved energy": shortage(result)
        or "All demand is served on the case's days, in every scenario.",
        "The whole year": whole_year(result),
        **_reserve(result),
        **_cautions(result),
        "Emissions": _emissions(result),
        "Renewables": _renewables(result),
        "Cost and proof": guarantee(result),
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
    least = math.floor(result.lower_bound * 10 + 1e-6) / 10
    most = math.ceil(saving * 10 - 1e-6) / 10
    return (
        f"{cost} It is proven that no {subject} costs less than {least:,.1f} million, so the very best "
        f"one could save at most {most:,.1f} million: a gap of {percent_gap(result)}.{other} The proof "
        "holds for the model and the days given, and not for whether the forecasts come true."
    )


def percent_gap(result: PlanResult) -> str:
    """The proven gap, rounded up."""
    return f"{math.ceil(result.gap * 1e4 - 1e-6) / 1e4:.2%}"


def joined(words: Sequence[Any]) -> str:
    """A list as one would say it."""
    words = list(map(str, words))
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def gwh(value: float) -> str:
    """An amount of energy, with the digits that matter."""
    return f"{value:,.0f} GWh" if value >= 100 else f"{value:.3g} GWh"


def _built(result: PlanResult) -> str:
    kinds = {row["asset"]: row["kind"] for row in result.table("capacity")}
    chances = {(r["year"], r.get("branch")): r["probability"] for r in result.table("capacity")}
    sizes, amounts = {a.name: a.max_mw for a in result.case.assets}, dict[int, Counter[str]]()
    for row in (row for row in result.plan if row["new_units"] > 0):
        kind = kinds[row["asset"]]
        units = row["new_units"] * chances[row["year"], row.get("branch")]
        amounts.setdefault(row["year"], Counter())[kind] += units * (
            1 if kind == "line" else sizes[row["asset"]]
        )
    words = {"thermal": "thermal plants", "renewable": "renewables", "storage": "storage"}

    def part(kind: str, amount: float) -> str:
        if kind == "line":
            return f"{amount:.3g} circuit{'s' * (round(amount, 2) != 1)}"
        return f"{amount:,.0f} MW of {words[kind]}"

    sentences = [
        f"In year {year}, {joined([part(*pair) for pair in own.items()])}."
        for year, own in sorted(amounts.items())
    ]
    mean = " These are means over the scenarios." * (result.structure != "shared")
    return " ".join(sentences) + mean if sentences else "Nothing is built."


def _closed(result: PlanResult) -> dict[str, str]:
    closed = [
        f"{-row['new_units']} × {row['asset']} in year {row['year']}"
        + f" ({row.get('branch')})" * bool(row.get("branch"))
        for row in result.plan
        if row["new_units"] < 0
    ]
    return {"What is closed": f"By choice, {joined(closed)}."} if closed else {}


def shortages(result: PlanResult) -> list[dict[str, Any]]:
    """Expected unserved energy by year and bus, with its worst period; the largest first."""
    found: dict[tuple[int, str], dict[str, Any]] = {}
    for row in result.table("unserved"):
        if row["unserved_mw"] > 1e-5:
            own = found.setdefault((row["year"], row["bus"]), {"gwh": 0.0, "unserved_mw": 0.0})
            own["gwh"] += row["unserved_mw"] * row["hours_per_year"] / 1000
            own |= row if row["unserved_mw"] > own["unserved_mw"] else {}
    return sorted((r for r in found.values() if r["gwh"] > _NOTHING_GWH), key=lambda r: -r["gwh"])


def shortage(result: PlanResult) -> str:
    """How much energy goes unserved, where and when; empty if none does."""
    if not (places := shortages(result)):
        return ""
    amounts = [
        f"{gwh(row['unserved_gwh'])} in year {row['year']} "
        f"({100 * row['unserved_gwh'] / row['demand_gwh']:.2g}% of demand)"
        for row in result.table("years")
        if row["unserved_gwh"] > _NOTHING_GWH
    ]
    buses = list(dict.fromkeys(row["bus"] for row in places))
    others = [f"{len(buses) - 3} more"] * (len(buses) > 3)
    worst = max(places, key=lambda row: row["unserved_mw"])
    return (
        f"This plan has blackouts. Averaged over the scenarios, it leaves unserved {joined(amounts)}, "
        f"at bus {joined(buses[:3] + others)}. The worst is {worst['unserved_mw']:,.1f} MW at bus "
        f"{worst['bus']}, in year {worst['year']}, scenario {worst['scenario']}, day {worst['day']}, "
        f"period {worst['period']}. Each MWh of it is charged at {result.case.value_of_lost_load:,g} USD."
    )


def whole_year(result: PlanResult) -> str:
    """What the hourly check has found, or that it is missing."""
    if not result.hourly:
        how = (
            "--hourly does that." if result.case.hourly else "`nda days` and then --hourly do that."
        )
        return (
            "The hourly check is missing: this plan has been run on the case's days only, and a whole "
            f"year can hold blackouts and emissions that they do not show. {how}"
        )
    amounts = [
        f"{gwh(row['unserved_gwh'])} in year {row['year']} (the days show {gwh(row['days_unserved_gwh'])})"
        for row in result.hourly
        if row["unserved_gwh"] > _NOTHING_GWH
    ]
    years = misleading_years(result.case, list(result.hourly))
    return (
        "Run through every hour, the plan "
        + (f"leaves unserved {joined(amounts)}. " if amounts else "serves all demand. ")
        + (
            f"The days mislead in year {joined(years)}. "
            if years
            else "The days and the year agree. "
        )
        + "This check is optimistic, since it has no commitment, minimum output, ramps or reserve."
    )


def _cautions(result: PlanResult) -> dict[str, str]:
    """What holds in the model, and would surprise an operator."""

    def years(table: str, holds: Callable[[Any], bool]) -> str:
        return joined(list(dict.fromkeys(row["year"] for row in result.table(table) if holds(row))))

    angle = result.case.max_angle_degrees
    found = {
        "Planning margin": (
            years(
                "costs", lambda r: r["kind"] == "capacity shortfall" and r["musd"] > _NOTHING_MUSD
            ),
            "Firm capacity falls short of the margin in year {}, which is paid for.",
        ),
        "Clean share": (
            years("costs", lambda r: r["kind"] == "clean shortfall" and r["musd"] > _NOTHING_MUSD),
            "The clean share is not met in year {}, which is paid for.",
        ),
        "Angle limit": (
            years("unserved", lambda r: abs(r["angle_degrees"]) > angle * (1 - 1e-6)),
            "The limit on angles is reached in year {}, so it may hold flows back more than the lines do.",
        ),
        "Storage": (
            years("storage_operation", lambda r: min(r["charge_mw"], r["discharge_mw"]) > 1e-3),
            "Storage charges and discharges at once in year {}, which disposes of surplus energy.",
        ),
    }
    return {topic: words.format(when) for topic, (when, words) in found.items() if when}


def _reserve(result: PlanResult) -> dict[str, str]:
    missed = [
        row
        for row in result.table("costs")
        if row["kind"] == "reserve shortfall" and row["musd"] > _NOTHING_MUSD
    ]
    years = joined(list(dict.fromkeys(row["year"] for row in missed)))
    cost = sum(row["expected_musd"] for row in missed)
    words = f"The reserve is not always held in year {years}, which is charged at {cost:,.2f} million USD."
    return {"Reserve": words} if missed else {}


def _emissions(result: PlanResult) -> str:
    if not any(plant.emissions_t_per_mwh for plant in result.case.thermal.values()):
        return "The case gives no emission rates, so none are counted."

    def part(row: dict[str, Any]) -> str:
        words, cap = f"{row['emissions_mt']:,.2f} in year {row['year']}", row["max_emissions_mt"]
        if cap is None:
            return words
        if (excess := row["highest_emissions_mt"] - cap) > 1e-6 * (1 + cap):
            return (
                f"{words} (the cap of {cap:g} is exceeded by up to {excess:.3g}, which is paid for)"
            )
        return f"{words} (within the cap of {cap:g})"

    uncapped = " There is no cap." * (not result.case.max_emissions)
    return f"Million tonnes a year: {joined(list(map(part, result.table('years'))))}.{uncapped}"


def _renewables(result: PlanResult) -> str:
    years = result.table("years")
    if not any(row["renewable_gwh"] + row["curtailed_gwh"] for row in years):
        return "No renewable plant runs."
    ends = {row["year"]: row for row in (years[0], years[-1])}.values()
    shares = joined([f"{row['renewable_share']:.1%} in year {row['year']}" for row in ends])
    most = max(years, key=lambda row: row["curtailed_gwh"])
    curtailed = (
        f"Curtailment is highest in year {most['year']}, at {gwh(most['curtailed_gwh'])}, or "
        f"{most['curtailed_share']:.1%} of what they could make."
    )
    nothing = most["curtailed_gwh"] <= _NOTHING_GWH
    return f"Their share of generation is {shares}. {'Nothing is curtailed.' if nothing else curtailed}"
