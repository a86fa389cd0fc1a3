"""Reading a case from a folder or a workbook, and finding all its faults at once."""

import logging
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.arguments import explains_arguments
from nda.errors import nearest
from nda.io.tables import (
    MOST_TABLE_BYTES,
    Fault,
    FaultsError,
    Row,
    Table,
    as_name,
    heading,
)
from nda.io.text import read_text
from nda.io.workbooks import read_workbook
from nda.models.gtcep import schema
from nda.models.gtcep.case import Case, Profile
from nda.models.gtcep.checks import findings
from nda.models.gtcep.settings import Settings, whole_file_fault

logger = logging.getLogger("nda")
_BUNDLED = Path(__file__).parent / "cases"
_MOST_PER_COLUMN = 10  # faults listed for one column of one file
# What `--out` writes, which may well lie beside a case's own tables.
_RESULTS = "plan capacity costs dispatch flows unserved history storage_operation bus_prices years"
_RESULTS += " storage_year hourly_check"
_NEW_TABLES = "hourly", "calendar", "transitions"
Source = str | os.PathLike[str]


def bundled_cases() -> list[str]:
    """The names of the cases that ship with nda."""
    return sorted(path.name for path in _BUNDLED.iterdir() if path.is_dir())


def is_case(source: Source) -> bool:
    """Whether a name or path is a case, as against a problem file."""
    return str(source) in bundled_cases() or _holds_case(Path(source))


def _holds_case(path: Path) -> bool:
    if path.is_dir():
        names = {child.name.lower() for child in path.iterdir()}
        own = {"case.toml", "buses.csv", "thermal.csv"}
        return bool(names & own) or any(name.endswith(".xlsx") for name in names)
    return path.is_file() and path.suffix.lower() in (".xlsx", ".toml", ".csv")


@explains_arguments
def load_case(source: Source) -> Case:
    """A bundled case by name, a case folder, or a workbook. Warnings are logged."""
    case, faults = _Reader(source).read()
    if any(not fault.warning for fault in faults):
        raise FaultsError([fault for fault in faults if not fault.warning])
    for fault in faults:
        logger.warning("%s", fault)
    return case


@explains_arguments
def check_case(source: Source | Case) -> list[Fault]:
    """All errors and warnings of a case, on disk or in memory."""
    if not isinstance(source, Case):
        return _Reader(source).read()[1]
    return [
        Fault(f"case.{table}[{key!r}]" if table != "case" else "case", None, column, text, warns)
        for table, key, column, text, warns in findings(source)
    ]


def require_valid(case: Case) -> None:
    """Refuse a case in memory that has errors."""
    if errors := [fault for fault in check_case(case) if not fault.warning]:
        raise FaultsError(errors)


