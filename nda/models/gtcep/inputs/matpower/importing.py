"""A case from a MATPOWER network, with everything that had to be assumed."""

import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.errors import as_path
from nda.io.tables import as_name
from nda.models.gtcep.case import Array, Case, Line
from nda.models.gtcep.inputs.matpower.matlab import Network, read_network
from nda.models.gtcep.inputs.matpower.plants import (
    add_candidates,
    add_generators,
    count,
    fresh,
    nimble_plant,
)
from nda.models.gtcep.inputs.starter import SETTINGS, plain_day

_GROWTH, _YEARS = 0.05, 5
_LINE_PRICE, _LEAST_LINE_PRICE = 1.5, 5.0  # million USD per MW of rating and unit of reactance
_LIFETIMES = {"Thermal": 30, "Renewable": 25, "Line": 40}
_IS_THE_PEAK = re.compile(r"load of (\d+(?:\.\d+)?(?:e[+-]\d+)?) MW is the first year's peak")
_DAYS = "profiles.csv, days.csv, scenarios.csv: "


def is_imported(case: Case) -> bool:
    """Whether a case's first peak is still the network's load, as its assumptions record it."""
    found = _IS_THE_PEAK.search(case.assumptions)
    # Its energy was rounded to a tenth of a GWh, which is some 0.02 MW.
    close = {"rel_tol": 1e-4, "abs_tol": 0.02}
    return found is not None and math.isclose(case.peak_mw(case.years[0]), float(found[1]), **close)


def _settings_line(case: Case) -> str:
    values = {name: getattr(case, name) for name in SETTINGS if name != "base_mva"}
    return "case.toml: " + ", ".join(f"{n} = {v:g}" for n, v in values.items() if v is not None)


def standing_assumptions(case: Case) -> list[str]:
    """A case's assumptions, without those of its import that its tables now contradict."""
    growth = np.array([case.demand[year] for year in case.years]) / (
        case.demand[case.years[0]] or 1
    )
    grows = len(growth) == _YEARS and np.allclose(growth, (1 + _GROWTH) ** np.arange(_YEARS), 1e-3)

    def stands(line: str) -> bool:
        if _IS_THE_PEAK.search(line):
            return grows and is_imported(case)
        if line.startswith("case.toml: discount_rate"):
            return line == _settings_line(case)
        return "one made-up day" not in line or list(case.profiles.values()) == [plain_day(1)]

    return list(filter(stands, case.assumptions.splitlines()))


def assumptions_with_days(case: Case, keeps_peak: bool, words: str) -> str:
    """A case's assumptions, without those that real days make untrue."""
    lines = [line for line in case.assumptions.splitlines() if not line.startswith(_DAYS)]
    lines.append(_DAYS + words)
    return "\n".join(line for line in lines if keeps_peak or not _IS_THE_PEAK.search(line))


def from_matpower(path: str | Path) -> tuple[Case, list[str]]:
    """The case for a MATPOWER file (format 2), and the list of assumptions made."""
    path = as_path("path", path)
    path, notes = Path(path), list[str]()
    network = read_network(path)
    buses, tables = _bus_names(network, path), network.tables
    _move_dispatchable_loads(tables, notes)
    bus = tables["bus"][tables["bus"][:, 1] != 4]
    count(
        notes,
        len(tables["bus"]) - len(bus),
        "isolated buses (type 4) are left out, with what they hold",
    )
    if not 0 < (peak := float(bus[:, 2].clip(0).sum())) < math.inf:
        raise InputError(f"{path}: no bus has load, or one has an infinite load")
    buses = {number: buses[number] for number in bus[:, 0].tolist()}
    day, settings = plain_day(1), dict[str, Any](SETTINGS, base_mva=network.base_mva)
    energy = peak / day.load.max() * 8.76
    case = Case(
        name=path.stem,
        **settings,
        reference_bus=buses[bus[(bus[:, 1] == 3).argmax(), 0]],
        buses={buses[row[0]]: float(max(row[2], 0) / peak) for row in bus},
        thermal={},
        renewables={},
        lines={},
        demand={k + 1: round(float(energy) * (1 + _GROWTH) ** k, 1) for k in range(_YEARS)},
        scenarios={"base": 1.0},
        days={"typical": 365.0},
        profiles={("base", "typical"): day},
    )
    add_generators(case, network, buses, peak, path, notes)
    for number, load in bus[bus[:, 2] < 0][:, [0, 2]].tolist():
        name = fresh(f"embedded-{buses[number]}", case)
        case.thermal[name] = nimble_plant(
            0.0, 0.0, name=name, bus=buses[number], max_mw=-load, existing=1
        )
    count(
        notes,
        (bus[:, 2] < 0).sum(),
        "negative loads are plants of that size, named embedded, that cost nothing",
    )
    _add_corridors(case, tables["branch"], buses, notes)
    _add_links(case, tables["dcline"], buses, peak, notes)
    if unread := sorted(set(network.unread) - {"version"}):
        notes.append(f"these fields are left out: {', '.join(f'mpc.{name}' for name in unread)}")
    for asset in case.assets:
        if asset.max_new:
            asset.lifetime_years = _LIFETIMES[type(asset).__name__]
    assumed = [
        f"demand.csv: {_YEARS} years; the file's load of {peak:g} MW is the first year's peak, "
        f"and demand grows by {_GROWTH:.0%} a year",
        f"{_DAYS}one made-up day in one scenario; `nda days` replaces it",
        _settings_line(case),
        add_candidates(case, peak),
        "lifetime_years of candidates: {Thermal} for thermal plants, {Renewable} for renewables, "
        "and {Line} for lines".format(**_LIFETIMES),
        *notes,
        "resistance, shunts, reactive power, voltages and branch angle limits are left out",
    ]
    return replace(case, assumptions="\n".join(assumed)), assumed


