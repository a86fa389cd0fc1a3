"""The times of a table's rows, and putting several tables on one clock."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.io.tables import FaultsError, Table
from nda.models.gtcep.case import Array
from nda.models.gtcep.inputs.hourly.stamps import (
    DAY,
    EITHER_ORDER,
    moment,
    month_number,
    offset_minutes,
)

_ZONES = {"cet_cest": "Europe/Brussels", "eet_eest": "Europe/Athens", "wet_west": "Europe/Lisbon"}
_NAMED_OFFSETS = {"utc": "+0", "gmt": "+0", "cet": "+1", "eet": "+2"}
_WORDS = (
    "date",
    "timestamp",
    "datetime",
    "date_time",
    "time",
    "time_stamp",
    "mtu",
    "start",
    "snapshot",
)
_STAMPS = [
    name
    for clock in ("local", *_ZONES, "", *_NAMED_OFFSETS)
    for word in _WORDS
    for name in dict.fromkeys((f"{clock}_{word}".strip("_"), f"{word}_{clock}".strip("_")))
]
# ERCOT's and AEMO's times, among others, end their periods.
_ENDING = "settlementdate", "settlement_date", "interval_datetime", "interval_end", "hourending"
_STAMPS += _ENDING
_MIDNIGHT = re.compile(r"(?<![\d:])24:00|\s1(\.0)?$")
_COUNTERS = "hour", "period", "hour_ending"
TIME_COLUMNS = frozenset([*_STAMPS, *_COUNTERS, "year", "month", "day", "minute", "second", "end"])
_NO_YEAR = 2000  # stands in where a table has none; a leap year, so that any date fits


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's moment on the local clock and in UTC; None where the table does not tell."""

    local: Array | None
    utc: Array | None
    has_year: bool = True

    @property
    def own(self) -> Array:
        """The moments on the table's own clock."""
        return np.asarray(self.utc if self.local is None else self.local)


def read_times(table: Table, day_first: bool | None, notes: list[str]) -> Times:
    """The rows' times, from a column of time stamps or from columns of their parts."""
    stamps = [name for name in _STAMPS if name in table]
    counter = next((name for name in _COUNTERS if name in table), None)
    is_stamp = EITHER_ORDER.match(text := str(table.cell(table.rows[0][1], "hour_ending")))
    if not stamps and (is_stamp or re.match(r"\d{4}-", text)):
        stamps, counter = ["hour_ending"], None
    if "month" in table and "day" in table and (counter or "time" in table):
        stamps = [name for name in stamps if name != "time"]
        if not stamps:
            return _from_parts(table, counter or "time")
    if not stamps and counter:
        hours = _read(table, counter, lambda cell, _: int(table.number(cell)))
        if max(hours) > DAY / 15:  # hours of a year, and not of a day
            start = dt.date(_NO_YEAR + (max(hours) < 8783), 1, 1).toordinal() * DAY
            return Times(start + 60 * (np.array(hours) - (min(hours) > 0)), None, has_year=False)
    if not stamps:
        message = (
            "there is no time: give a column 'timestamp', or 'year', 'month', 'day' and 'hour'"
        )
        raise FaultsError([table.fault(table.header_line, None, message)])
    first = _from_stamps(table, stamps[0], counter, day_first, notes)
    in_utc = [name for name in stamps[1:] if _clock_of(table, name) == "+0"]
    if first.utc is None and in_utc:
        return Times(first.local, _from_stamps(table, in_utc[0], None, day_first, notes).utc)
    return first


def _read(table: Table, column: str, parse: Callable[[str, list[Any]], Any]) -> list[Any]:
    found = []
    for line, cells in table.rows:
        try:
            found.append(parse(str(table.cell(cells, column)), cells))
        except (ValueError, OverflowError) as error:
            fault = table.fault(line, column, f"cannot read the time: {error}")
            raise FaultsError([fault]) from None
    return found


def _from_parts(table: Table, counter: str) -> Times:
    def date(day: str, cells: list[Any]) -> int:
        year = table.number(table.cell(cells, "year")) if "year" in table else _NO_YEAR
        month = month_number(str(table.cell(cells, "month")))
        return dt.date(int(year), month, int(table.number(day))).toordinal() * DAY

    return Times(_read(table, "day", date) + _within_day(table, counter), None, "year" in table)


