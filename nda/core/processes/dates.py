"""The dates of a history's rows: their order, their seasons, and the rows that they skip."""

import contextlib
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda.errors import InputError, warn
from nda.solvers.protocol import Array

_DAY = 86_400
# By period, the seconds between rows, give or take a fifth.
_STEPS = {4: 91 * _DAY, 12: 30.4 * _DAY, 52: 7 * _DAY, 365: _DAY, 7: _DAY}
_STEPS |= {24: 3600, 48: 1800, 96: 900, 168: 3600}
_MOST_GAPS = 20  # rows that the dates may skip, for each one that is there
_LEAST_DAYS = 0.8  # share of a season's days that must be known for its mean
_ISO, _OTHER_DATE = re.compile(r"\d{4}-\d\d\b"), re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")


@dataclass(frozen=True, eq=False)
class Dated:
    """Rows in the order of time, with NaN where a date is skipped.

    `dates` is NaT there. `seasons` is None unless the rows are a calendar's seasons.
    """

    values: Array
    dates: Array
    seasons: Array | None

    def refuse_gaps(self, argument: str) -> None:
        """Raise an error that names the first date after which one is skipped."""
        if (skipped := np.isnat(self.dates)).any():
            raise InputError(
                f"{argument} skips a date after {self.text(int(skipped.argmax()) - 1)}"
            )

    def text(self, row: int) -> str:
        """A row's date, for messages."""
        return str(self.dates[row]).removesuffix("T00:00:00")


def dated(argument: str, values: Array, index: Any, period: int | None) -> Dated | None:
    """A table's rows by their dates; None if `index` has none.

    Days become their means over months, quarters or weeks, where the period has those.
    """
    if (found := _moments(argument, index)) is None or not len(values):
        return None
    if np.isnat(found[0]).any():
        raise InputError(f"{argument} has a missing date")
    order = found[0].argsort(kind="stable")
    values, instants, dates = values[order], found[0][order], found[1][order]
    if not (steps := np.diff(instants).astype(float)).all():
        raise InputError(f"{argument} has the date {dates[steps.argmin()]} twice")
    usual = _STEPS.get(period or 0, np.inf)
    step = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else usual
    if period in (4, 12, 52) and 0.8 < step / _DAY < 1.2:
        return dated(argument, *_means_of_days(values, dates, period), period)
    rows = np.append(0, np.maximum(np.round(steps / step), 1).cumsum()).astype(int)
    if rows[-1] > _MOST_GAPS * len(rows):
        raise InputError(
            f"{argument} skips from {dates[steps.argmax()]} to {dates[steps.argmax() + 1]}"
        )
    filled = np.full((rows[-1] + 1, *values.shape[1:]), np.nan)
    all_dates, seasons = np.full(len(filled), "NaT", "datetime64[s]"), None
    filled[rows], all_dates[rows] = values, dates
    if period and np.isfinite(usual) and 0.8 < step / usual < 1.2:
        own = _seasons(dates, period)
        seasons = (np.arange(len(filled)) + own[0]) % period
        seasons[rows] = own
    return Dated(filled, all_dates, seasons)


def _moments(argument: str, index: Any) -> tuple[Array, Array] | None:
    """An index as instants and as the times on the local clock; None if it holds no dates."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if hasattr(index, "tz_localize"):
        instants = index.tz_convert(None) if index.tz else index
        return np.asarray(instants, "datetime64[s]"), np.asarray(
            index.tz_localize(None), "datetime64[s]"
        )
    if isinstance(index, np.ndarray) and index.dtype.kind == "M":
        return (index.astype("datetime64[s]"),) * 2
    if not hasattr(index, "__len__") or not len(index):
        return None
    levels = [str(name).lower() for name in getattr(index, "names", ())]
    if levels in (["year", "month"], ["year", "month", "day"]):
        with contextlib.suppress(ValueError, TypeError):
            index = ["-".join(f"{int(part):02}" for part in row) for row in index]
    if _OTHER_DATE.match(first := str(next(iter(index)))):
        warn(
            f"The rows of {argument} are taken in order, since dates such as {first} are "
            "ambiguous; write them as 2001-12-31."
        )
    if not _ISO.match(first):
        return None
    texts = [str(label).strip() for label in index]
    try:
        with warnings.catch_warnings(action="ignore"):  # that an offset is turned into UTC
            instants = np.array(texts, "datetime64[s]")
        return instants, np.array(
            [re.sub(r"(?<=:\d\d)(Z|[+-][\d:]+)$", "", t) for t in texts], "datetime64[s]"
        )
    except ValueError as error:
        raise InputError(f"{argument} has a date that cannot be read ({error})") from None


def _weekdays(days: Array) -> Array:
    return (days.astype(int) + 3) % 7  # 1970 began on a Thursday


def _seasons(dates: Array, period: int) -> Array:
    """Each date's season. A leap day or week counts as the one before it."""
    days = dates.astype("datetime64[D]")
    if period in (4, 12):
        return dates.astype("datetime64[M]").astype(int) % 12 * period // 12
    if period == 52:
        thursdays = days + (3 - _weekdays(days))
        return np.minimum((thursdays - thursdays.astype("datetime64[Y]")).astype(int) // 7, 51)
    if period == 365:
        years = dates.astype("datetime64[Y]")
        day = (days - years).astype(int)
        length = (years + 1 - years.astype("datetime64[D]")).astype(int)
        return day - ((length == 366) & (day >= 59))
    seconds = _weekdays(days) * _DAY + (dates - days).astype(int)
    return seconds // int(_STEPS[period]) % period


def _means_of_days(values: Array, dates: Array, period: int) -> tuple[Array, Array]:
    """The mean of each month, quarter or week that is known well enough, and its first day."""
    days, months = dates.astype("datetime64[D]"), dates.astype("datetime64[M]")
    firsts = (
        days - _weekdays(days) if period == 52 else months - months.astype(int) % (12 // period)
    )
    firsts, starts = np.unique(firsts, return_index=True)
    counts = np.add.reduceat(~np.isnan(values) * 1, starts)
    means = np.add.reduceat(np.nan_to_num(values), starts) / np.maximum(counts, 1)
    return np.where(counts >= _LEAST_DAYS * _STEPS[period] / _DAY, means, np.nan), firsts
