"""A user's table of past values as an array, with the series' names and each row's season."""

from typing import Any

import numpy as np

from nda.errors import InputError
from nda.solvers.protocol import Array

_DAY = 86_400
_MOST_GAPS = 20  # rows that the dates may skip, for each one that is there
# By period: the seconds between rows, give or take a fifth, and the season of a pandas timestamp.
_CALENDAR: dict[int, tuple[float, Any]] = {
    4: (91 * _DAY, lambda at: at.quarter - 1),
    12: (30.4 * _DAY, lambda at: at.month - 1),
    52: (7 * _DAY, lambda at: np.minimum(at.isocalendar().week.to_numpy(int), 52) - 1),
    365: (_DAY, lambda at: at.day_of_year - 1 - (at.is_leap_year & (at.day_of_year > 59))),
    7: (_DAY, lambda at: at.day_of_week),
    24: (3600, lambda at: at.hour),
    48: (1800, lambda at: 2 * at.hour + at.minute // 30),
    96: (900, lambda at: 4 * at.hour + at.minute // 15),
    168: (3600, lambda at: 24 * at.day_of_week + at.hour),
}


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
        values = np.array(given, float)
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


def with_seasons(values: Array, index: Any, period: int, first: int | None) -> tuple[Array, Array]:
    """The values with a row of gaps for each date that is skipped, and each row's season.

    Dates give the seasons if they can; a leap week counts as the week before it. Else they are counted.
    """
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if not hasattr(index, "day_of_year") or len(values) < 3:
        return values, (np.arange(len(values)) + (first or 0)) % period
    if index.hasnans or index.has_duplicates:
        bad = (
            "a missing date" if index.hasnans else f"the date {index[index.duplicated()][0]} twice"
        )
        raise InputError(f"history has {bad}")
    values, index = values[index.argsort()], index.sort_values()
    steps = (index[1:] - index[:-1]).total_seconds().to_numpy()
    step = float(np.median(steps))
    rows = np.append(0, np.maximum(np.round(steps / step), 1).cumsum()).astype(int)
    if rows[-1] > _MOST_GAPS * len(rows):
        raise InputError(
            f"history skips from {index[steps.argmax()]} to {index[steps.argmax() + 1]}"
        )
    filled = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    filled[rows], seasons = values, (np.arange(len(filled)) + (first or 0)) % period
    usual, season_of = _CALENDAR.get(period, (np.inf, None))
    if first is None and 0.8 < step / usual < 1.2:
        seasons[rows] = season_of(index)
    return filled, seasons
