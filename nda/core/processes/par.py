"""Periodic autoregressive models of several series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.core.nodes import Node
from nda.core.problem import Problem
from nda.core.processes import lags
from nda.core.processes.dependence import Build
from nda.core.processes.history import rows_of_past
from nda.errors import InputError, check_flag, check_number
from nda.solvers.protocol import Array

_WARM_UP = 100  # steps, after which a path has forgotten that it began at the means


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregression:
    """What `fit_par` makes. Arrays go by season, then by lag or outcome, and last by series.

    A series is predicted as its `intercept` plus its `coefficients` times its own last values. One
    row of `noise` is then drawn for all series. It is added, or where a series `is_positive`, the
    prediction is multiplied by 1 plus it. `low` and `high` are the history's extremes, and `last` its
    last rows. `fit` has the model's errors against the history, by name.
    """

    names: tuple[str, ...]
    intercept: Array = field(repr=False)
    coefficients: Array = field(repr=False)
    noise: Array = field(repr=False)
    is_positive: Array = field(repr=False)
    mean: Array = field(repr=False)
    spread: Array = field(repr=False)
    low: Array = field(repr=False)
    high: Array = field(repr=False)
    last: Array = field(repr=False)
    fit: dict[str, float]
    is_dated: bool = field(default=False, repr=False)  # whether its seasons are the calendar's

    @property
    def period(self) -> int:
        """The number of seasons."""
        return len(self.mean)

    @property
    def order(self) -> int:
        """The number of earlier values that a prediction uses."""
        return self.coefficients.shape[1]

    def __str__(self) -> str:
        fit = self.fit
        return (
            f"A PAR({self.order}) of {', '.join(self.names)}, with {self.period} seasons and "
            f"{self.noise.shape[1]} outcomes in each. On average its means are off by {fit['mean']:.1%}, "
            f"its spreads by {fit['spread']:.1%}, its lag-one correlations by {fit['memory']:.2f}, and "
            f"those between series by {fit['correlation']:.2f}."
        )

    def sample(
        self, paths: int, steps: int, *, seed: int = 0, first_season: int = 0, past: Any = None
    ) -> Array:
        """Values by path, step and series. They follow the rows `past`, or else a typical past."""
        for name, value, least in (("paths", paths, 1), ("steps", steps, 1), ("seed", seed, 0)):
            check_number(name, value, least, whole=True)
        check_season(first_season, self.period)
        early, rng = _WARM_UP * (past is None and self.order > 0), np.random.default_rng(seed)
        before = np.tile(self._lags(past, first_season - early), (paths, 1, 1))
        values = np.empty((paths, steps, len(self.names)))
        never_negative = self.low.min(axis=0) >= 0
        for step in range(-early, steps):
            season = (first_season + step) % self.period
            predicted = self.intercept[season] + (self.coefficients[season] * before).sum(axis=1)
            noise = self.noise[season, rng.integers(self.noise.shape[1], size=paths)]
            now = predicted + noise * np.where(self.is_positive, predicted, 1.0)
            values[:, max(step, 0)] = now = np.where(never_negative, now.clip(0), now)
            before = np.concatenate([now[:, None], before], axis=1)[:, : self.order]
        return values

    def _lags(self, past: Any, season: int) -> Array:
        """The values before a season, the latest first: those given, or the seasons' means."""
        if past is None:
            return self.mean[(season - 1 - np.arange(self.order)) % self.period]
        rows = rows_of_past(past, self.names, self.period, season if self.is_dated else None)
        if rows.ndim < 2:
            rows = rows.reshape(-1, 1) if len(self.names) == 1 else rows.reshape(1, -1)
        latest = rows[::-1][: self.order]
        if latest.shape != (self.order, len(self.names)) or np.isnan(latest).any():
            raise InputError(
                f"past needs the last {self.order} rows of {len(self.names)} series, oldest first and "
                f"without gaps, but has shape {rows.shape}"
            )
        return latest

    def problem(
        self,
        build: Build,
        steps: int,
        *,
        initial_state: Any = (),
        first_season: int = 0,
        past: Any = None,
        cycle: bool = False,
        discount: Any = 1.0,
        maximize: bool = False,
    ) -> Problem:
        """A chain of the stages `build(t, values)`, in which the values follow this model.

        Step 0 is in `first_season`, and follows the rows `past`; by default, the seasons' means.
        The earlier values become states, after the stages' own. A `cycle` goes on for ever.
        """
        check_flag("cycle", cycle)
        check_number("steps", steps, 1, whole=True)
        check_season(first_season, self.period)
        if cycle and steps % self.period:
            raise InputError(f"a cycle needs whole periods of {self.period} steps, not {steps}")
        seasons = (first_season + np.arange(steps)) % self.period
        nodes: list[Node] = []
        changes = []
        for step, season in enumerate(seasons.tolist()):
            gain = np.where(self.is_positive, 1 + self.noise[season], 1.0)
            constant = (
                np.where(self.is_positive, 0.0, self.noise[season]) + gain * self.intercept[season]
            )
            slopes = gain[:, None] * self.coefficients[season]
            ends = (self.low[season], self.high[season])
            node, change = lags.node_of(build, step, self.names, constant, slopes, ends)
            nodes.append(node)
            changes.append(change)
        start = lags.first_state(nodes[0].stage, initial_state, self._lags(past, first_season))
        shape: Any = Problem.cycle if cycle else Problem.chain
        problem = shape(nodes, initial_state=start, discount=discount, maximize=maximize)
        steps_of = [
            {"nodes": [name], "centres": self.mean[s, None]}
            for name, s in zip(problem.nodes, seasons)
        ]
        ends, calendar = (self.low[seasons], self.high[seasons]), [self.period, first_season]
        return lags.with_series(
            problem, self.names, steps_of, changes, *ends, calendar * self.is_dated
        )


def check_season(season: Any, period: int) -> None:
    """Refuse a first season that the period does not have."""
    check_number("first_season", season, 0, whole=True)
    if season >= period:
        raise InputError(f"first_season counts from 0, and must be below {period}, not {season}")