def _within_day(table: Table, counter: str) -> Array:
    """Minutes from midnight, by a column that counts hours or shorter periods from 0 or from 1."""

    def count(text: str, cells: list[Any]) -> tuple[int, int]:
        whole, minute = [*text.split(":"), table.cell(cells, "minute") or 0][:2]
        if not 0 <= (number := int(table.number(whole))) <= DAY:
            raise ValueError(f"{text!r} is no hour or period of a day")
        return number, int(table.number(minute)) % 60

    counts, minutes = np.array(_read(table, counter, count)).T
    counts -= counts.min() > 0
    per_hour = max(round((counts.max() + 1) / 24), 1)
    return np.minimum(counts * 60 // per_hour + minutes * (per_hour == 1), DAY - 1)


def _from_stamps(
    table: Table, name: str, counter: str | None, day_first: bool | None, notes: list[str]
) -> Times:
    order = _day_comes_first(table, name) if day_first is None else day_first
    clock_column = name.replace("date", "time") if "time" not in name else ""

    def parse(text: str, cells: list[Any]) -> tuple[int, int | None]:
        clock = table.cell(cells, clock_column) if clock_column != name else ""
        if isinstance(clock, float) or re.fullmatch(r"0[.,]\d+", str(clock)):  # a share of a day
            return moment(text, order)[0] + round(table.number(clock) * DAY), None
        return moment(f"{text} {clock}", order)

    minutes, offsets = zip(*_read(table, name, parse))
    local = np.array(minutes)
    if counter and not (local % DAY).any():
        local += _within_day(table, counter)
    elif name in (*_ENDING, "hour_ending") or _runs_to_24(table, name, clock_column, local):
        local -= int(np.median(np.diff(np.unique(local)))) if len(set(minutes)) > 1 else 0
        notes.append(f"{Path(table.file).name}: each time marks the end of its period")
    if None not in offsets:
        return Times(local if any(offsets) else None, local - offsets)
    if (clock := _clock_of(table, name)) == "+0":
        return Times(None, local)
    return Times(local, None if clock is None else local - _offsets(clock, local, from_utc=False))


def _runs_to_24(table: Table, name: str, clock_column: str, local: Array) -> bool:
    """Whether midnight is written 24:00, and never 00:00, as it is where times end their periods."""
    rows = (cells for (_, cells), minute in zip(table.rows, local) if minute % DAY == 0)
    texts = [f"{table.cell(cells, name)} {table.cell(cells, clock_column)}" for cells in rows]
    return bool(texts) and all(
        _MIDNIGHT.search(t) and not re.search(r"\b00?:00 *-", t) for t in texts
    )


def _clock_of(table: Table, name: str) -> str | None:
    """The time zone that a column's heading, its first cell or the lines above the header name."""
    said = f"{name} {table.cell(table.rows[0][1], name)}".lower().replace("/", "_")
    if zone := next((zone for key, zone in _ZONES.items() if key in said), None):
        return zone
    if name == "time" and re.fullmatch(r"\d{8}:\d{4}", str(table.cell(table.rows[0][1], name))):
        return "+0"  # as PVGIS writes it
    if name == "time" and ("local_time" in table or re.search(r"time\W+(in )?UTC", table.preamble)):
        return "+0"  # as Renewables.ninja writes it
    return next((_NAMED_OFFSETS[word] for word in name.split("_") if word in _NAMED_OFFSETS), None)


def _day_comes_first(table: Table, stamp: str) -> bool:
    dates = [(line, EITHER_ORDER.match(str(table.cell(row, stamp)))) for line, row in table.rows]
    local = [(line, match) for line, match in dates if match]
    if not local or local[0][1][2] == "." or any(int(match[1]) > 12 for _, match in local):
        return True
    if any(int(match[3]) > 12 for _, match in local):
        return False
    message = f"{local[0][1][0]!r} is ambiguous: give --date-order dmy or --date-order mdy"
    raise FaultsError([table.fault(local[0][0], stamp, message)])


def _offsets(zone: str, moments: Array, *, from_utc: bool) -> Array:
    """A time zone's offsets from UTC at some moments, which are in UTC or on its own clock."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-]\d\d?(?::?\d\d)?)|UTC|GMT", zone.upper()):
        return np.full(len(moments), offset_minutes(fixed[1] or "+0"))
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"there is no time zone {zone!r}; give a name such as Europe/Berlin or an offset such "
            "as UTC-08:00. On Windows, names need the package tzdata"
        ) from None

    def offset(hour: int) -> int:
        time = dt.datetime.min.replace(tzinfo=dt.UTC) + dt.timedelta(hours=hour - 24)
        time = time.astimezone(rules) if from_utc else time.replace(tzinfo=rules)
        return (time.utcoffset() or dt.timedelta()) // dt.timedelta(minutes=1)

    hours, place = np.unique(moments // 60, return_inverse=True)
    return np.array([offset(hour) for hour in hours.tolist()])[place]


def on_clock(times: Times, load: Times, zone: str | None) -> Array | None:
    """The moments on the clock of `zone`, or else on that of the load. None if that is unknown."""
    if times.utc is not None and zone is not None:
        return times.utc + _offsets(zone, times.utc, from_utc=True)
    if times is load or zone is not None:
        return times.own
    if times.utc is None or load.utc is None:
        return None if load.local is None else times.local
    order = np.argsort(load.utc)
    nearest = order[np.searchsorted(load.utc[order], times.utc).clip(max=len(order) - 1)]
    return times.utc + (load.own - load.utc)[nearest]
