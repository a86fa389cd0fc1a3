"""Commitment on one bus with each period on its own, solved by trying every number of running units.

Without ramps, starts and minimum times it recovers somewhat less than the MIP, in a small part of the time.
"""

from dataclasses import dataclass, replace

import numpy as np

from nda import Stage
from nda.models.builder import Array
from nda.models.gtcep.formulation.operation import Operation
from nda.models.gtcep.system import MILLION, System, column

_MOST_CHOICES = 4096  # of running units; plants beyond that may run at any output


@dataclass(frozen=True)
class Offers:
    """Sources of power by period: what a MW costs, and between which outputs a unit runs."""

    cost: Array
    least: Array
    most: Array


def by_merit_order(
    system: System, year: int, at: Operation, one_bus: Stage, costs: Array, units: Array
) -> Stage:
    """What is left of a relaxation on one bus, with the least that dispatch costs as its offset.

    `costs` are the stage's, with the rows that link periods priced in. Dispatch takes them over.
    """
    merged, periods, stores = at.periods, at.periods.unmerged, at.stores
    assert merged.merging is not None
    group = merged.merging.group
    by_group = np.vstack([at.fleet.output, at.renewable, at.unserved, at.shortfall])
    by_period = costs[by_group][:, group] * periods.weight / merged.weight[group]
    thermal, others, penalty = np.split(by_period, [len(at.fleet.output), -1])
    standing, demand = system.standing(year, units), system.demand(year, periods)
    capacity = (standing * system.max_mw)[:, None]
    power = capacity[system.storage] + 0 * stores.charge
    # Charging is demand that may be given up, for what it would have cost.
    most = np.vstack(
        [capacity[system.renewables] * periods.factors[system.factor_row], demand, power, power]
    )
    flexible = Offers(
        np.vstack([others, costs[stores.discharge], -costs[stores.charge]]), 0 * most, most
    )
    holds = ~np.isnan(column(system.case.storage.values(), "reserve_hours"))
    required = system.case.reserve_fraction * demand.sum(axis=0) - power[holds].sum(axis=0)
    if system.case.reserve_shortfall_cost is None:  # any price relaxes a hard rule
        penalty = system.case.value_of_lost_load * periods.weight[None] / MILLION
    available = system.available_mw(periods)
    plants = Offers(thermal, system.of_thermal("min_mw")[:, None] + 0 * available, available)
    plants, running = _choices(plants, standing[system.thermal])
    load = demand.sum(axis=0) + power.sum(axis=0)
    total = (costs[stores.charge] * power).sum() + sum(
        _cheapest(plants, running, flexible, t, load[t], required[t], penalty[0, t])
        for t in range(len(load))
    )
    taken = np.concatenate([own.ravel() for own in (by_group, stores.charge, stores.discharge)])
    if system.case.reserve_shortfall_cost is None:
        taken = np.setdiff1d(taken, at.shortfall)
    left = one_bus.c.copy()
    left[taken] -= costs[taken]
    return replace(one_bus, c=left, offset=float(total))


def _choices(plants: Offers, counts: Array) -> tuple[Offers, Array]:
    """The distinct plants that stand, and every choice of how many units of each run."""
    table = np.hstack([plants.cost, plants.least, plants.most])[counts > 0]
    table, kind = np.unique(table, axis=0, return_inverse=True)
    counts = np.bincount(kind.ravel(), counts[counts > 0]).astype(int)
    cost, least, most = np.split(table, 3, axis=1)
    running = counts[None].astype(float)
    for k in np.argsort(-least[:, 0], kind="stable"):
        if least[k, 0] > 0 and len(running) * (counts[k] + 1) <= _MOST_CHOICES:
            running = running.repeat(counts[k] + 1, axis=0)
            running[:, k] = np.arange(len(running)) % (counts[k] + 1)
        else:
            least[k] = 0.0
    return Offers(cost, least, most), running


def _cheapest(
    plants: Offers,
    running: Array,
    flexible: Offers,
    t: int,
    load: float,
    reserve: float,
    penalty: float,
) -> float:
    """A bound on period `t`'s cost under any choice of running units, by the dual of its dispatch.

    Power's price is that of one of the offers, and reserve's is either nothing or the penalty.
    """
    cost, least, most = (own[:, t, None] for own in vars(plants).values())
    other, size = flexible.cost[:, t], flexible.most[:, t]
    power = np.concatenate([cost[:, 0], other, cost[:, 0] + penalty, other])
    held = np.repeat([0.0, penalty], len(power) // 2)
    margin = cost - power + held
    per_unit = margin * np.where(margin > 0, least, most) - held * most
    common = power * load + held * reserve + size @ np.minimum(other[:, None] - power, 0)
    fits = (running @ least <= load * (1 + 1e-9)) & (running @ (least > most) == 0)
    return float((per_unit.T @ running[fits[:, 0]].T + common[:, None]).max(axis=0).min())
