"""Fitting a periodic autoregressive model to a history."""

from dataclasses import replace
from typing import Any

import numpy as np

from nda.core.processes.history import history_of, with_seasons
from nda.core.processes.par import Autoregression, check_season
from nda.errors import InputError, check_number
from nda.solvers.protocol import Array

_MOST_ORDER = 4  # that is chosen; each lag is one more state for each series
_SPARE_ROWS = 2  # that a season needs beyond its number of coefficients
_FAR_FROM_ZERO = 8  # spreads, from which added noise cannot make a series negative
_OUTCOMES_PER_SERIES, _MOST_OUTCOMES = 25, 100
_REORDERINGS, _CHECKED = (
    12,
    1000,
)  # to reach the noise's correlation; periods drawn to judge the fit


def fit_par(
    history: Any,
    period: int,
    *,
    order: int | None = None,
    first_season: int | None = None,
    outcomes: int | None = None,
    missing: Any = None,
) -> Autoregression:
    """Fit a periodic autoregressive model, which keeps each season's mean, spread and memory.

    history: values by time and series, as an array or a DataFrame, or one series as a table of
        years by months. NaN and masked values are gaps. Dated rows are put in order, and daily
        ones become their means over months, quarters or weeks if the period is 12, 4 or 52.
    period: the number of seasons, such as 12, 52 or 24.
    order: how many earlier values a prediction uses; by default the best by Schwarz's criterion.
    first_season: that of the first row, from 0. By default a DataFrame's dates say, or else it is 0.
    outcomes: the size of the noise in each season; by default 25 for each series, up to 100.
    missing: a number, or several, that mark gaps.

        >>> flows = np.random.default_rng(0).uniform(0.9, 1.1, 200) * np.tile([10, 30], 100)
        >>> fit_par(flows, period=2).mean.round().tolist()
        [[10.0], [30.0]]
    """
    check_number("period", period, 1, whole=True)
    for name, value, least in (("order", order, 0), ("outcomes", outcomes, 2)):
        check_number(name, least if value is None else value, least, whole=True)
    check_season(0 if first_season is None else first_season, period)
    values, given, index = history_of(history, missing)
    names = tuple(given or (f"series {k}" for k in range(values.shape[1])))
    values, seasons, is_dated = with_seasons(values, index, period, first_season)
    _check_length(values, seasons, names, period, 1 if order is None else order)
    by_season = [values[seasons == season] for season in range(period)]
    mean, spread, low, high = (
        np.array([f(own, axis=0) for own in by_season])
        for f in (np.nanmean, np.nanstd, np.nanmin, np.nanmax)
    )
    if (still := np.flatnonzero((low == high).all(axis=0))).size:
        raise InputError(
            f"history: {names[still[0]]!r} is constant, or repeats exactly; put it into build instead"
        )
    is_positive = (low.min(axis=0) >= 0) & (mean < _FAR_FROM_ZERO * spread).any(axis=0)
    order = _best_order(values, seasons, period, is_positive) if order is None else order
    weights, predicted = _regressions(values, seasons, period, order, is_positive)
    count = outcomes or min(_OUTCOMES_PER_SERIES * len(names), _MOST_OUTCOMES)
    rng = np.random.default_rng(0)
    noise = [
        _noise(values[seasons == s], predicted[seasons == s], is_positive, count, rng)
        for s in range(period)
    ]
    process = Autoregression(
        names=names, intercept=weights[:, 0], coefficients=weights[:, 1:], noise=np.array(noise),
        is_positive=is_positive, mean=mean, spread=spread, low=low, high=high,
        last=values[len(values) - order :], fit={}, is_dated=is_dated,
    )  # fmt: skip
    return replace(process, fit=_errors(process, values, seasons))


def _lagged(series: Array, order: int) -> Array:
    """For each time: a 1, and then the values before it."""
    padded = np.append(np.full(order, np.nan), series)
    return np.column_stack(
        [np.ones(len(series)), *(padded[order - k : -k] for k in range(1, order + 1))]
    )


def _usable(series: Array, seasons: Array, period: int, order: int) -> Array:
    """By season, how many values have all their earlier ones."""
    return np.bincount(seasons, ~np.isnan(series + _lagged(series, order).sum(axis=1)), period)


def _check_length(
    values: Array, seasons: Array, names: tuple[str, ...], period: int, order: int
) -> None:
    for name, series in zip(names, values.T):
        counts, needed = _usable(series, seasons, period, order), order + 1 + _SPARE_ROWS
        if counts.min() < needed:
            advice = "; time must run down the rows" * (values.shape[1] > len(values))
            raise InputError(
                f"history is too short: {name!r} has {counts.min():.0f} usable values in season "
                f"{counts.argmin()}, and order {order} needs {needed} in each{advice}"
            )


def _regressions(
    values: Array, seasons: Array, period: int, order: int, is_positive: Array
) -> tuple[Array, Array]:
    """By season, the intercept and coefficients; and the predictions. Positive series get none below 0."""
    from scipy.optimize import nnls  # slow to import

    weights = np.zeros((period, 1 + order, values.shape[1]))
    predicted = np.full(values.shape, np.nan)
    for k, series in enumerate(values.T):
        unit = np.nanmax(abs(series))
        known = _lagged(series / unit, order)
        for season in range(period):
            rows = (seasons == season) & ~np.isnan(series + known.sum(axis=1))
            X, y = known[rows], series[rows] / unit
            mean = np.nanmean(series[seasons == season]) / unit
            w = (
                nnls(X, y, maxiter=1000)[0]
                if is_positive[k]
                else np.linalg.lstsq(X, y, rcond=None)[0]
            )
            if is_positive[k] and (X @ w).any():
                w *= y.mean() / (X @ w).mean()
            w = w if np.ptp(y) else np.append(mean, np.zeros(order))
            weights[season, :, k], predicted[rows, k] = np.append(w[0] * unit, w[1:]), X @ w * unit
    return weights, predicted


