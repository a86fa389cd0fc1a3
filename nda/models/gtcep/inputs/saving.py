"""Writing a case as a folder."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nda import InputError
from nda._support.text import make_folder, write_files
from nda.errors import as_path, check_type
from nda.io.tables import csv_text
from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.loading import require_valid
from nda.models.gtcep.inputs.matpower import from_matpower
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.inputs.starter import UNITS, starter_case

_UNITS = {
    "discount_rate": "a fraction per year: 0.1 is 10%",
    "reserve_fraction": "of total demand, held by thermal units that are on",
    "value_of_lost_load": "USD/MWh",
    "base_mva": "the base of reactance_pu",
    "max_angle_degrees": "from the reference bus",
    "reserve_shortfall_cost": "USD/MWh; remove the line to make the reserve a hard rule",
    "emission_price": "USD per tonne",
    "emission_excess_cost": "USD per tonne above the cap; remove the line to make the cap a hard rule",
    "last_period_years": "how many years the last row of demand.csv stands for",
    "planning_margin": "firm capacity above the peak, as a fraction of it",
    "capacity_shortfall_cost": "USD per kW and year; remove the line to make the margin a hard rule",
    "clean_shortfall_cost": "USD/MWh; remove the line to make the clean share a hard rule",
}


def case_files(case: Case, *, as_template: bool = False) -> dict[str, str]:
    """The text of each of a case's files, in the oldest format that holds it.

    A template also has the optional columns that the case does not use.
    """
    lines = [f"format = {schema.format_of(case)}"]
    for name in schema.SETTINGS + schema.OPTIONAL_SETTINGS:
        if (value := getattr(case, name)) is not None:
            cast = str if name in schema.NAMES else int if name.endswith("years") else float
            text = json.dumps(cast(value), ensure_ascii=False)
            lines.append(f"{name} = {text}" + (f"  # {_UNITS[name]}" if name in _UNITS else ""))
    files = {"case.toml": "\n".join(lines) + "\n"}
    for name, columns in schema.PAIRS.items():
        rows = [dict(zip(columns, pair)) for pair in getattr(case, name).items()]
        extras = schema.EXTRAS.get(name, {}).items()
        given = {
            extra: own for extra, field in extras if (own := getattr(case, field)) or as_template
        }
        rows = [row | {c: own.get(row[columns[0]]) for c, own in given.items()} for row in rows]
        header = [*columns, *given]
        if name == "demand" and case.scenario_demand:
            header.append("scenario")
            rows += [
                {"year": year, "energy_gwh": gwh, "scenario": scenario}
                for (year, scenario), gwh in case.scenario_demand.items()
            ]
        files[f"{name}.csv"] = csv_text(header, rows)
    for name, kind in schema.ASSETS.items():
        (required, optional) = schema.columns_of(name)
        rows = list(map(asdict, getattr(case, name).values()))
        used = [
            c for c in optional if as_template or any(row[c] != getattr(kind, c) for row in rows)
        ]
        if rows or name not in schema.OPTIONAL_TABLES:
            files[f"{name}.csv"] = csv_text(required + used, rows)
    if case.prices or case.scenario_costs:
        rows = [{"year": year, "name": name} | own for (year, name), own in case.prices.items()]
        header = ["year", "name", *schema.PRICE_COLUMNS] + ["scenario"] * bool(case.scenario_costs)
        keys = "year", "name", "scenario", "variable_cost"
        rows += [dict(zip(keys, (*key, cost))) for key, cost in case.scenario_costs.items()]
        files["prices.csv"] = csv_text(header, rows)
    if case.transitions:
        keys = schema.TRANSITION_COLUMNS  # type: ignore[assignment]
        rows = [dict(zip(keys, (*key, chance))) for key, chance in case.transitions.items()]
        files["transitions.csv"] = csv_text(keys, rows)
    files |= _in_order(
        "calendar", "day_of_year", {s: {"day": own} for s, own in case.calendar.items()}
    )
    hours = {s: {"load": own.load, **own.availability} for s, own in case.hourly.items()}
    files |= _in_order("hourly", "hour", hours)
    if case.assumptions:
        files["ASSUMED.txt"] = case.assumptions + "\n"
    periods: list[dict[str, Any]] = []
    for (scenario, day), profile in case.profiles.items():
        series = {"hours": profile.hours, "load": profile.load, **profile.availability}
        periods += [
            {"scenario": scenario, "day": day, "period": k + 1}
            | dict(zip(series, map(float, values)))
            for k, values in enumerate(zip(*series.values()))
        ]
    files["profiles.csv"] = csv_text(list(periods[0]), periods)
    return files


def _in_order(table: str, counter: str, columns: dict[str, dict[str, Any]]) -> dict[str, str]:
    """The file with each scenario's columns in numbered rows; none if there are none."""
    rows = [
        {"scenario": scenario, counter: k + 1} | dict(zip(own, values))
        for scenario, own in columns.items()
        for k, values in enumerate(zip(*own.values()))
    ]
    header = list(dict.fromkeys(name for row in rows for name in row))
    return {f"{table}.csv": csv_text(header[not any(columns) :], rows)} if rows else {}


def save_case(case: Case, folder: Source) -> None:
    """Write a case into a folder that has none of its files yet."""
    check_type("case", case, Case, "a Case")
    folder = as_path("folder", folder)
    _save(case, folder, {})


def init_case(folder: Source, *, matpower: Source | None = None) -> list[str]:
    """Write a case to edit, with its units explained; return what had to be assumed.

    It is a small example, or else the network of a MATPOWER file.
    """
    matpower = None if matpower is None else as_path("matpower", matpower)
    folder = as_path("folder", folder)
    case, assumed = (
        (starter_case(Path(folder).resolve().name), [])
        if matpower is None
        else from_matpower(Path(matpower))
    )
    _save(case, folder, {"README.txt": UNITS})
    return assumed


def _save(case: Case, folder: Source, notes: dict[str, str]) -> None:
    require_valid(case)
    files = {
        Path(folder, name): text
        for name, text in (case_files(case, as_template=bool(notes)) | notes).items()
    }
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists and would be overwritten; name a new folder")
    for name in schema.OPTIONAL_TABLES:
        if (path := Path(folder, f"{name}.csv")).exists():
            raise InputError(f"{path} exists and would become part of the case; name a new folder")
    make_folder(Path(folder))
    write_files(files)
