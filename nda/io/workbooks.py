"""The worksheets of a workbook as rows of cells, as a spreadsheet shows them."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from nda.errors import InputError, import_extra

MOST_TABLE_BYTES = 64 << 20  # of a file, unpacked
_MOST_CELLS = 20_000_000  # of a workbook
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\b[^>]*?\bref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
# A formula with an empty value, or none. Only a result that is text (t="str") may be empty.
_UNCALCULATED = re.compile(
    rb"<(?:\w+:)?c\b(?![^>]*\bt=[\"']str)([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^<]*</[^>]*>)"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></[^>]*>)?</(?:\w+:)?c>"
)
# Some writers save 0 for every formula, and ask the spreadsheet to calculate all when it opens the file.
_STALE = re.compile(rb"\bfullCalcOnLoad=[\"'](?:1|true)")
_AT_ZERO = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^<]*</[^>]*>)<(?:\w+:)?v>0</"
)
Row = tuple[int, list[Any]]  # a line number, and cells


def read_workbook(path: Path) -> dict[str, list[Row]]:
    """Each worksheet's rows, by title, hidden ones last. Cells merged downward share the first's value."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading a workbook")
    sheets: dict[str, list[Row]] = {}
    try:
        with zipfile.ZipFile(path) as archive, open(path, "rb") as file:
            if sum(member.file_size for member in archive.infolist()) > MOST_TABLE_BYTES:
                raise InputError(
                    f"{path}: it holds more than the limit of {MOST_TABLE_BYTES >> 20} MB"
                )
            cells = 0
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            is_stale = "xl/workbook.xml" in archive.namelist() and _STALE.search(
                archive.read("xl/workbook.xml")
            )
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
                source = archive.read(sheet._worksheet_path)
                _refuse_formulas_without_values(f"{path} [{sheet.title}]", source, bool(is_stale))
                sheet.reset_dimensions()
                rows = sheets.setdefault(sheet.title, [])
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = _counted(path, cells + len(row) + 1)
                    rows.append((line, [_shown(value) for value in row]))
                for span in _MERGED.findall(source):
                    left, top, _, bottom = openpyxl.utils.range_boundaries(span.decode())
                    cells = _counted(path, cells + left * len(merged := rows[top - 1 : bottom]))
                    _fill_down([own for _, own in merged], left - 1)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(f"{path}: this is not a workbook, or it is damaged ({error})") from None
    if not sheets:
        raise InputError(f"{path}: the workbook has no worksheet")
    return sheets


def _counted(path: Path, cells: int) -> int:
    if cells > _MOST_CELLS:
        raise InputError(f"{path}: it has more than {_MOST_CELLS:,} cells")
    return cells


def _refuse_formulas_without_values(where: str, source: bytes, is_stale: bool) -> None:
    if found := _UNCALCULATED.search(source) or (is_stale and _AT_ZERO.search(source)):
        cell = re.search(rb"\br=[\"'](\w+)", found[1])
        raise InputError(
            f"{where}{f', cell {cell[1].decode()}' if cell else ''}: this formula has no saved "
            "value; open the workbook in a spreadsheet program, and save it again"
        )


def _fill_down(rows: list[list[Any]], column: int) -> None:
    for cells in rows:
        # A row that is empty otherwise is only the lower half of a tall one.
        if any(cell != "" for cell in cells):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = rows[0][column] if column < len(rows[0]) else ""


def _shown(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value.date() == datetime.date(1900, 1, 1):
        value -= datetime.datetime(1899, 12, 31)  # the clock time 24:00 is the first day's start
    if isinstance(value, datetime.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    if isinstance(value, datetime.date | datetime.time | int | float):
        return value
    return "" if value is None else str(value).strip()