def _best_order(values: Array, seasons: Array, period: int, is_positive: Array) -> int:
    fits = [
        k
        for k in range(2, _MOST_ORDER + 1)
        if all(_usable(own, seasons, period, k).min() >= 4 * k for own in values.T)
    ]
    errors = [
        values - _regressions(values, seasons, period, k, is_positive)[1]
        for k in range(max([1, *fits]) + 1)
    ]
    known, scores = ~np.isnan(errors[-1]), np.zeros(len(errors))
    for season in range(period):
        rows = known & (seasons == season)[:, None]
        counts = rows.sum(axis=0)
        squares = np.array([np.where(rows, own**2, 0).sum(axis=0) for own in errors])
        varies = squares[0] > 0
        fitted = counts * np.log(np.maximum(squares, 1e-12 * squares[0] + ~varies))
        scores += ((fitted + np.arange(len(errors))[:, None] * np.log(counts)) * varies).sum(axis=1)
    return int(scores.argmin())


def _products(a: Array, b: Array) -> Array:
    """The mean product of each column of one with each of the other, where both are known."""
    return (
        np.nan_to_num(a).T
        @ np.nan_to_num(b)
        / np.maximum(np.isfinite(a).T @ (np.isfinite(b) * 1.0), 1)
    )


def _centred(values: Array) -> Array:
    return values - np.nanmean(values, axis=0)


def _noise(
    values: Array, predicted: Array, is_positive: Array, count: int, rng: np.random.Generator
) -> Array:
    """Quantiles of one season's errors, sized and paired so as to give the history's covariances."""
    values = np.where(np.isnan(predicted), np.nan, values)
    gain = np.where(is_positive, predicted, 1.0 + 0 * predicted)
    own, explained = _centred(values), _centred(predicted)
    wanted = (_products(own, own) - _products(explained, explained)) / np.maximum(
        _products(gain, gain), 1e-300
    )
    size = np.sqrt(np.diag(wanted).clip(0))
    errors = (values - predicted) / np.where(gain > 0, gain, np.inf)
    ordered = np.nanquantile(errors, (np.arange(count) + 0.5) / count, axis=0)
    for _ in range(_REORDERINGS):  # a positive series can lose no more than all
        ordered = _centred(ordered) * size / np.maximum(ordered.std(axis=0), 1e-300)
        ordered = np.where(is_positive, ordered.clip(-1), ordered)
    correlation = wanted / np.maximum(np.outer(size, size), 1e-300)
    return _paired(ordered, np.where(np.eye(len(size)) > 0, 1.0, correlation.clip(-1, 1)), rng)


def _paired(ordered: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Sorted columns, each reordered to give some correlations (Iman and Conover, 1982)."""
    if len(wanted) == 1:
        return ordered
    scores = np.linalg.svd(_centred(rng.normal(size=ordered.shape)), full_matrices=False)
    white, aim, tried = scores[0] @ scores[2], wanted.copy(), list[Any]()
    for _ in range(_REORDERINGS):
        sizes, axes = np.linalg.eigh(aim)
        mixed = white @ (axes * np.sqrt(sizes.clip(1e-6))) @ axes.T
        paired = np.take_along_axis(ordered, mixed.argsort(axis=0).argsort(axis=0), axis=0)
        miss = (wanted - _correlations(paired, paired)) * (1 - np.eye(len(aim)))
        aim, tried = (aim + miss / 2).clip(-1, 1), [*tried, ((miss**2).sum(), paired)]
    return min(tried, key=lambda own: own[0])[1]


def _correlations(a: Array, b: Array) -> Array:
    a, b = (
        own
        / np.maximum(np.nanstd(own, axis=0), 1e-300)
        * (np.nanmax(own, axis=0) > np.nanmin(own, axis=0))
        for own in map(_centred, (a, b))
    )
    return _products(a, b)


def _errors(process: Autoregression, values: Array, seasons: Array) -> dict[str, float]:
    """By how much drawn periods miss the history's figures, on average over seasons and series."""
    drawn = process.sample(_CHECKED, process.period + 1, first_season=process.period - 1)
    earlier, misses = np.vstack([values[:1] * np.nan, values[:-1]]), []
    pairs = np.triu_indices(values.shape[1], 1)
    for season, (mean, spread) in enumerate(zip(process.mean, process.spread)):
        real, now, before = values[seasons == season], drawn[:, season + 1], drawn[:, season]
        memory = np.diag(
            _correlations(real, earlier[seasons == season]) - _correlations(now, before)
        )
        between = (_correlations(real, real) - _correlations(now, now))[pairs]
        sizes = np.maximum(abs(mean), spread) + (spread == 0), spread + (spread == 0)
        own = (
            (now.mean(axis=0) - mean) / sizes[0],
            (now.std(axis=0) - spread) / sizes[1],
            memory,
            between,
        )
        misses.append([abs(part).sum() / max(len(part), 1) for part in own])
    return dict(zip(("mean", "spread", "memory", "correlation"), np.mean(misses, axis=0).tolist()))
