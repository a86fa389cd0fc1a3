"""From a case's tables to its fields, finding all faults at once."""

from dataclasses import replace
from typing import Any

import numpy as np

from nda.io.tables import Fault, Table, heading
from nda.models.gtcep.case import Case, Profile
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.checks import findings
from nda.models.gtcep.inputs.sheets import Sheets, Source

_MOST_PER_COLUMN = 10  # faults listed for one column of one file
_NEW_TABLES = "hourly", "calendar", "transitions"


def read_case(source: Source) -> tuple[Case, list[Fault]]:
    """As much of a case as can be read, and all its faults."""
    case, faults = _read(sheets := Sheets(source))
    # Before format 3, a planner's own files could lie in the folder under these names.
    files = {sheets.tables[n].file: n for n in _NEW_TABLES if n in sheets.tables}
    own = {f.file: f for f in reversed(faults) if f.file in files and not f.warning}
    foreign = [
        f
        for f in own.values()
        if files[f.file] == "hourly" or f.line == sheets.tables[files[f.file]].header_line
    ]
    if sheets.settings.format in ("3", "4") or not foreign:
        return case, faults
    case, faults = _read(Sheets(source, skipped={files[fault.file] for fault in foreign}))
    return case, faults + [
        replace(fault, message=f"this table is not used, since {fault.message}", warning=True)
        for fault in foreign
    ]


def _read(sheets: Sheets) -> tuple[Case, list[Fault]]:
    fields: dict[str, Any] = {"name": (sheets.book or sheets.folder).resolve().stem}
    fields |= sheets.settings.values
    for name in schema.PAIRS:
        fields |= _pairs(sheets, name)
    fields |= {name: _assets(sheets, name) for name in schema.ASSETS}
    used = _headed_profiles(fields)
    fields |= {"profiles": _profiles(sheets, used), "hourly": _hourly(sheets, used)}
    fields |= {"calendar": _calendar(sheets), "transitions": _transitions(sheets)}
    fields |= _prices(sheets) | {"assumptions": sheets.assumptions()}
    case, told = Case(**fields), {(f.file, f.line, f.column) for f in sheets.faults}
    for name, key, column, message, warning in findings(case):
        line = sheets.settings.lines.get(key) if name == "case" else sheets.lines.get((name, key))
        if name == "case" and line is not None:
            fault = Fault(sheets.settings.file, line, column, message, warning)
        elif name in sheets.tables and (column is None or column in sheets.tables[name]):
            fault = sheets.tables[name].fault(line or 1, column, message, warning)
        else:
            continue  # the file, column or setting is missing, which has been said
        if (fault.file, fault.line, fault.column) not in told:
            sheets.faults.append(fault)
    return case, _abridged(sheets.faults + sheets.unknown_tables())


def _pairs(sheets: Sheets, name: str) -> dict[str, dict[Any, Any]]:
    """The case's field for a table of pairs, and those for its other columns."""
    columns, extras = schema.PAIRS[name], schema.EXTRAS.get(name, {})
    by_scenario = ["scenario_demand"] * (name == "demand")
    fields: dict[str, dict[Any, Any]] = {
        field: {} for field in (name, *extras.values(), *by_scenario)
    }
    if (table := sheets.table(name, columns, [*extras] + ["scenario"] * bool(by_scenario))) is None:
        return fields
    for line, cells in table.rows:
        key, value = (sheets.value(table, line, cells, column) for column in columns)
        given = [extra for extra in extras if table.cell(cells, extra) != ""]
        if by_scenario and (scenario := sheets.scenario(table, line, cells)):
            message = (
                "a cap, share or price holds in every scenario; give it in the year's plain row"
            )
            sheets.faults += [table.fault(line, extra, message) for extra in given]
            if key == key and sheets.enter(name, (key, scenario), line, "scenario"):
                fields["scenario_demand"][key, scenario] = value
        elif sheets.enter(name, key, line, columns[0]):
            fields[name][key] = value
            for extra in given:
                fields[extras[extra]][key] = sheets.value(table, line, cells, extra)
    return fields


def _assets(sheets: Sheets, name: str) -> dict[str, Any]:
    assets, (required, optional) = {}, schema.columns_of(name)
    if (table := sheets.table(name, required, optional)) is None:
        return {}
    kinds = {heading(table.cell(cells, "kind")) for _, cells in table.rows}
    if sheets.settings.format == "1" and "kind" in optional and not kinds & {"", "ac", "dc"}:
        optional.remove("kind")  # a column of notes, which that format allowed
    for line, cells in table.rows:
        columns = required + [column for column in optional if table.cell(cells, column) != ""]
        is_link = "kind" in columns and heading(table.cell(cells, "kind")) == "dc"
        if is_link and table.cell(cells, "reactance_pu") == "":
            columns.remove("reactance_pu")
        values = {column: sheets.value(table, line, cells, column) for column in columns}
        values |= {c: values[c].lower() for c in values.keys() & {"kind", "cycle"}}
        if sheets.enter(name, values["name"], line, "name"):
            assets[values["name"]] = schema.ASSETS[name](**values)
    return assets


