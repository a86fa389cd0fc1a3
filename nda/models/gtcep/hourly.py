"""Hourly data as whole days, whatever its clock did."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.io.tables import FaultsError, Table
from nda.models.gtcep.case import Array

_STAMPS = "timestamp", "datetime", "date_time", "time", "date", "utc_timestamp"
_TIME_COLUMNS = *_STAMPS, "year", "month", "day", "hour", "period"
_EMPTY = "", "na", "n/a", "nan", "null", "-", "#n/a"
_LONGEST_FILLED = 6  # hours; a day with a longer gap is left out
_MOST_YEARS = 200
_LOCAL = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4})")
_CLOCK = re.compile(
    r"(\d{1,2})(?::(\d\d))?(?::\d\d(?:\.\d*)?)?\s*([ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?"
)


def read_hourly(path: Path, notes: list[str]) -> dict[str, dict[int, Array]]:
    """Each column's days, by ordinal date, as 24 values. What was mended goes into `notes`."""
    table = Table.read(path, _TIME_COLUMNS)
    columns = [name for name in table.headings if name and name not in _TIME_COLUMNS]
    for name in [name for name in columns if _is_text(table, name)]:
        columns.remove(name)
        notes.append(f"{path.name}: the column {name!r} holds text and is not used")
    if errors := [fault for fault in table.layout_faults((), None) if not fault.warning]:
        raise FaultsError(errors[:10])
    if not columns or not table.rows:
        raise InputError(f"{path}: the table needs a time, at least one more column, and rows")
    hours = _hours(table)
    first = hours.min() // 24 * 24
    if (span := (hours.max() - first) // 24 * 24 + 24) > _MOST_YEARS * 8784:
        raise InputError(f"{path}: the dates span more than {_MOST_YEARS} years")
    series, filled, dropped = {}, 0, 0
    for name in columns:
        values = np.array([_value(table, line, cells, name) for line, cells in table.rows])
        known = ~np.isnan(values)
        count = np.bincount(hours[known] - first, minlength=span)
        if not (have := np.flatnonzero(count)).size:
            raise FaultsError([table.fault(table.header_line, name, "the column has no values")])
        means = np.bincount(hours[known] - first, values[known], span)[have] / count[have]
        edges = np.concatenate([[-1], have, [span]])
        gap = (np.diff(edges) - 1)[np.searchsorted(have, np.arange(span))] * (count == 0)
        whole = (gap <= _LONGEST_FILLED).reshape(-1, 24).all(axis=1)
        days = np.interp(np.arange(span), have, means).reshape(-1, 24)
        series[name] = {first // 24 + int(k): days[k] for k in np.flatnonzero(whole)}
        filled = max(filled, int((count == 0).reshape(-1, 24)[whole].sum()))
        dropped = max(dropped, int((~whole).sum()))
    repeated = int((np.bincount(hours - first) > 1).sum())
    for number, what in (
        (repeated, "hours have several values, as at a clock change, and take their mean"),
        (filled, "missing hours are interpolated"),
        (dropped, f"days with gaps of over {_LONGEST_FILLED} hours are left out"),
    ):
        notes += [f"{path.name}: {number} {what}"] if number else []
    return series


def _is_text(table: Table, name: str) -> bool:
    cells = {str(table.cell(cells, name)).lower() for _, cells in table.rows} - set(_EMPTY)
    return bool(cells) and not any(re.match(r"[-+.,]*\d", cell) for cell in cells)


def _value(table: Table, line: int, cells: list[Any], name: str) -> float:
    if str(cell := table.cell(cells, name)).lower() in _EMPTY:
        return math.nan
    try:
        if math.isinf(value := table.number(cell)):
            raise ValueError("it must be finite")
    except ValueError as error:
        raise FaultsError([table.fault(line, name, str(error))]) from None
    return value


def _hours(table: Table) -> Array:
    """Each row's hour on the local clock, counted from the calendar's first day."""
    stamp = next((name for name in ("date", *_STAMPS) if name in table), None)
    counter = next((name for name in ("hour", "period") if name in table), None)
    if stamp is None and not (counter and all(name in table for name in ("year", "month", "day"))):
        message = (
            "there is no time: give a column 'timestamp', or 'year', 'month', 'day' and 'hour'"
        )
        raise FaultsError([table.fault(table.header_line, None, message)])
    day_first = _day_comes_first(table, stamp) if stamp else True
    hours, counts = [], []
    for line, cells in table.rows:
        column = stamp or "day"
        try:
            if stamp is None:
                date = dt.date(
                    *(int(table.number(table.cell(cells, n))) for n in ("year", "month", "day"))
                )
                hours.append(date.toordinal() * 24)
            else:
                clock = table.cell(cells, "time") if stamp == "date" else ""
                hours.append(_stamp(f"{table.cell(cells, stamp)} {clock}", day_first))
            if column := counter or "":
                text = str(table.cell(cells, column))
                counts.append(int(table.number(text.split(":")[0])))
                if not 0 <= counts[-1] <= 1440:
                    raise ValueError(f"{text!r} is no hour or period of a day")
        except (ValueError, OverflowError) as error:
            raise FaultsError(
                [table.fault(line, column, f"cannot read the time: {error}")]
            ) from None
    if not counts:
        return np.array(hours)
    within = np.array(counts) - (min(counts) > 0)
    per_hour = max(round((within.max() + 1) / 24), 1)  # half-hours and the like
    return np.array(hours) // 24 * 24 + np.minimum(within // per_hour, 23)


def _day_comes_first(table: Table, stamp: str) -> bool:
    dates = [(line, _LOCAL.match(str(table.cell(cells, stamp)))) for line, cells in table.rows]
    local = [(line, match) for line, match in dates if match]
    if not local or local[0][1][2] == "." or any(int(match[1]) > 12 for _, match in local):
        return True
    if any(int(match[3]) > 12 for _, match in local):
        return False
    message = f"{local[0][1][0]!r} is ambiguous: write dates as year-month-day"
    raise FaultsError([table.fault(local[0][0], stamp, message)])


def _stamp(text: str, day_first: bool) -> int:
    text = text.strip().lower()
    order: Sequence[int] = (1, 2, 3)
    if not (date := re.match(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})", text)):
        date, order = _LOCAL.match(text), (4, 3, 1) if day_first else (4, 1, 3)
    rest = text[date.end() :].lstrip("t, ") if date else ""
    clock = _CLOCK.fullmatch(rest.removeprefix("00:00:00 ") or "0")
    if date is None or clock is None or int(clock[1]) > 24:
        raise ValueError(f"expected a time such as 2030-01-31 13:00, not {text[:40]!r}")
    hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if clock[3] else int(clock[1])
    return dt.date(*(int(date[k]) for k in order)).toordinal() * 24 + hour