class _Reader:
    """Builds as much of a case as it can, remembering the line of every row."""

    def __init__(self, source: Source) -> None:
        path = Path(source)
        if str(source) in bundled_cases() and not _holds_case(path):
            path = _BUNDLED / str(source)
        if not path.exists():
            hint = nearest(str(source), bundled_cases()) or "; `nda cases` lists the bundled ones"
            raise InputError(f"{source}: there is no such file, folder or bundled case{hint}")
        self.folder = path if path.is_dir() else path.parent
        self.files = {child.name.lower(): child for child in self.folder.iterdir()}
        books = [p for n, p in self.files.items() if n.endswith(".xlsx") and n[0] not in "~."]
        self.book = path if path.suffix.lower() == ".xlsx" else None
        if self.book is None and books and "buses.csv" not in self.files:
            if len(books) > 1:
                raise InputError(f"{path}: it holds several workbooks; name one of them")
            self.book = books[0]
        self.sheets: dict[str, list[Row]] = {}
        for title, rows in read_workbook(self.book).items() if self.book else ():
            self.sheets[
                heading(title).removesuffix("_csv").removesuffix("_toml").removesuffix("_txt")
            ] = rows
        sheet = self.sheets.get("case") or self.sheets.get("settings")
        self.settings = (
            Settings.from_sheet(f"{self.book} [case]", sheet)
            if sheet
            else Settings.from_toml(self.files.get("case.toml", self.folder / "case.toml"))
        )
        self.faults = list(self.settings.faults)
        self.tables: dict[str, Table] = {}
        self._skipped: set[str] = set()
        self.lines: dict[tuple[str, Any], int] = {}

    def read(self) -> tuple[Case, list[Fault]]:
        case, faults = self._read()
        # Before format 3, a planner's own files could lie in the folder under these names.
        files = {self.tables[n].file: n for n in _NEW_TABLES if n in self.tables}
        own = {f.file: f for f in reversed(faults) if f.file in files and not f.warning}
        foreign = [
            f
            for f in own.values()
            if files[f.file] == "hourly" or f.line == self.tables[files[f.file]].header_line
        ]
        if self.settings.format == "3" or not foreign:
            return case, faults
        self._skipped = {files[fault.file] for fault in foreign}
        self.faults, self.tables, self.lines = list(self.settings.faults), {}, {}
        case, faults = self._read()
        return case, faults + [
            replace(fault, message=f"this table is not used, since {fault.message}", warning=True)
            for fault in foreign
        ]

    def _read(self) -> tuple[Case, list[Fault]]:
        fields: dict[str, Any] = {"name": (self.book or self.folder).resolve().stem}
        fields |= self.settings.values
        for name in schema.PAIRS:
            fields |= self._pairs(name)
        fields |= {name: self._assets(name) for name in schema.ASSETS}
        used = _headed_profiles(fields)
        fields |= {"profiles": self._profiles(used), "hourly": self._hourly(used)}
        fields |= {"calendar": self._calendar(), "transitions": self._transitions()}
        fields |= self._prices() | {"assumptions": self._assumptions()}
        case, told = Case(**fields), {(f.file, f.line, f.column) for f in self.faults}
        for name, key, column, message, warning in findings(case):
            line = self.settings.lines.get(key) if name == "case" else self.lines.get((name, key))
            if name == "case" and line is not None:
                fault = Fault(self.settings.file, line, column, message, warning)
            elif name in self.tables and (column is None or column in self.tables[name]):
                fault = self.tables[name].fault(line or 1, column, message, warning)
            else:
                continue  # the file, column or setting is missing, which has been said
            if (fault.file, fault.line, fault.column) not in told:
                self.faults.append(fault)
        return case, _abridged(self.faults + self._unknown_tables())

    def _unknown_tables(self) -> list[Fault]:
        found = {f"{self.book} [{name}]": name for name in self.sheets}
        if self.book is None:
            found = {
                str(p): n[:-4]
                for n, p in self.files.items()
                if n.endswith(".csv") and n[0] not in "~."
            }
        known = *schema.TABLES, "case", "settings", "readme", "assumed", *_RESULTS.split()
        return [
            Fault(file, None, None, f"this table is not used{nearest(name, schema.TABLES)}", True)
            for file, name in found.items()
            if name not in known
        ]

    def _assumptions(self) -> str:
        lines = [" ".join(map(str, cells)) for _, cells in self.sheets.get("assumed", ())]
        if not lines and "assumed.txt" in self.files:
            lines = read_text(self.files["assumed.txt"], MOST_TABLE_BYTES).split("\n")
        return "\n".join(line.strip() for line in lines if line.strip())

    def _table(self, name: str, required: Any, optional: Any) -> Table | None:
        path = self.files.get(f"{name}.csv", self.folder / f"{name}.csv")
        if name in schema.OPTIONAL_TABLES and name not in self.sheets and not path.exists():
            return None
        if name in self._skipped:
            return None
        try:
            if name in self.sheets:
                table = Table(f"{self.book} [{name}]", self.sheets[name], required)
            elif self.book is not None and not path.exists():
                raise FaultsError([Fault(str(self.book), None, None, f"it has no sheet {name!r}")])
            else:
                table = Table.read(path, required, self.settings.encoding)
        except InputError as error:
            self.faults += getattr(error, "faults", None) or [whole_file_fault(path, error)]
            return None
        self.faults += table.layout_faults(required, optional)
        self.tables[name] = table
        return table

    def _value(self, table: Table, line: int, cells: list[Any], column: str) -> Any:
        """A cell as its column's type; NaN or "" if it is at fault."""
        cell, is_name = table.cell(cells, column), column in schema.NAMES
        try:
            if is_name and cell == "":
                raise ValueError("it is empty")
            if is_name and hasattr(cell, "year"):
                raise ValueError(
                    f"the spreadsheet has made a date of it ({cell}); format it as text"
                )
            value = as_name(cell) if is_name else table.number(cell)
        except ValueError as error:
            if column in table:
                self.faults.append(table.fault(line, column, str(error)))
            return "" if is_name else math.nan
        whole = column in schema.RANGES and schema.RANGES[column].whole
        return int(value) if whole and isinstance(value, float) and value.is_integer() else value

    def _enter(self, name: str, key: Any, line: int, column: str) -> bool:
        """Note a row's line, unless its key is at fault or taken."""
        if key == "" or key != key:
            return False
        if (first := self.lines.setdefault((name, key), line)) != line:
            self.faults.append(
                self.tables[name].fault(line, column, f"line {first} has {key!r} too")
            )
        return first == line

    def _pairs(self, name: str) -> dict[str, dict[Any, Any]]:
        """The case's field for a table of pairs, and the one for its third column."""
        pairs, extras, columns = {}, {}, schema.PAIRS[name]
        extra, field = schema.EXTRAS.get(name, ("", ""))
        by_scenario: dict[Any, Any] = {}
        table = self._table(
            name, columns, [extra] * bool(extra) + ["scenario"] * (name == "demand")
        )
        for line, cells in table.rows if table else ():
            key, value = (self._value(self.tables[name], line, cells, column) for column in columns)
            if name == "demand" and (scenario := self._scenario(self.tables[name], line, cells)):
                if self.tables[name].cell(cells, extra) != "":
                    message = "a cap holds in every scenario; give it in the year's plain row"
                    self.faults.append(self.tables[name].fault(line, extra, message))
                if key == key and self._enter(name, (key, scenario), line, "scenario"):
                    by_scenario[key, scenario] = value
            elif self._enter(name, key, line, columns[0]):
                pairs[key] = value
                if self.tables[name].cell(cells, extra) != "":
                    extras[key] = self._value(self.tables[name], line, cells, extra)
        more = {"scenario_demand": by_scenario} if name == "demand" else {}
        return {name: pairs} | ({field: extras} if extra else {}) | more

    def _scenario(self, table: Table, line: int, cells: list[Any]) -> str:
        """The scenario that a row is for; "" if it is for all."""
        return (
            table.cell(cells, "scenario") != "" and self._value(table, line, cells, "scenario")
        ) or ""

    def _assets(self, name: str) -> dict[str, Any]:
        assets, (required, optional) = {}, schema.columns_of(name)
        if (table := self._table(name, required, optional)) is None:
            return {}
        kinds = {heading(table.cell(cells, "kind")) for _, cells in table.rows}
        if self.settings.format == "1" and "kind" in optional and not kinds & {"", "ac", "dc"}:
            optional.remove("kind")  # a column of notes, which that format allowed
        for line, cells in table.rows:
            columns = required + [column for column in optional if table.cell(cells, column) != ""]
            is_link = "kind" in columns and heading(table.cell(cells, "kind")) == "dc"
            if is_link and table.cell(cells, "reactance_pu") == "":
                columns.remove("reactance_pu")
            values = {column: self._value(table, line, cells, column) for column in columns}
            values |= {c: values[c].lower() for c in values.keys() & {"kind", "cycle"}}
            if self._enter(name, values["name"], line, "name"):
                assets[values["name"]] = schema.ASSETS[name](**values)
        return assets

    def _prices(self) -> dict[str, dict[Any, Any]]:
        prices, costs = {}, {}
        table = self._table("prices", ("year", "name"), (*schema.PRICE_COLUMNS, "scenario"))
        if table is None:
            return {}
        for line, cells in table.rows:
            year, name = (self._value(table, line, cells, column) for column in ("year", "name"))
            columns = [column for column in schema.PRICE_COLUMNS if table.cell(cells, column) != ""]
            scenario = self._scenario(table, line, cells)
            key = (year, name, scenario) if scenario else (year, name)
            if not (name and year == year and self._enter("prices", key, line, "name")):
                continue
            values = {column: self._value(table, line, cells, column) for column in columns}
            if not scenario:
                prices[key] = values
            elif columns == ["variable_cost"]:
                costs[key] = values["variable_cost"]
            else:
                message = "a row with a scenario gives a variable_cost, and no other price"
                self.faults.append(table.fault(line, "scenario", message))
        return {"prices": prices, "scenario_costs": costs}

    def _transitions(self) -> dict[tuple[str, str], float]:
        transitions, columns = {}, schema.TRANSITION_COLUMNS
        table = self._table("transitions", columns, ())
        for line, cells in table.rows if table else ():
            *key, chance = (
                self._value(self.tables["transitions"], line, cells, c) for c in columns
            )
            if all(key) and self._enter("transitions", (key[0], key[1]), line, "to_scenario"):
                transitions[key[0], key[1]] = chance
        return transitions

    def _in_order(self, name: str, counter: str, columns: list[str]) -> dict[str, list[Any]]:
        """By scenario, the values of some columns in rows that `counter` numbers one by one."""
        table, found = self.tables[name], dict[str, list[Any]]()
        for line, cells in table.rows:
            values = [self._value(table, line, cells, column) for column in (counter, *columns)]
            found.setdefault(self._scenario(table, line, cells), []).append(
                (values[0], line, values[1:])
            )
        for scenario, rows in found.items():
            rows.sort(key=lambda row: row[:2])
            for k, (number, line, _) in enumerate(rows):
                self.lines[name, (scenario, k)] = line
                if k and abs(number - rows[k - 1][0] - 1) > 0:
                    message = f"the rows must be consecutive, but {number} follows {rows[k - 1][0]}"
                    self.faults.append(table.fault(line, counter, message))
        return {scenario: [row[2] for row in rows] for scenario, rows in found.items()}

    def _calendar(self) -> dict[str, list[str]]:
        if self._table("calendar", ("day_of_year", "day"), ["scenario"]) is None:
            return {}
        found = self._in_order("calendar", "day_of_year", ["day"])
        return {scenario: [day for [day] in rows] for scenario, rows in found.items()}

    def _hourly(self, used: set[str]) -> dict[str, Profile]:
        if (table := self._table("hourly", ("hour", "load"), None)) is None:
            return {}
        names = [
            name for name in table.headings if name and name not in ("scenario", "hour", "load")
        ]
        series, hourly = [name for name in names if name in used or _is_numeric(table, name)], {}
        self.faults += [
            table.fault(table.header_line, name, "this column is not used", True)
            for name in names
            if name not in series
        ]
        for scenario, rows in self._in_order("hourly", "hour", ["load", *series]).items():
            load, *others = np.array(rows, dtype=float).T
            hourly[scenario] = Profile(np.ones(len(load)), load, dict(zip(series, others)))
        return hourly

    def _profiles(self, used: set[str]) -> dict[tuple[str, str], Profile]:
        if (table := self._table("profiles", schema.PROFILE_COLUMNS, None)) is None:
            return {}
        series = [name for name in table.headings if name and name not in schema.PROFILE_COLUMNS]
        for name in [name for name in series if name not in used and not _is_numeric(table, name)]:
            series.remove(name)
            self.faults.append(
                table.fault(table.header_line, name, "this column is not used", True)
            )
        days: dict[tuple[str, str], list[tuple[Any, ...]]] = {}
        for line, cells in table.rows:
            values = [
                self._value(table, line, cells, c) for c in (*schema.PROFILE_COLUMNS, *series)
            ]
            if values[0] and values[1]:
                days.setdefault((values[0], values[1]), []).append((values[2], line, *values[3:]))
        profiles = {}
        for key, rows in days.items():
            rows.sort()
            for k, (period, line, *_) in enumerate(rows):
                self.lines["profiles", (*key, k)] = line
                if k and abs(period - rows[k - 1][0] - 1) > 0:
                    message = f"periods must be consecutive, but {period} follows {rows[k - 1][0]}"
                    self.faults.append(table.fault(line, "period", message))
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
    return {*loads.values(), *(p.profile for p in plants), *(store.inflow_profile for store in fed)}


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
