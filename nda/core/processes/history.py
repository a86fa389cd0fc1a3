"""A user's table of past values as an array, with the series' names and each row's season."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nda._support import tolerances
from nda._support.labels import aligned, labels_of
from nda.core.processes.dates import dated
from nda.core.stage import numbers
from nda.errors import InputError
from nda.solvers.protocol import Array

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_USUAL_MARKS = -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999  # for a gap


def table_of(argument: str, given: Any) -> tuple[Array, list[str] | None]:
    """An array or a pandas table as floats, in which NaN is a gap; and its columns' names."""
    given = given.to_frame() if hasattr(given, "to_frame") else given
    if not hasattr(given, "columns"):
        return _floats(argument, given), None
    names = [str(name) for name in given.columns]
    if len(set(names)) < len(names) or not names:
        raise InputError(f"{argument} needs a column for each series, each with a name of its own")
    columns = [
        given.iloc[:, k].astype(object).where(given.iloc[:, k].notna()) for k in range(len(names))
    ]
    return np.column_stack(
        [_floats(f"{argument}, column {n!r}", c.to_numpy()) for n, c in zip(names, columns)]
    ), names


def _floats(where: str, given: Any) -> Array:
    try:
        values = np.array(
            np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given, float
        )
    except (TypeError, ValueError):
        try:
            cells = np.array(given, object)
        except ValueError:
            cells = np.zeros(0)
        for place, cell in np.ndenumerate(cells):
            if not (np.iterable(cell) and not isinstance(cell, str)) and not _is_number(cell):
                advice = "; dates belong in the index" * hasattr(cell, "year")
                raise InputError(
                    f"{where}: {cell!r} at {list(place)} is not a number{advice}"
                ) from None
        raise InputError(f"{where} must be a table of numbers, with rows of one length") from None
    if np.isinf(values).any():
        raise InputError(f"{where} is infinite at {np.argwhere(np.isinf(values))[0].tolist()}")
    return values


def _is_number(cell: Any) -> bool:
    try:
        float("nan" if cell is None else cell)
    except (TypeError, ValueError):
        return False
    return True


def paths_of(argument: str, given: Any, series: int | None = None) -> Array:
    """Values by path, step and series, without gaps. With one series, its axis may be left out."""
    values = table_of(argument, given)[0]
    if (values.ndim == 2 and series not in (None, 1)) or (values.ndim == 1 and series == 1):
        values = values[None]
    elif values.ndim == 2 and series == 1 and values.shape[1] == 1:
        values = values.T
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or not values.size or values.shape[2] != (series or values.shape[2]):
        wanted = f"(path, step, {series or 'series'})"
        raise InputError(f"{argument} must have the shape {wanted}, not {np.shape(given)}")
    if np.isnan(values).any():
        path, step, _ = np.argwhere(np.isnan(values))[0].tolist()
        raise InputError(f"{argument} has a gap in path {path}, at step {step}")
    return values


def by_name(argument: str, given: Any, names: Sequence[str]) -> Any:
    """A DataFrame's columns in the order of the series, if both have names. Others pass through."""
    labels = [str(label) for label in getattr(given, "columns", ())]
    if set(names) <= set(labels):
        return given.rename(columns=str)[list(names)]
    has_names = list(names) != [f"series {k}" for k in range(len(names))]
    if has_names and any(isinstance(label, str) for label in getattr(given, "columns", ())):
        lacking = next(name for name in names if name not in labels)
        raise InputError(f"{argument} has no column {lacking!r}; it has {labels}")
    return given


def rows_of_past(past: Any, names: Sequence[str], period: int, next_season: int | None) -> Array:
    """The rows of a past, oldest first. If it has dates, `next_season` must follow on them."""
    if len(names) > 1 and labels_of(past) and not hasattr(past, "columns"):
        past = aligned("past", past, names).to_numpy()  # one row
    rows = table_of("past", by_name("past", past, names))[0]
    if (record := dated("past", rows, getattr(past, "index", None), period)) is None:
        return rows
    if record.seasons is not None and next_season not in (None, (record.seasons[-1] + 1) % period):
        raise InputError(
            f"past ends at {record.text(-1)}, so first_season must be "
            f"{(record.seasons[-1] + 1) % period}, not {next_season}"
        )
    return record.values


def history_of(history: Any, missing: Any) -> tuple[Array, list[str] | None, Any]:
    """A history by time and series, with NaN for gaps; the series' names; and its index."""
    values, names = table_of("history", history)
    index = getattr(history, "index", None)
    if months := _months(names, index):
        # The year of a water year's row is taken for that of its first month.
        later = [12 * (month < months[0]) + month for month in months]
        starts = (np.asarray(index, int)[:, None] - 1970) * 12 + later
        values, names, index = values.ravel(), None, starts.ravel().astype("datetime64[M]")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(f"history must have the shape (time, series), not {values.shape}")
    if missing is not None:
        values[np.isin(values, numbers("missing", missing))] = np.nan
    for k, series in enumerate(values.T):
        below = np.unique(series[series < 0])
        if len(below) == 1 and below[0] in _USUAL_MARKS and missing is None:
            raise InputError(
                f"history: {names[k] if names else k!r} has {below[0]:g} among values that are never "
                f"negative; pass missing={below[0]:g} if it marks a gap, or missing=[] if it is a value"
            )
        if len(below) and -below[0] <= tolerances.ROUNDING * np.nanmax(series):
            series[series < 0] = 0.0
    return values, names, index


def _months(names: list[str] | None, index: Any) -> list[int]:
    """The month of each column, from 0, if the table is one of years by months."""
    short = [name.strip().lower()[:3] for name in names or ()]
    is_numbered = sorted(short) == sorted(str(k) for k in range(1, 13))
    if len(short) != 12 or np.asarray(index).dtype.kind not in "iu":
        return []
    if is_numbered and min(index) > 1000:
        return [int(name) - 1 for name in short]
    return [_MONTHS.index(name) for name in short] if set(short) == set(_MONTHS) else []


def with_seasons(
    values: Array, index: Any, period: int, first: int | None
) -> tuple[Array, Array, bool]:
    """The values in order with gaps for skipped dates, each row's season, and whether dates gave those."""
    record = dated("history", values, index, period if first is None else None)
    if record is not None and record.seasons is not None:
        return record.values, record.seasons, True
    values = values if record is None else record.values
    return values, (np.arange(len(values)) + (first or 0)) % period, False
