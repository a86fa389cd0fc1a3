"""Storage on a yearly cycle: the calendar strings the representative days together."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.standing import standing_rows
from nda.models.gtcep.formulation.storage import Stores
from nda.models.gtcep.system import Periods, System, column


@dataclass(frozen=True)
class Seasons:
    """One scenario's columns, by store, for the level at the start of some `dates`, counted from 0.

    Those are the first and the last date of each run of one day. Between them the level is linear.
    """

    scenario: str
    dates: Array
    level: Array


def add_seasons(
    model: Builder,
    system: System,
    year: int,
    parts: Sequence[tuple[Periods, Stores]],
    standing: Array,
) -> list[Seasons]:
    """Link the days of each scenario that `parts` hold, which must be all of its days."""
    if not system.is_yearly.any():
        return []
    own = Periods.joined([periods.unmerged for periods, _ in parts])
    change = np.hstack([stores.level[system.is_yearly] for _, stores in parts])
    return [
        _linked(
            model,
            system,
            year,
            k,
            own.day[own.scenario == k],
            change[:, own.scenario == k],
            standing,
        )
        for k in np.unique(own.scenario)
    ]


def _linked(
    model: Builder,
    system: System,
    year: int,
    scenario: int,
    day: Array,
    change: Array,
    standing: Array,
) -> Seasons:
    case, yearly = system.case, system.is_yearly
    name, names, assets = list(case.scenarios)[scenario], list(case.days), system.storage[yearly]
    calendar = np.array([names.index(d) for d in case.calendar.get(name) or case.calendar[""]])
    lengths = np.array([len(list(run)) for _, run in itertools.groupby(calendar)])
    dates = np.unique([lengths.cumsum() - lengths, lengths.cumsum() - 1])
    size = column(case.storage.values(), "max_mwh")[yearly, None]
    most = size * (system.existing[year] + system.max_new)[assets, None]

    # How far each day rises and falls from its start is all that a date needs to know of its hours.
    rise, fall = (model.columns((len(assets), len(names)), ub=most) for _ in "rf")
    model.rows(change.shape, "<=", 0, (1, change), (-1, rise[:, day]))
    model.rows(change.shape, ">=", 0, (1, change), (1, fall[:, day]))
    level, kind = model.columns((len(assets), len(dates)), ub=most), calendar[dates]
    model.rows(level.shape, ">=", 0, (1, level), (-1, fall[:, kind]))
    full = standing_rows(model, system, year, assets, size + 0 * level, standing)
    model.add(full, 1, np.array([level, rise[:, kind]]))

    last = np.zeros(len(names), int)
    last[day] = np.arange(len(day))
    apart, net = np.diff(dates, append=len(calendar)), change[:, last[kind]]
    spills = np.where(system.inflow_row[yearly, None] >= 0, "<=", "==")
    model.rows(level.shape, spills, 0, (1, np.roll(level, -1, axis=1)), (-1, level), (-apart, net))
    return Seasons(name, dates, level)
