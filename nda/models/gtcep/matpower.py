"""A case from a MATPOWER network, with everything that had to be assumed."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.io.tables import MOST_TABLE_BYTES
from nda.io.text import read_text
from nda.models.gtcep.case import Array, Case, Line, Renewable, Thermal
from nda.models.gtcep.starter import plain_day, starter_case

_WIDTHS = {"bus": 3, "gen": 10, "branch": 11, "gencost": 4}
_GROWTH, _YEARS, _NO_COST = 0.05, 5, 50.0
# Plants that are cheap to run are dear to build: USD/kW for variable costs up to so many USD/MWh.
_PLANT_PRICES = (10.0, 6000.0), (25.0, 2500.0), (60.0, 1000.0), (math.inf, 650.0)
_LINE_PRICE, _LEAST_LINE_PRICE = 1.5, 5.0  # million USD per MW of rating and unit of reactance
_RENEWABLE_PRICES = {"solar": 800.0, "wind": 1100.0}


def from_matpower(path: str | Path) -> tuple[Case, list[str]]:
    """The case for a MATPOWER file (format 2), and the list of assumptions made."""
    path, notes = Path(path), list[str]()
    tables, base_mva = _read(path)
    known = {f"{number:.0f}" for number in tables["bus"][:, 0]}
    for table, columns in (("gen", [0]), ("branch", [0, 1])):
        for row in tables[table]:
            if missing := [name for k in columns if (name := f"{row[k]:.0f}") not in known]:
                raise InputError(f"{path}, line {row[-1]:.0f}: there is no bus {missing[0]}")
    bus = tables["bus"][tables["bus"][:, 1] != 4]
    _count(
        notes,
        len(tables["bus"]) - len(bus),
        "isolated buses (type 4) are left out, with what they hold",
    )
    _count(notes, (bus[:, 2] < 0).sum(), "buses with negative load have load 0")
    if not (peak := float(bus[:, 2].clip(0).sum())):
        raise InputError(f"{path}: no bus has load")
    case = starter_case(path.stem)
    case.buses = {f"{row[0]:.0f}": float(max(row[2], 0) / peak) for row in bus}
    case.reference_bus, case.base_mva = f"{bus[(bus[:, 1] == 3).argmax(), 0]:.0f}", base_mva
    case.thermal = _plants(tables, case.buses, notes, path)
    case.lines = _corridors(tables["branch"], case.buses, notes)
    case.profiles = {("base", "typical"): (day := plain_day(1))}
    energy = peak / day.load.max() * 8.76
    case.demand = {k + 1: round(float(energy) * (1 + _GROWTH) ** k, 1) for k in range(_YEARS)}
    size, sites = float(f"{peak / 40:.1g}"), sorted(case.buses, key=lambda b: -case.buses[b])[:2]
    case.renewables = {
        (name := f"{kind}-{site}"): Renewable(
            name=name,
            bus=site,
            profile=kind,
            max_mw=size,
            existing=0,
            max_new=2,
            investment_per_kw=price,
        )
        for kind, price in _RENEWABLE_PRICES.items()
        for site in sites
    }
    settings = (
        "discount_rate",
        "reserve_fraction",
        "value_of_lost_load",
        "reserve_shortfall_cost",
        "max_angle_degrees",
    )
    return case, [
        f"demand.csv: {_YEARS} years; the file's load of {peak:g} MW is the first year's peak, and "
        f"demand grows by {_GROWTH:.0%} a year",
        "profiles.csv, days.csv, scenarios.csv: one made-up day in one scenario; `nda days` replaces it",
        "case.toml: " + ", ".join(f"{name} = {getattr(case, name):g}" for name in settings),
        f"renewables.csv: up to 2 new solar and wind plants of {size:g} MW at the largest loads, for "
        f"{_RENEWABLE_PRICES['solar']:g} and {_RENEWABLE_PRICES['wind']:g} USD/kW",
        *notes,
        "resistance, shunts, reactive power, voltages, branch angle limits and DC lines are left out",
    ]


def _count(notes: list[str], count: Any, what: str) -> None:
    if count:
        notes.append(f"{count} {what}")


def _read(path: Path) -> tuple[dict[str, Array], float]:
    """The matrices, each with its rows' line numbers as a last column."""
    text = re.sub(r"[%#].*", "", read_text(path, MOST_TABLE_BYTES))
    base = re.search(r"\.baseMVA\s*=\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)\s*;?\s*$", text, re.MULTILINE)
    if base is None or not float(base[1]):
        raise InputError(
            f"{path}: there is no mpc.baseMVA, so this is no MATPOWER case of format 2"
        )
    if edit := re.search(r"\.(bus|gen|branch|gencost)\s*\([^=\n]*\)\s*=[^=]", text):
        line = text.count("\n", 0, edit.start()) + 1
        raise InputError(
            f"{path}, line {line}: this code changes the data; run it and use savecase"
        )
    tables = {}
    for name, width in _WIDTHS.items():
        found = re.search(rf"\.{name}\s*=\s*\[([^\]]*)(\]?)", text)
        if found is None and name != "gencost":
            raise InputError(f"{path}: there is no mpc.{name}")
        line, rows = text.count("\n", 0, found.start(1) if found else 0) + 1, []
        if found and not found[2]:
            raise InputError(
                f"{path}, line {line}: mpc.{name} has no closing ], so the file is cut off"
            )
        for piece in re.finditer(r"((?:\.\.\..*\n|[^;\n])*)[;\n]?", found[1] if found else ""):
            if fields := re.sub(r"\.\.\..*\n|,", " ", piece[1]).split():
                try:
                    values = [float(field) for field in fields]
                except ValueError as error:
                    raise InputError(f"{path}, line {line}: in mpc.{name}, {error}") from None
                if len(values) < width or any(map(math.isnan, values[:width])):
                    raise InputError(
                        f"{path}, line {line}: a row of mpc.{name} needs {width} numbers"
                    )
                rows.append((values, line))
            line += piece[0].count("\n")
        widest = max((len(values) for values, _ in rows), default=width)
        padded = [[*values, *[0.0] * (widest - len(values)), line] for values, line in rows]
        tables[name] = np.array(padded).reshape(len(rows), widest + 1)
    return tables, float(base[1])


