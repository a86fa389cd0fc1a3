"""Several files of hourly data as one array, on one clock and one calendar."""

import datetime as dt
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nda import InputError
from nda.errors import check_number
from nda.io.tables import heading
from nda.models.gtcep.case import Array
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.hourly.choosing import (
    is_load,
    is_power,
    listed,
    named_columns,
    parts_of,
)
from nda.models.gtcep.inputs.hourly.clocks import on_clock
from nda.models.gtcep.inputs.hourly.mending import Days, whole_days
from nda.models.gtcep.inputs.hourly.sheet import Sheet, read_sheet

Source = str | os.PathLike[str]
_MOST_DAYS = 20_000  # Ward's method needs memory for all pairs
_ORDERS = {None: None, "dmy": True, "mdy": False}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user says of the files; `representative_days` explains each field."""

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    capacities: Mapping[str, float] = field(default_factory=dict)
    loads: Collection[str] = ()
    timezone: str | None = None
    date_order: str | None = None
    align_years: bool = False
    keep_spikes: bool = False


def assemble(
    files: Sequence[Source], sums: Mapping[str, Source], how: Reading, notes: list[str]
) -> tuple[list[str], list[int], Array]:
    """The series' names, load first; the dates that all have; and day by series by hour, scaled."""
    sources = _sources(files, sums, how, notes)
    load, days = sources["load"][0], dict[str, list[Days]]()
    for name, (sheet, columns) in sources.items():
        if (moments := on_clock(sheet.times, load.times, how.timezone)) is None:
            in_utc, plain = (load, sheet) if load.times.local is None else (sheet, load)
            raise InputError(
                f"{in_utc.name} has its times in UTC, and {plain.name} does not say what its clock "
                "is; name that clock with --timezone, as in Europe/Berlin, UTC-08:00 or UTC"
            )
        if (moments != sheet.times.own).any():
            notes.append(
                f"{sheet.name}: times are moved to the clock of {how.timezone or load.name}"
            )
        days[name] = whole_days(
            sheet, columns, moments, how.keep_spikes, is_load(name) or name in how.loads, notes
        )
        dates, own = _dates(days["load"]), _dates(days[name])
        dateless = not (sheet.times.has_year and load.times.has_year)
        if sheet is not load and (how.align_years or dateless or not dates & own):
            days[name] = _aligned(days[name], dates)
            notes.append(f"{sheet.name}: its days are matched to the load's by month and day")
    covered = [_dates(columns) for columns in days.values()]
    shared = sorted(set.intersection(*covered))
    if not 0 < len(shared) <= _MOST_DAYS:
        raise InputError(
            f"the files share {len(shared)} whole days; 1 to {_MOST_DAYS:,} are needed"
        )
    if lost := len(set.union(*covered)) - len(shared):
        hint = "; --align-years matches other years by month and day" * (lost > 300)
        notes.append(f"{lost} days that only some series have are left out{hint}")
    data = [
        _scaled(
            name,
            np.array([[c[date] for date in shared] for c in columns]),
            sources[name][0],
            how,
            notes,
        )
        for name, columns in days.items()
    ]
    notes[:] = dict.fromkeys(notes)
    return list(days), shared, np.stack(data, axis=1)


