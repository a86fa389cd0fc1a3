"""Starts and ramps in a relaxation: hour by hour as on one bus, while the network sees only groups.

Each row here is a sum of the full model's rows over buses or over an asset's units, so any real
operation meets it. Minimum up and down times are left out: they add many rows and hardly any cost.
"""

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.operation import Operation
from nda.models.gtcep.formulation.standing import limit_by_standing
from nda.models.gtcep.system import MILLION, Merging, Periods, System


def add_cycling(model: Builder, system: System, year: int, at: Operation, standing: Array) -> None:
    """Run the thermal assets through the periods that `at` has merged, with commitment as an LP."""
    merging = at.periods.merging
    assert isinstance(merging, Merging)
    own, group = merging.periods, merging.group
    share = own.weight / at.periods.weight[group]

    def hourly(merged: Array) -> Array:
        """A column for each period, whose means over the groups are the sums of `merged`."""
        columns = model.columns(len(group))
        model.add(model.rows(len(at.shortfall), "==", 0, (-1, merged))[group], share, columns)
        return columns

    demand, renewable = system.demand(year, own).sum(axis=0), hourly(at.renewable)
    supply = (1, renewable), (1, hourly(at.unserved)), (1, at.stores.discharge)
    balance = model.rows(len(group), "==", demand, *supply, (-1, at.stores.charge))
    required = system.case.reserve_fraction * demand
    reserve = model.rows(
        len(group), ">=", required, (1, hourly(at.shortfall)), (1, at.stores.reserve)
    )

    plants, units = system.renewables, np.isin(system.owner, system.renewables)
    per_unit = system.max_mw[plants, None] * own.factors[system.factor_row]
    existing = system.existing[year, plants] @ per_unit
    available = model.rows(len(group), "<=", existing, (1, renewable))
    place = np.searchsorted(plants, system.owner[units])
    model.add(available, -per_unit[place], standing[units, None])

    assets = np.flatnonzero(at.fleet.size)
    min_mw = system.of_thermal("min_mw")[assets, None]
    on = model.columns((len(assets), len(group)), ub=at.fleet.size[assets, None])
    limit_by_standing(model, system, year, assets, on, np.ones(1), standing)
    above = model.columns(on.shape)  # output above the minimum
    output = at.fleet.output[assets]
    means = model.rows(output.shape, "==", 0, (-1, output))[:, group]
    for coefficient, columns in ((np.ones(1), above), (min_mw, on)):
        model.add(balance, coefficient, columns)
        model.add(means, share * coefficient, columns)
    model.add(reserve, system.available_mw(own)[assets] - min_mw, on)
    model.add(reserve, -1, above)
    _add_transitions(model, system, own, assets, on, above)


def _add_transitions(
    model: Builder, system: System, periods: Periods, assets: Array, on: Array, above: Array
) -> None:
    """Limit the output above the minimum, and tie periods together where that can cost anything."""

    def of(name: str) -> Array:
        return system.of_thermal(name)[assets, None]

    span, was = of("max_mw") - of("min_mw"), periods.previous
    withheld = np.maximum(of("max_mw") - of("startup_mw"), 0)  # in the period of a start
    up, down = (np.minimum(of(f"ramp_{way}_mw") * periods.hours, span) for way in ("up", "down"))
    room = model.rows(on.shape, "<=", 0, (1, above), (-span, on))

    slow = ((np.minimum(up, down) < span) | (withheld > 0)).any(axis=1)
    tied = slow | (of("startup_cost")[:, 0] > 0)
    cost = of("startup_cost")[tied] * periods.count / MILLION
    most = (system.existing.max(axis=0) + system.max_new)[assets[tied], None]
    start = model.columns(cost.shape, cost=cost, ub=most)
    model.rows(start.shape, ">=", 0, (1, start), (-1, on[tied]), (1, on[tied][:, was]))

    # The ramp rows of `commitment`, with the stops and the minimum output substituted out.
    start = start[slow[tied]]
    on, above, span, withheld, up, down = (v[slow] for v in (on, above, span, withheld, up, down))
    model.add(room[slow], withheld, start)
    rise = (1, above), (-1, above[:, was])
    model.rows(on.shape, "<=", 0, *rise, (-up, on), (up - span + withheld, start))
    stops = (down - span, on), (span, on[:, was]), (span - down, start)
    model.rows(on.shape, ">=", 0, *rise, *stops)