def _prices(sheets: Sheets) -> dict[str, dict[Any, Any]]:
    prices, costs = {}, {}
    table = sheets.table("prices", ("year", "name"), (*schema.PRICE_COLUMNS, "scenario"))
    if table is None:
        return {}
    for line, cells in table.rows:
        year, name = (sheets.value(table, line, cells, column) for column in ("year", "name"))
        columns = [column for column in schema.PRICE_COLUMNS if table.cell(cells, column) != ""]
        scenario = sheets.scenario(table, line, cells)
        key = (year, name, scenario) if scenario else (year, name)
        if not (name and year == year and sheets.enter("prices", key, line, "name")):
            continue
        values = {column: sheets.value(table, line, cells, column) for column in columns}
        if not scenario:
            prices[key] = values
        elif columns == ["variable_cost"]:
            costs[key] = values["variable_cost"]
        else:
            message = "a row with a scenario gives a variable_cost, and no other price"
            sheets.faults.append(table.fault(line, "scenario", message))
    return {"prices": prices, "scenario_costs": costs}


def _transitions(sheets: Sheets) -> dict[tuple[str, str], float]:
    transitions, columns = {}, schema.TRANSITION_COLUMNS
    table = sheets.table("transitions", columns, ())
    for line, cells in table.rows if table else ():
        *key, chance = (sheets.value(sheets.tables["transitions"], line, cells, c) for c in columns)
        if all(key) and sheets.enter("transitions", (key[0], key[1]), line, "to_scenario"):
            transitions[key[0], key[1]] = chance
    return transitions


def _calendar(sheets: Sheets) -> dict[str, list[str]]:
    if sheets.table("calendar", ("day_of_year", "day"), ["scenario"]) is None:
        return {}
    found = sheets.in_order("calendar", "day_of_year", ["day"])
    return {scenario: [day for [day] in rows] for scenario, rows in found.items()}


def _hourly(sheets: Sheets, used: set[str]) -> dict[str, Profile]:
    if (table := sheets.table("hourly", ("hour", "load"), None)) is None:
        return {}
    names = [name for name in table.headings if name and name not in ("scenario", "hour", "load")]
    series, hourly = [name for name in names if name in used or _is_numeric(table, name)], {}
    sheets.faults += [
        table.fault(table.header_line, name, "this column is not used", True)
        for name in names
        if name not in series
    ]
    for scenario, rows in sheets.in_order("hourly", "hour", ["load", *series]).items():
        load, *others = np.array(rows, dtype=float).T
        hourly[scenario] = Profile(np.ones(len(load)), load, dict(zip(series, others)))
    return hourly


def _profiles(sheets: Sheets, used: set[str]) -> dict[tuple[str, str], Profile]:
    if (table := sheets.table("profiles", schema.PROFILE_COLUMNS, None)) is None:
        return {}
    series = [name for name in table.headings if name and name not in schema.PROFILE_COLUMNS]
    for name in [name for name in series if name not in used and not _is_numeric(table, name)]:
        series.remove(name)
        sheets.faults.append(table.fault(table.header_line, name, "this column is not used", True))
    days: dict[tuple[str, str], list[tuple[Any, ...]]] = {}
    for line, cells in table.rows:
        values = [sheets.value(table, line, cells, c) for c in (*schema.PROFILE_COLUMNS, *series)]
        if values[0] and values[1]:
            days.setdefault((values[0], values[1]), []).append((values[2], line, *values[3:]))
    profiles = {}
    for key, rows in days.items():
        rows.sort()
        for k, (period, line, *_) in enumerate(rows):
            sheets.lines["profiles", (*key, k)] = line
            if k and abs(period - rows[k - 1][0] - 1) > 0:
                message = f"periods must be consecutive, but {period} follows {rows[k - 1][0]}"
                sheets.faults.append(table.fault(line, "period", message))
        hours, load, *available = np.array(rows, dtype=float).T[2:]
        profiles[key] = Profile(hours, load, dict(zip(series, available)))
    return profiles


def _headed_profiles(fields: dict[str, Any]) -> set[str]:
    """Spell each reference to a profile as a heading is read, and return those that are used."""
    loads, plants = fields["load_profiles"], fields["renewables"].values()
    for bus, name in list(loads.items()):
        loads[bus] = heading(name)
        if loads[bus] == "load":
            del loads[bus]
    for plant in plants:
        plant.profile = heading(plant.profile)
    fed = [store for store in fields["storage"].values() if store.inflow_profile]
    for store in fed:
        store.inflow_profile = heading(store.inflow_profile)
    limited = [plant for plant in fields["thermal"].values() if plant.availability_profile]
    for plant in limited:
        plant.availability_profile = heading(plant.availability_profile)
    used = {
        *loads.values(),
        *(p.profile for p in plants),
        *(p.availability_profile for p in limited),
    }
    return used | {store.inflow_profile for store in fed}


def _is_numeric(table: Table, name: str) -> bool:
    """Whether an unused column of profiles is one too, and not a note."""
    try:
        return all(0 <= table.number(table.cell(cells, name)) <= 1 for _, cells in table.rows)
    except ValueError:
        return False


def _abridged(faults: list[Fault]) -> list[Fault]:
    """Errors first, by file and line; a column that is wrong throughout is not listed throughout."""
    columns: dict[Any, list[Fault]] = {}
    for fault in sorted(faults, key=lambda f: (f.warning, f.file, f.line or 0)):
        columns.setdefault((fault.warning, fault.file, fault.column), []).append(fault)
    kept = []
    for alike in columns.values():
        kept += alike[:_MOST_PER_COLUMN]
        if more := alike[_MOST_PER_COLUMN:]:
            message = f"and {len(more)} more in this column, down to line {more[-1].line}"
            kept.append(Fault(more[0].file, more[0].line, more[0].column, message, more[0].warning))
    return sorted(kept, key=lambda f: (f.warning, f.file, f.line or 0))
