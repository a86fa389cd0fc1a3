"""Tables as people save them: the one reader for CSV files and worksheets, and the CSV writer."""

import csv
import difflib
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nda._support.text import read_text
from nda.errors import InputError
from nda.io.workbooks import MOST_TABLE_BYTES, Row, read_workbook

_HEADER_WITHIN = 100  # lines
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"
_COMMA_DECIMAL = re.compile(r"[+-]?(\d{1,3}(\.\d{3})+|\d*),\d+([eE][+-]?\d+)?")
_POINT_DECIMAL = re.compile(r"[+-]?(\d{1,3}(,\d{3})+|\d*)\.\d*([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or a thousands mark
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")
_LINE_END = "\r\n\x1e"  # a cell that holds one of these characters is then put in quotes
_DOLLARS = re.compile(r"(?:^|(?<=^-))(?:US ?\$|USD|\$) *|\s*(?:\$|USD)$")


@dataclass(frozen=True)
class Fault:
    """Something wrong, or with `warning` probably wrong, at a place in the user's files."""

    file: str
    line: int | None
    column: str | None
    message: str
    warning: bool = False

    def __str__(self) -> str:
        line = f", line {self.line}" if self.line else ""
        column = f", column {self.column}" if self.column else ""
        return f"{self.file}{line}{column}: {self.message}"


class FaultsError(InputError):
    """Input with `faults`, all of which the message lists."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__(faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def heading(text: Any) -> str:
    """A header in lower case, with underscores for any spacing or punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", str(text)).casefold()).strip("_")


class Table:
    """The rows below the header, which is the early row that has the most `expected` headings."""

    def __init__(
        self, file: str, rows: list[Row], expected: Collection[str], delimiter: str = ","
    ) -> None:
        self.file = file
        rows = [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
        if not rows:
            raise FaultsError(
                [Fault(file, 1, None, "the table is empty; it needs at least a header")]
            )
        top = max(range(len(rows[:_HEADER_WITHIN])), key=lambda k: _score(rows[k][1], expected))
        self.header_line, self.headings = rows[top][0], [heading(cell) for cell in rows[top][1]]
        self.titles, self.rows = [as_name(cell) for cell in rows[top][1]], rows[top + 1 :]
        self.preamble = "\n".join(",".join(map(str, cells)) for _, cells in rows[:top])
        self._position = {name: k for k, name in reversed(list(enumerate(self.headings))) if name}
        self._delimiter = delimiter
        self._marks: set[str] | None = None

    @classmethod
    def read(cls, path: Path, expected: Collection[str], encoding: str | None = None) -> "Table":
        """A CSV file with commas, semicolons or tabs; or the first sheet that a workbook shows."""
        if path.suffix.lower() == ".xlsx":
            name, rows = next(iter(read_workbook(path).items()))
            return cls(f"{path} [{name}]", rows, expected)
        text = read_text(path, MOST_TABLE_BYTES, encoding)
        head = text[:100_000].split("\n")[:_HEADER_WITHIN]
        delimiter = max(
            ",;\t|", key=lambda d: max(_score(line.split(d), expected) for line in head)
        )
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows, line = [], 1
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    rows.append((line, cells))
                line = reader.line_num + 1
        except csv.Error as error:
            raise FaultsError([Fault(str(path), line, None, f"not a CSV line ({error})")]) from None
        return cls(str(path), rows, expected, delimiter)

    def __contains__(self, name: str) -> bool:
        return name in self._position

    def rename(self, position: int, name: str) -> None:
        """Give a column another heading."""
        if self._position.get(self.headings[position]) == position:
            del self._position[self.headings[position]]
        self.headings[position], self._position[name] = name, position

    def fault(
        self, line: int | None, name: str | None, message: str, warning: bool = False
    ) -> Fault:
        """A fault at a line, and at the column with this heading."""
        column = f"{self._position[name] + 1} ({name})" if name in self._position else name
        return Fault(self.file, line, column, message, warning)

    def tell_apart(self, names: Collection[str]) -> None:
        """Let the columns whose titles are exactly some names, such as "aFRR+", go by those."""
        self.headings = [
            title if title in names else own for title, own in zip(self.titles, self.headings)
        ]
        self._position = {name: k for k, name in reversed(list(enumerate(self.headings))) if name}

    def layout_faults(
        self, required: Collection[str], optional: Collection[str] | None
    ) -> list[Fault]:
        """Missing, doubled and misspelt columns, and stray cells. None makes any column welcome."""
        line, faults = self.header_line, []
        unknown = [h for h in self._position if h not in {*required, *(optional or ())}]
        absent = [name for name in (*required, *(optional or ())) if name not in self]
        for name in unknown:
            if meant := difflib.get_close_matches(name, absent, 1, 0.7):
                absent.remove(meant[0])
                faults.append(self.fault(line, name, f"unknown column; did you mean {meant[0]!r}?"))
            elif optional is not None:
                faults.append(self.fault(line, name, "this column is not used", warning=True))
        faults += [self.fault(line, n, "this column is missing") for n in absent if n in required]
        twice = [name for name in self._position if self.headings.count(name) > 1]
        faults += [self.fault(line, name, "two columns have this heading") for name in twice]
        for line, cells in self.rows:
            for k in range(len(self.headings), len(cells)):
                if cells[k] != "":
                    message = f"{cells[k]!r} is under no heading; is there a stray separator?"
                    faults.append(Fault(self.file, line, str(k + 1), message))
                    break
        return faults

    def cell(self, cells: list[Any], name: str) -> Any:
        """A row's cell under a heading; empty text if there is none."""
        position = self._position.get(name, len(cells))
        return cells[position] if position < len(cells) else ""

    def number(self, cell: Any) -> float:
        """A cell as a number. Raises ValueError with the reason if it is none, or could be two."""
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3})|\s+(?=%)", "", str(cell)).replace("−", "-")
        text = _DOLLARS.sub("", text)
        if text.endswith("%"):
            return self.number(text[:-1]) / 100
        if match := _EITHER.fullmatch(text):
            text = self._resolved(text, match[1])
        elif match := _GROUPED.fullmatch(text):
            text = text.replace(match[1], "")
        elif _COMMA_DECIMAL.fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        elif _POINT_DECIMAL.fullmatch(text):
            text = text.replace(",", "")
        try:
            value = float(text.replace("_", "?"))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise ValueError(
                f"expected a number, not {str(cell)[:40]!r}" if text else "it is empty"
            )
        return value

    def _resolved(self, text: str, mark: str) -> str:
        """Decide between 1.234 and 1234 by how the rest of the table writes decimals."""
        if self._marks is None:
            cells = {c for _, cells in self.rows for c in cells if isinstance(c, str)}
            texts = {_DOLLARS.sub("", cell) for cell in cells}
            sure = [c for c in texts if not _EITHER.fullmatch(c)]
            patterns = {",": _COMMA_DECIMAL, ".": _POINT_DECIMAL}
            self._marks = {
                m for m, pattern in patterns.items() if any(map(pattern.fullmatch, sure))
            }
        usual = "," if self._delimiter == ";" else "."
        if self._marks == {mark} or (mark == usual and self._marks in (set(), {",", "."})):
            return text.replace(",", ".")
        raise ValueError(
            f"{text!r} is ambiguous: write {text.replace(mark, '')} for the large number, or "
            f"{text}0 for the small one"
        )


def _score(cells: Sequence[Any], expected: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: known headings first, then the number of words."""
    headings = [heading(cell) for cell in cells]
    known = sum(name in expected for name in set(headings))
    return known, 0 if known else sum(name[:1].isalpha() for name in headings)


def as_name(cell: Any) -> str:
    """A cell as a name, without what spreadsheets add: a decimal point, or a protecting apostrophe."""
    text = unicodedata.normalize("NFC", str(cell)).strip()
    if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS):
        return text[1:]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return "'" * value.lstrip("'").startswith(_FORMULA_STARTS) + value
        if isinstance(value, float):
            return repr(float(value) + 0.0).removesuffix(".0")
        return value

    output = io.StringIO()
    writer = csv.writer(output, lineterminator=_LINE_END)
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(name)) for name in columns] for row in rows)
    text = output.getvalue().replace(_LINE_END, "\n")
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to see UTF-8