def _sources(
    files: Sequence[Source], sums: Mapping[str, Source], how: Reading, notes: list[str]
) -> dict[str, tuple[Sheet, list[str]]]:
    """Each series' sheet and columns, with the load first."""
    if how.date_order not in _ORDERS:
        raise InputError(f"date_order must be 'dmy' or 'mdy', not {how.date_order!r}")
    paths = dict.fromkeys(map(Path, [*files, *sums.values()]))
    sheets = {path: read_sheet(path, _ORDERS[how.date_order], notes) for path in paths}
    found = []
    for sheet in (sheets[Path(file)] for file in files):
        used = [name for name in sheet.columns if is_power(sheet, name)]
        found += [(name, sheet, [name]) for name in used]
        if unused := [name for name in sheet.columns if name not in used]:
            notes.append(f"{sheet.name}: {listed(unused)} hold no load or output, and are not used")
    for series, file in sums.items():
        sheet, name, named = sheets[Path(file)], heading(series), how.columns.get(series)
        used = named_columns(sheet, named) if named else parts_of(sheet, name)
        found.append((name, sheet, used))
        unused = [column for column in sheet.columns if column not in used]
        notes.append(
            f"{name}: {'the sum of' if len(used) > 1 else 'the column'} {listed(used)} in {sheet.name}"
            + (f", without {listed(unused)}" if unused else "")
        )
    names = ["load" if name in ("demand", "load_mw", "demand_mw") else name for name, *_ in found]
    taken = set(schema.PROFILE_COLUMNS) - {"load"}
    if "load" not in names or len(set(names)) < len(names) or taken & set(names):
        raise InputError(
            f"one series must be 'load', and no two alike; these are {names}. With --load FILE, "
            "the load's column may have any name"
        )
    if stray := (how.columns.keys() - sums.keys()) | (how.capacities.keys() - set(names)):
        raise InputError(f"columns or a capacity are given for {min(stray)!r}, but no file is")
    ordered = sorted(zip(names, found), key=lambda pair: pair[0] != "load")
    return {name: (sheet, used) for name, (_, sheet, used) in ordered}


def _dates(columns: list[Days]) -> set[int]:
    return set.intersection(*map(set, columns))


def _aligned(columns: list[Days], dates: set[int]) -> list[Days]:
    """Days of other weather years under the load's dates. Several years take turns."""
    years: dict[tuple[int, int], list[int]] = {}
    for own in sorted(_dates(columns)):
        years.setdefault(dt.date.fromordinal(own).timetuple()[1:3], []).append(own)
    years.setdefault((2, 29), years.get((2, 28), []))
    matched = {}
    for date in map(dt.date.fromordinal, dates):
        if choices := years.get((date.month, date.day)):
            same = date.toordinal() in choices
            matched[date.toordinal()] = (
                date.toordinal() if same else choices[date.year % len(choices)]
            )
    return [{date: column[own] for date, own in matched.items()} for column in columns]


def _scaled(name: str, values: Array, sheet: Sheet, how: Reading, notes: list[str]) -> Array:
    """A series from its columns' days: a load as a multiple of its mean, output as a share."""
    if negative := int((values < 0).sum()):
        notes.append(f"{name}: {negative} negative values count as 0")
    total = (values := values.clip(0)).sum(axis=0)
    if name == "load":
        notes.append(
            f"load: its mean is {total.mean():.6g}, or {total.mean() * 8.76:.6g} GWh a year if in "
            "MW; demand.csv sets the level"
        )
    if is_load(name) or name in how.loads:
        return total / (total.mean() or 1.0)
    option = f"--{name}-capacity" if name in ("wind", "solar") else f"--capacity {name}=SIZE"
    if (capacity := how.capacities.get(name, sheet.capacity)) is not None:
        check_number(f"the capacity of {name}", capacity, 1e-12)
        if total.max() > 1.05 * capacity:
            raise InputError(
                f"{sheet.name}: {name} reaches {total.max():g}, above its capacity of {capacity:g}; "
                f"give {option} in the file's own unit"
            )
    elif len(values) == 1 and total.max() <= 1:
        capacity = 1.0
    else:
        capacity = float(values.max(axis=(1, 2)).sum()) or 1.0
        notes.append(
            f"{name}: its capacity is taken as {capacity:.6g}, the sum of its columns' peaks, which "
            f"overstates its output if the plants are larger; {option} sets it"
        )
    notes.append(f"{name}: its capacity factor is {total.mean() / capacity:.3f}")
    return np.minimum(total / capacity, 1.0)
