"""Thermal units: committed hour by hour, or relaxed to their capacity."""

from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.standing import limit_by_standing
from nda.models.gtcep.system import MILLION, Periods, System


@dataclass(frozen=True)
class Fleet:
    """Columns of thermal operation, group by period. A group is `size` units of one `asset`.

    `unit` numbers each group's first unit within its asset, existing units first.
    """

    asset: Array
    unit: Array
    size: Array
    output: Array
    on: Array
    start: Array


def add_relaxed(
    model: Builder,
    system: System,
    year: int,
    periods: Periods,
    standing: Array,
    reserve: Array | None,
) -> Fleet:
    """Output limited by standing capacity alone; all spare capacity counts as reserve."""
    assets = system.thermal
    at_hand, existing = system.available_mw(periods), system.existing[year, assets]
    size = existing + system.max_new[assets]
    cost = system.energy_cost[year][:, periods.scenario] * periods.weight / MILLION
    output = model.columns(cost.shape, cost=cost, ub=at_hand * size[:, None])
    limit_by_standing(model, system, year, assets, output, at_hand, standing)
    if reserve is not None:
        most = (system.max_mw[assets] @ existing) or 1.0
        spare = model.columns(1, lb=most, ub=most)  # a constant
        units = np.isin(system.owner, assets)
        model.add(reserve, existing @ at_hand / most, spare)
        model.add(
            reserve,
            system.effect(year)[units, None] * at_hand[system.owner[units]],
            standing[units, None],
        )
        model.add(reserve, -1, output)
    return Fleet(assets, np.zeros_like(assets), size, output, output[:0], output[:0])


def add_committed(
    model: Builder, system: System, year: int, periods: Periods, standing: Array, reserve: Array
) -> Fleet:
    """Three-binary commitment over one cyclic day.

    Identical units that nothing ties from one period to the next form one group with an integer
    count, which removes their symmetry and changes no optimum.
    """
    existing = system.existing[year, system.thermal]
    total = existing + system.max_new[system.thermal]
    free = _untied(system, periods)
    groups = np.where(free, total > 0, total)
    asset = np.repeat(system.thermal, groups)
    unit = np.arange(len(asset)) - (np.cumsum(groups) - groups)[asset]
    size = np.where(free, total, 1)[asset]
    min_mw, max_mw = system.of_thermal("min_mw")[asset, None], system.available_mw(periods)[asset]

    cost = system.energy_cost[year, asset][:, periods.scenario] * periods.weight / MILLION
    output = model.columns(cost.shape, cost=cost)
    on = model.columns(cost.shape, ub=size[:, None], integer=True)
    model.rows(on.shape, ">=", 0, (1, output), (-min_mw, on))
    model.rows(on.shape, "<=", 0, (1, output), (-max_mw, on))
    # Reserve costs nothing, so each unit may as well offer all its headroom.
    model.add(reserve, max_mw, on)
    model.add(reserve, -1, output)

    tied = ~free[asset]
    limit_by_standing(model, system, year, asset[~tied], on[~tied], np.ones(1), standing)
    new = tied & (unit >= existing[asset])
    stands = standing[(system.first_unit[asset] + unit - existing[asset])[new], None]
    model.rows(on[new].shape, "<=", 0, (1, on[new]), (-1, stands))
    old = tied & (unit < existing[asset]) & np.isin(asset, system.may_retire)
    # An asset's last existing unit closes first.
    first_closing = np.searchsorted(
        system.choice, len(system.max_new) + np.searchsorted(system.may_retire, asset[old])
    )
    closed = standing[first_closing + (existing[asset] - 1 - unit)[old], None]
    model.rows(on[old].shape, "<=", 1, (1, on[old]), (1, closed))
    start = _add_transitions(model, system, periods, asset[tied], output[tied], on[tied])
    return Fleet(asset, unit, size, output, on, start)


def _untied(system: System, periods: Periods) -> Array:
    """Whether no ramp, start-up rule or minimum time can ever bind, for each thermal asset."""
    of, shortest = system.of_thermal, periods.hours.min()
    slowest = np.minimum(of("ramp_up_mw"), of("ramp_down_mw")) * shortest
    return (len(periods.hours) == 1) | (
        (slowest >= of("max_mw") - of("min_mw"))
        & (of("startup_mw") >= of("max_mw"))
        & (of("startup_cost") == 0)
        & (np.maximum(of("min_up_hours"), of("min_down_hours")) <= shortest)
    )


def _add_transitions(
    model: Builder, system: System, periods: Periods, asset: Array, output: Array, on: Array
) -> Array:
    """Tie each unit's periods together; return the start columns."""

    def of(name: str) -> Array:
        return system.of_thermal(name)[asset, None]

    shape, min_mw, max_mw = on.shape, of("min_mw"), of("max_mw")
    start_mw = np.minimum(of("startup_mw"), max_mw)
    up = np.minimum(of("ramp_up_mw") * periods.hours, max_mw - min_mw)
    down = np.minimum(of("ramp_down_mw") * periods.hours, max_mw - min_mw)
    was_on, last_output = np.roll(on, 1, axis=1), np.roll(output, 1, axis=1)
    # Binary `on` forces starts and stops to be whole, so they need no branching.
    start = model.columns(shape, cost=of("startup_cost") * periods.count / MILLION, ub=1.0)
    stop = model.columns(shape, ub=1.0)
    model.rows(shape, "==", 0, (1, on), (-1, was_on), (-1, start), (1, stop))
    stays_on = model.rows(shape, "<=", 0, (-1, on))
    stays_off = model.rows(shape, "<=", 1, (1, on))
    elapsed = np.zeros(shape[1])
    for back in range(shape[1]):
        for rows, event, name in ((stays_on, start, "up"), (stays_off, stop, "down")):
            held = (elapsed < of(f"min_{name}_hours") - 1e-9) | (back == 0)
            model.add(rows[held], 1, np.roll(event, back, axis=1)[held])
        elapsed = elapsed + np.roll(periods.hours, back + 1)
    # The two-period hull of the ramp rules: the same schedules, and a tighter relaxation.
    rise = (1, output), (-1, last_output)
    model.rows(shape, "<=", 0, *rise, (-up, on), (up - start_mw, start), (min_mw, stop))
    model.rows(shape, ">=", 0, *rise, (down, on), (-down - min_mw, start), (max_mw, stop))
    model.rows(shape, "<=", 0, (1, output), (-max_mw, on), (max_mw - start_mw, start))
    return start
