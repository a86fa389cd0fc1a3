"""Which columns of a file make up one series: only those that are plainly parts of one total."""

import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from nda import InputError
from nda.errors import nearest
from nda.io.tables import heading
from nda.models.gtcep.case import Array
from nda.models.gtcep.inputs.hourly.sheet import Sheet


def _any_of(words: str) -> Callable[[str], bool]:
    """A test for any of some words in a heading."""
    pattern = re.compile(rf"(?<![a-z])({words.replace(' ', '|')})(?![a-z])")
    return lambda name: pattern.search(name) is not None


_KINDS = {"load": _any_of("load demand"), "wind": _any_of("wind"), "solar": _any_of("solar pv")}
_OTHER_PLANTS = _any_of(
    "biomass fossil gas coal oil nuclear hydro geothermal marine waste other storage"
)
_NO_POWER = _any_of(
    "weather speed windspeed ws temperature temp irradiance irradiation radiation ghi dni dhi albedo "
    "pressure humidity direction density cloud cloudcover precipitation zenith latitude longitude lat "
    "lon elevation flag quality m_s capacity(?!_factor) price prices rrp lmp mcp eur usd aud gbp"
)
_COUNTS = re.compile(
    r"index|idx|id|row|no|nr|n|unnamed_\d+|step|week(day)?|day_of_\w+|doy|hour_of_\w+|quarter|dst"
)
_FORECAST = _any_of("forecast forecasted fcst day_ahead intraday predicted prediction scheduled da")
_FACTOR = _any_of("profile cf capacity_factor pu")
_VERSIONS = _any_of(
    r"min max mean avg average median std low high base scenario case p\d\d raw corrected adjusted "
    r"net gross residual old new current future v\d version (19|20)\d\d(?!\d)"
)
_UNIT = re.compile(r"(?<![a-z])[kmg]?wh?(?![a-z])")
_ALIKE = 0.02  # relative difference, below which two columns are the same thing


def is_power(sheet: Sheet, name: str) -> bool:
    """Whether a column can be load or output, and is no weather, price or count of rows."""
    if _NO_POWER(name) or _COUNTS.fullmatch(name):
        return False
    values = sheet.columns[name]()
    return not np.isnan(values).all() and not (np.diff(values) == 1).all()


def is_load(name: str) -> bool:
    """Whether a series' name says that it is a load."""
    return _KINDS["load"](name)


def named_columns(sheet: Sheet, wanted: Sequence[str]) -> list[str]:
    """The columns that the user has named."""
    names = list(dict.fromkeys(map(heading, wanted)))
    for name in names:
        if name not in sheet.columns:
            hint = nearest(name, sheet.columns) or f"; it has {listed(list(sheet.columns))}"
            raise InputError(f"{sheet.name}: there is no column of numbers {name!r}{hint}")
    return names


def parts_of(sheet: Sheet, series: str) -> list[str]:
    """The columns that add up to a series. If that is not plain, the user must name them."""

    def unclear(names: Sequence[str], why: str) -> InputError:
        return InputError(
            f"{sheet.name}: {why.format(listed(names))}; name the columns that make up {series} "
            f"with --{series}-columns"
        )

    own = _KINDS.get(series, _any_of(re.escape(series)))
    others = [test for kind, test in _KINDS.items() if kind != series] + [_OTHER_PLANTS]
    names = list(sheet.columns)
    if len(names) > 1 or _NO_POWER(names[0]):
        names = [n for n in names if own(n) or not any(test(n) for test in others)]
        names = [n for n in names if is_power(sheet, n)]
    if not names:
        raise unclear(list(sheet.columns), f"none of the columns {{}} is plainly {series}")
    for is_second_best in (_FORECAST, lambda name: _any_of("dc")(name) and "output" in name):
        names = [n for n in names if not is_second_best(n)] or names
    if series in names and not any(own(n) for n in names if n != series):
        return [series]
    if len(factors := _outermost([n for n in names if _FACTOR(n)])) == 1:
        return factors
    names = [n for n in names if not _FACTOR(n)] or names
    values = {name: by_moment(sheet, name) for name in names}
    for name in names if len(names) > 1 else ():
        rest = [values[n] for n in names if n != name]
        if (len(rest) > 1 or _any_of("total sum")(name)) and _alike(values[name], sum(rest)):
            return [name]
    for name in _outermost(names):  # a country beside its own control areas, say
        inner = [n for n in names if _words(name) < _words(n)]
        if len(inner) > 1 and _alike(values[name], sum(values[n] for n in inner)):
            names = [n for n in names if n not in inner]
    if len(names) > 1 and (why := _doubt({n: values[n] for n in names}, own, series)):
        raise unclear(names, f"the columns {{}} are not plainly parts of one total, since {why}")
    return names


def by_moment(sheet: Sheet, name: str) -> Array:
    """A column's mean at each of the file's distinct moments, and 0 where it has no value."""
    values, place = sheet.columns[name](), np.unique(sheet.times.own, return_inverse=True)[1]
    counts = np.bincount(place, ~np.isnan(values))
    return np.bincount(place, np.nan_to_num(values)) / np.maximum(counts, 1)


def _doubt(values: dict[str, Array], own: Callable[[str], bool], series: str) -> str | None:
    """Why some columns may not be regions or plants."""
    names = list(values)
    if any(map(_VERSIONS, names)):
        return "some look like versions of one series"
    if len({_any_of("total sum")(name) for name in names}) > 1:
        return "one is called a total, but is not the sum of the others"
    if len({re.sub(r"\d+", "", name) for name in names}) == 1:  # numbered plants or regions
        return None
    peaks = np.array([own_values.max() for own_values in values.values()])
    dark = {bool(v.min() <= 0.02 * v.max()) for v in values.values()}
    doubts = {
        f"only some are called {series}": len(set(map(own, names))) > 1,
        "their units differ": len({tuple(_UNIT.findall(name)) for name in names}) > 1,
        "some are shares and others are not": ((peaks > 0) & (peaks <= 1)).any()
        and peaks.max() > 2,
        "only some fall to 0 at night": series == "solar" and len(dark) > 1,
        "one may be part of another": any(len(_words(n)) > 2 for n in names)
        and len(_outermost(names)) < len(names),
        "they are nearly the same": len(names) == 2 and _alike(*values.values()),
    }
    return next((why for why, holds in doubts.items() if holds), None)


def _words(name: str) -> set[str]:
    return set(name.split("_"))


def _outermost(names: list[str]) -> list[str]:
    """The names that are not another with words added."""
    inner = {b for a, b in itertools.permutations(names, 2) if _words(a) < _words(b)}
    return [name for name in names if name not in inner]


def _alike(first: Array, second: Array | int) -> bool:
    return bool(abs(first - second).sum() <= _ALIKE * abs(first).sum())


def listed(names: Sequence[str]) -> str:
    """Some names for a message."""
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(map(repr, names[:6])) + more