def _plants(
    tables: dict[str, Array], buses: Any, notes: list[str], path: Path
) -> dict[str, Thermal]:
    gen, costs = tables["gen"], tables["gencost"]
    if 0 < len(costs) < len(gen):
        raise InputError(
            f"{path}, line {costs[-1, -1]:.0f}: mpc.gencost has fewer rows than mpc.gen"
        )
    useful = np.isfinite(gen[:, 8]) & (gen[:, 8] > 0)
    _count(notes, (gen[:, 7] <= 0).sum(), "generators out of service are left out")
    _count(notes, (~useful).sum(), "generators without a positive, finite capacity are left out")
    _count(
        notes, (useful & (gen[:, 9] < 0)).sum(), "generators with a negative minimum have minimum 0"
    )
    kinds: Counter[tuple[str, float, float, float]] = Counter()
    for k in np.flatnonzero(useful & (gen[:, 7] > 0)):
        low, high = float(np.clip(gen[k, 9], 0, gen[k, 8])), float(gen[k, 8])
        cost = _mean_cost(costs[k], low, high, path) if len(costs) else _NO_COST
        if (bus := f"{gen[k, 0]:.0f}") in buses:
            kinds[bus, low, high, round(cost, 4)] += 1
    prices = ", ".join(f"{price:g} up to {cost:g}" for cost, price in _PLANT_PRICES[:-1])
    notes += [
        "thermal.csv: variable_cost is the mean slope of the cost curve from least to most output; "
        "no-load and start-up costs are left out"
        if len(costs)
        else f"thermal.csv: the file has no costs, so variable_cost is {_NO_COST:g}",
        "thermal.csv: ramps and startup_mw equal max_mw, so they do not bind",
        "thermal.csv: one more unit of each plant that burns fuel may be built, for USD/kW of "
        f"{prices} USD/MWh, and {_PLANT_PRICES[-1][1]:g} above",
    ]
    plants: dict[str, Thermal] = {}
    for (bus, low, high, cost), count in kinds.items():
        name = _fresh(f"G{high:g}-{bus}", plants)
        plants[name] = Thermal(
            name=name,
            bus=bus,
            min_mw=low,
            max_mw=high,
            variable_cost=cost,
            ramp_up_mw=high,
            ramp_down_mw=high,
            startup_mw=high,
            existing=count,
            max_new=int(cost >= 1),
            investment_per_kw=next(price for most, price in _PLANT_PRICES if cost <= most),
        )
    return plants


