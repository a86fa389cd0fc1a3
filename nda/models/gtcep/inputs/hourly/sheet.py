"""A file of hourly data as times and columns of numbers, whether its table is wide or long."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.io.tables import FaultsError, Table, as_name, heading
from nda.models.gtcep.case import Array
from nda.models.gtcep.inputs.hourly.clocks import TIME_COLUMNS, Times, read_times

_EMPTY = {"", "na", "n/a", "n/e", "nan", "null", "none", "-", "--", "#n/a"}
_NO_VALUE = -99, -999, -9999  # as weather services mark a gap
_LABELS = re.compile(r"(.*_)?(id|region|zone|area|bus|node|plant|unit|site|type|series|name|code)")
_MOST_SERIES = 1000  # of a long table


@dataclass(frozen=True, eq=False)
class Sheet:
    """`columns` gives each series' value by row, NaN where it has none, and reads it on demand.

    `capacity` is the plant's, if the lines above the header state it.
    """

    name: str
    times: Times
    columns: dict[str, Callable[[], Array]]
    capacity: float | None


def read_sheet(path: Path, day_first: bool | None, notes: list[str]) -> Sheet:
    """Read a file. What is passed over goes into `notes`."""
    table = Table.read(path, TIME_COLUMNS)
    if not table.headings[0] and not TIME_COLUMNS & set(table.headings):
        table.rename(0, "timestamp")  # as pandas writes its index
    table.rows = [row for k, row in enumerate(table.rows) if not _is_remark(row[1], k)]
    if "PVGIS" in table.preamble:
        _tidy_pvgis(table)
    names = [name for name in table.headings if name and name not in TIME_COLUMNS]
    if errors := [fault for fault in table.layout_faults((), None) if not fault.warning]:
        raise FaultsError(errors[:10])
    text = [name for name in names if _is_text(table, name)]
    if len(text) == len(names) or not table.rows:
        raise InputError(f"{path}: the table needs a time, a column of numbers, and rows")
    times, labels = read_times(table, day_first, notes), list[str]()
    if len(np.unique(times.own)) < 0.75 * len(table.rows):
        labels = [name for name in names if name in text or _LABELS.fullmatch(name)]
    notes += [
        f"{path.name}: the column {name!r} holds text and is not used"
        for name in text
        if name not in labels
    ]
    numbers = [name for name in names if name not in (*text, *labels)]
    columns = {name: cache(partial(_values, table, name)) for name in numbers}
    return Sheet(path.name, times, _widened(table, labels, columns), _stated_capacity(table))


def _tidy_pvgis(table: Table) -> None:
    """Drop the legend under the data, and give the columns names that say what they hold."""
    table.rows = [row for row in table.rows if re.match(r"\d{8}:", str(row[1][0]))]
    for k, name in enumerate(table.headings):
        if name not in TIME_COLUMNS:
            table.rename(k, "solar" if name == "p" else f"weather_{name}")


def _is_remark(cells: list[Any], place: int) -> bool:
    """Whether a row holds units under the header, a comment, or totals."""
    first = next(str(cell).lower() for cell in cells if cell != "")
    units = place < 3 and not any(re.match(r"[-+.,]*\d", str(cell)) for cell in cells)
    return (units and not re.search(r"\d{4}", first)) or first.startswith(("#", "total", "sum"))


def _is_text(table: Table, name: str) -> bool:
    cells = {str(table.cell(cells, name)).lower() for _, cells in table.rows} - _EMPTY
    return bool(cells) and not any(re.match(r"[-+.,]*\d[^a-df-z_]*$", cell) for cell in cells)


def _values(table: Table, name: str) -> Array:
    values = np.full(len(table.rows), math.nan)
    for k, (line, cells) in enumerate(table.rows):
        if str(cell := table.cell(cells, name)).lower() not in _EMPTY:
            try:
                values[k] = table.number(cell)
                if math.isinf(values[k]):
                    raise ValueError("it must be finite")
            except ValueError as error:
                raise FaultsError([table.fault(line, name, str(error))]) from None
    return np.where(np.isin(values, _NO_VALUE), math.nan, values)


def _widened(table: Table, labels: list[str], columns: dict[str, Any]) -> dict[str, Any]:
    """A long table's columns, one for each label that its rows carry."""
    texts = [[heading(as_name(table.cell(cells, n))) for _, cells in table.rows] for n in labels]
    texts = [own for own in texts if len(set(own)) > 1]
    if not texts:
        return columns
    kinds, place = np.unique(["_".join(parts) for parts in zip(*texts)], return_inverse=True)
    if len(kinds) > _MOST_SERIES:
        raise InputError(f"{table.file}: its rows name more than {_MOST_SERIES:,} series")

    def part(name: str, k: int) -> Array:
        return np.where(place == k, columns[name](), math.nan)

    return {
        kind if len(columns) == 1 else f"{kind}_{name}": partial(part, name, k)
        for name in columns
        for k, kind in enumerate(kinds.tolist())
    }


def _stated_capacity(table: Table) -> float | None:
    """PVWatts and PVGIS give the size in kW and the output in W; Renewables.ninja gives both in kW."""
    for pattern, unit in ((r"DC System Size \(kW\)", 1000), (r"\(kWp\)", 1000), (r"\bcapacity", 1)):
        if found := re.search(pattern + r"[\"':,\s]+(\d+(\.\d+)?)", table.preamble):
            return float(found[1]) * unit or None
    return None
