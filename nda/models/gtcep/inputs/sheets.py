"""A case's tables as they lie in a folder or a workbook, with the faults found in them."""

import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from nda import InputError
from nda._support.text import read_text
from nda.errors import nearest
from nda.io.tables import MOST_TABLE_BYTES, Fault, FaultsError, Row, Table, as_name, heading
from nda.io.workbooks import read_workbook
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.settings import Settings, whole_file_fault

_BUNDLED = Path(__file__).parents[1] / "cases"
# What `--out` writes, which may well lie beside a case's own tables.
_RESULTS = "plan capacity costs dispatch flows unserved history storage_operation bus_prices years"
_RESULTS += " storage_year hourly_check"
Source = str | os.PathLike[str]
_YES_OR_NO = {"true": 1, "yes": 1, "y": 1, "x": 1, "false": 0, "no": 0, "n": 0}


def bundled_cases() -> list[str]:
    """The names of the cases that ship with nda."""
    return sorted(path.name for path in _BUNDLED.iterdir() if path.is_dir())


def holds_case(path: Path) -> bool:
    """Whether a path is a case's folder, its workbook, or one of its files."""
    if path.is_dir():
        names = {child.name.lower() for child in path.iterdir()}
        own = {"case.toml", "buses.csv", "thermal.csv"}
        return bool(names & own) or any(name.endswith(".xlsx") for name in names)
    return path.is_file() and path.suffix.lower() in (".xlsx", ".toml", ".csv")


class Sheets:
    """Opens tables and reads their cells. It keeps the `faults`, and the `lines` of all rows by key."""

    def __init__(self, source: Source, skipped: Collection[str] = ()) -> None:
        path = Path(source)
        if str(source) in bundled_cases() and not holds_case(path):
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
        self._skipped = skipped
        self.lines: dict[tuple[str, Any], int] = {}

    def unknown_tables(self) -> list[Fault]:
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

    def assumptions(self) -> str:
        lines = [" ".join(map(str, cells)) for _, cells in self.sheets.get("assumed", ())]
        if not lines and "assumed.txt" in self.files:
            lines = read_text(self.files["assumed.txt"], MOST_TABLE_BYTES).split("\n")
        return "\n".join(line.strip() for line in lines if line.strip())

    def table(self, name: str, required: Any, optional: Any) -> Table | None:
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

    def value(self, table: Table, line: int, cells: list[Any], column: str) -> Any:
        """A cell as its column's type; NaN or "" if it is at fault."""
        cell, is_name = table.cell(cells, column), column in schema.NAMES
        if column in schema.FLAGS and (word := str(cell).strip().lower()) in _YES_OR_NO:
            return _YES_OR_NO[word]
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

    def enter(self, name: str, key: Any, line: int, column: str) -> bool:
        """Note a row's line, unless its key is at fault or taken."""
        if key == "" or key != key:
            return False
        if (first := self.lines.setdefault((name, key), line)) != line:
            self.faults.append(
                self.tables[name].fault(line, column, f"line {first} has {key!r} too")
            )
        return first == line

    def scenario(self, table: Table, line: int, cells: list[Any]) -> str:
        """The scenario that a row is for; "" if it is for all."""
        return (
            table.cell(cells, "scenario") != "" and self.value(table, line, cells, "scenario")
        ) or ""

    def in_order(self, name: str, counter: str, columns: list[str]) -> dict[str, list[Any]]:
        """By scenario, the values of some columns in rows that `counter` numbers one by one."""
        table, found = self.tables[name], dict[str, list[Any]]()
        for line, cells in table.rows:
            values = [self.value(table, line, cells, column) for column in (counter, *columns)]
            found.setdefault(self.scenario(table, line, cells), []).append(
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
