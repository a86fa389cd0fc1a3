"""Reading a case from a folder or a workbook, and finding all its faults at once."""

import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.errors import nearest
from nda.io.tables import (
    Fault,
    FaultsError,
    Row,
    Table,
    as_name,
    heading,
    read_workbook,
)
from nda.models.gtcep import schema
from nda.models.gtcep.case import Case, Profile
from nda.models.gtcep.checks import findings
from nda.models.gtcep.settings import Settings, whole_file_fault

logger = logging.getLogger("nda")
_BUNDLED = Path(__file__).parent / "cases"
_MOST_PER_COLUMN = 10  # faults listed for one column of one file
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


def load_case(source: Source) -> Case:
    """A bundled case by name, a case folder, or a workbook. Warnings are logged."""
    case, faults = _Reader(source).read()
    if any(not fault.warning for fault in faults):
        raise FaultsError([fault for fault in faults if not fault.warning])
    for fault in faults:
        logger.warning("%s", fault)
    return case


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
            self.sheets[heading(title).removesuffix("_csv").removesuffix("_toml")] = rows
        sheet = self.sheets.get("case") or self.sheets.get("settings")
        self.settings = (
            Settings.from_sheet(f"{self.book} [case]", sheet)
            if sheet
            else Settings.from_toml(self.files.get("case.toml", self.folder / "case.toml"))
        )
        self.faults = list(self.settings.faults)
        self.tables: dict[str, Table] = {}
        self.lines: dict[tuple[str, Any], int] = {}

    def read(self) -> tuple[Case, list[Fault]]:
        fields: dict[str, Any] = {"name": (self.book or self.folder).resolve().stem}
        fields |= self.settings.values
        fields |= {name: self._pairs(name) for name in schema.PAIRS}
        fields |= {name: self._assets(name) for name in schema.ASSETS}
        fields["profiles"] = self._profiles(fields["renewables"])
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
        return case, _abridged(self.faults)

    def _table(self, name: str, required: Any, optional: Any) -> Table | None:
        path = self.files.get(f"{name}.csv", self.folder / f"{name}.csv")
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

    def _pairs(self, name: str) -> dict[Any, float]:
        pairs, columns = {}, schema.PAIRS[name]
        table = self._table(name, columns, ())
        for line, cells in table.rows if table else ():
            key, value = (self._value(self.tables[name], line, cells, column) for column in columns)
            if self._enter(name, key, line, columns[0]):
                pairs[key] = value
        return pairs

    def _assets(self, name: str) -> dict[str, Any]:
        assets, (required, optional) = {}, schema.columns_of(name)
        if (table := self._table(name, required, optional)) is None:
            return {}
        for line, cells in table.rows:
            columns = required + [column for column in optional if table.cell(cells, column) != ""]
            values = {column: self._value(table, line, cells, column) for column in columns}
            if self._enter(name, values["name"], line, "name"):
                assets[values["name"]] = schema.ASSETS[name](**values)
        return assets

    def _profiles(self, renewables: dict[str, Any]) -> dict[tuple[str, str], Profile]:
        if (table := self._table("profiles", schema.PROFILE_COLUMNS, None)) is None:
            return {}
        series = [name for name in table.headings if name and name not in schema.PROFILE_COLUMNS]
        for plant in renewables.values():
            plant.profile = heading(plant.profile)
        used = {plant.profile for plant in renewables.values()}
        series = [name for name in series if name in used or _is_numeric(table, name)]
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