def _mean_cost(row: Array, low: float, high: float, path: Path) -> float:
    model, count = row[0], int(row[3]) if math.isfinite(row[3]) else -1
    size = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= size <= len(row) - 5 or (model == 1 and count < 2):
        raise InputError(
            f"{path}, line {row[-1]:.0f}: this is no polynomial or piecewise-linear cost"
        )
    data = row[4 : 4 + size]
    ends: Array
    if model == 1:
        low, high = np.clip([low, high], data[0], data[-2]) if low < high else (data[0], data[-2])
        low, high = (low, high) if low < high else (data[0], data[-2])
        ends = np.interp([low, high], data[::2], data[1::2])
    else:
        low = low if low < high else 0.0
        ends = np.polyval(data, [low, high])
    return float((ends[1] - ends[0]) / max(high - low, 1e-9))


def _corridors(branch: Array, buses: Any, notes: list[str]) -> dict[str, Line]:
    kinds: dict[tuple[str, str, float, float], int] = {}
    for row in branch:
        start, end = (f"{number:.0f}" for number in sorted(row[:2]))
        if start in buses and end in buses and start != end:
            reactance = round(float(row[3] * (row[8] or 1)), 8) or 1e-4
            key = start, end, reactance, float(row[5]) or math.inf
            kinds[key] = kinds.get(key, 0) + int(row[10] > 0)
    _count(notes, (branch[:, 10] <= 0).sum(), "branches out of service count as not built")
    _count(notes, (branch[:, 5] == 0).sum(), "branches with a rating of 0 have no limit (inf)")
    _count(notes, (branch[:, 3] == 0).sum(), "branches without reactance have 0.0001")
    _count(
        notes,
        (~np.isin(branch[:, 8], (0, 1))).sum(),
        "transformers have their reactance times their ratio",
    )
    _count(notes, (branch[:, 9] != 0).sum(), "phase shifts are left out")
    notes.append(
        "lines.csv: one more circuit may be built in each corridor that has a limit or none in "
        f"service, for {_LINE_PRICE:g} million USD times reactance times MW (500 if unlimited), and "
        f"at least {_LEAST_LINE_PRICE:g}"
    )
    lines: dict[str, Line] = {}
    for (start, end, reactance, rating), count in kinds.items():
        name, limited = _fresh(f"{start}-{end}", lines), math.isfinite(rating)
        price = max(_LINE_PRICE * abs(reactance) * (rating if limited else 500), _LEAST_LINE_PRICE)
        lines[name] = Line(
            name=name,
            from_bus=start,
            to_bus=end,
            reactance_pu=reactance,
            max_mw=rating,
            existing=count,
            max_new=int(limited or not count),
            investment_musd=round(price, 1),
        )
    return lines


def _fresh(name: str, taken: Any) -> str:
    return next(
        n for k in range(len(taken) + 1) if (n := f"{name} ({k + 1})" if k else name) not in taken
    )