def _move_dispatchable_loads(tables: dict[str, Array], notes: list[str]) -> None:
    """MATPOWER writes a load that responds to price as a generator whose output is negative."""
    gen, bus = tables["gen"], tables["bus"]
    is_load = (gen[:, 7] > 0) & (gen[:, 8] == 0) & (gen[:, 9] < 0)
    for number, least in gen[is_load][:, [0, 9]]:
        bus[bus[:, 0] == number, 2] -= least
    gen[is_load, 8] = math.nan  # which is neither a plant, nor one that is left out
    count(notes, is_load.sum(), "dispatchable loads count in full as demand, at any price")


def _bus_names(network: Network, path: Path) -> dict[float, str]:
    """Each bus's name by its number, once the tables are seen to agree with each other."""
    tables, numbers = network.tables, network.tables["bus"][:, 0].tolist()
    known: set[float] = set()
    for number, line in tables["bus"][:, [0, -1]].tolist():
        if number in known:
            raise InputError(f"{path}, line {line:.0f}: the bus {number:.0f} is given twice")
        known.add(number)
    for table, columns in (("gen", [0]), ("branch", [0, 1]), ("dcline", [0, 1])):
        for row in tables[table]:
            if missing := [row[k] for k in columns if row[k] not in known]:
                raise InputError(f"{path}, line {row[-1]:.0f}: there is no bus {missing[0]:.0f}")
    for name, (line, texts) in network.lists.items():
        if len(texts) != (rows := len(tables[table := name[:3]])):
            raise InputError(
                f"{path}, line {line}: mpc.{name} has {len(texts)} entries, but mpc.{table} has {rows} rows"
            )
    names = [as_name(" ".join(n.split())) for n in network.lists.get("bus_name", (0, []))[1]]
    uses = Counter(names) + Counter(f"{number:.0f}" for number, n in zip(numbers, names) if not n)
    return {
        number: name if name and uses[name] == 1 else f"{name} {number:.0f}".strip()
        for number, name in zip(numbers, names or [""] * len(numbers))
    }


def _add_corridors(case: Case, branch: Array, buses: dict[float, str], notes: list[str]) -> None:
    kinds: dict[tuple[str, str, float, float], int] = {}
    for row in branch:
        start, end = sorted(row[:2])
        if start in buses and end in buses and start != end:
            reactance = round(float(row[3] * (row[8] or 1)), 8) or 1e-4
            key = buses[start], buses[end], reactance, float(row[5]) or math.inf
            kinds[key] = kinds.get(key, 0) + int(row[10] > 0)
    count(notes, (branch[:, 10] <= 0).sum(), "branches out of service count as not built")
    count(notes, (branch[:, 5] == 0).sum(), "branches with a rating of 0 have no limit (inf)")
    count(notes, (branch[:, 3] == 0).sum(), "branches without reactance have 0.0001")
    count(
        notes,
        (~np.isin(branch[:, 8], (0, 1))).sum(),
        "transformers have their reactance times their ratio",
    )
    count(notes, (branch[:, 9] != 0).sum(), "phase shifts are left out")
    notes.append(
        "lines.csv: one more circuit may be built in each corridor that has a limit or none in "
        f"service, for {_LINE_PRICE:g} million USD times reactance times MW (500 if unlimited), and "
        f"at least {_LEAST_LINE_PRICE:g}"
    )
    for (from_bus, to_bus, reactance, rating), circuits in kinds.items():
        name, limited = fresh(f"{from_bus}-{to_bus}", case), math.isfinite(rating)
        price = max(_LINE_PRICE * abs(reactance) * (rating if limited else 500), _LEAST_LINE_PRICE)
        case.lines[name] = Line(
            name=name,
            from_bus=from_bus,
            to_bus=to_bus,
            reactance_pu=reactance,
            max_mw=rating,
            existing=circuits,
            max_new=int(limited or not circuits),
            investment_musd=round(price, 1),
        )


def _add_links(
    case: Case, dcline: Array, buses: dict[float, str], peak: float, notes: list[str]
) -> None:
    used = [row for row in dcline if row[2] > 0 and len({*row[:2]} & buses.keys()) == 2]
    for row in used:
        start, end, rating = buses[row[0]], buses[row[1]], float(abs(row[9:11]).max())
        name = fresh(f"{start}-{end} dc", case)
        case.lines[name] = Line(
            name=name,
            from_bus=start,
            to_bus=end,
            kind="dc",
            reactance_pu=None,
            max_mw=rating if math.isfinite(rating) else 2 * peak,
            existing=1,
            max_new=0,
            investment_musd=0.0,
        )
    count(notes, len(dcline) - len(used), "DC lines out of service are left out")
    count(
        notes, len(used), "DC lines carry the larger of their two limits either way, without loss"
    )
