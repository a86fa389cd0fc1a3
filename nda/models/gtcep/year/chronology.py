"""A period's operation through every hour of a year, as one LP.

Lines enter by their transfer factors, and only where a solve has shown that they could bind.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import nda
from nda.core.progress import Progress
from nda.errors import TimeUp
from nda.models.builder import Array, Builder
from nda.models.gtcep.case import Profile
from nda.models.gtcep.formulation.commitment import add_relaxed
from nda.models.gtcep.formulation.limits import add_yearly_limits
from nda.models.gtcep.formulation.standing import limit_by_standing
from nda.models.gtcep.formulation.storage import add_storage
from nda.models.gtcep.formulation.transfers import Transfers
from nda.models.gtcep.system import MILLION, System, column

_BLOCK = 168  # hours
_NEAR = 0.85  # share of its limit, from which a line is watched once another is overloaded
_OVERLOAD = 1e-5  # share of its limit that counts as rounding
_TOKEN = 0.01  # USD/MWh
_SHORT_MW = 0.01  # unserved, from which an hour counts as one with a loss of load


@dataclass(frozen=True, eq=False)
class Operated:
    """The expected figures of a year, and the new units that stand in it, by asset."""

    figures: dict[str, float | None]
    units: Array


def operate(
    system: System,
    year: int,
    scenarios: Mapping[str, float],
    units: Array,
    parent: Progress,
    gap: float,
    prices: Array | None = None,
) -> Operated:
    """Run a plan's units through the year, as a child of a run. Raises `TimeUp` if that ends first.

    With `prices`, a year's cost of one more unit by asset, plants and stores are added where they pay.
    """
    network = Transfers(frozen := _frozen(system, year, units, prices))
    watched = np.zeros(len(network.limits), bool)
    while not parent.is_out_of_time:
        model = Builder()
        cost = 0.0 if prices is None else prices[frozen.owner]
        added = model.columns(
            len(frozen.owner), cost=cost, ub=frozen.max_new[frozen.owner], integer=True
        )
        parts = [_Year(model, frozen, network, *pair, added, watched) for pair in scenarios.items()]
        labels = np.ma.masked_all(len((stage := model.stage()).c), int)  # the first stage is masked
        for k, part in enumerate(parts):
            for columns in part.hourly:
                labels[columns] = k * len(labels) + np.arange(columns.shape[-1]) // _BLOCK
        found = nda.decompose(stage, blocks=labels).solve(gap=gap, **parent.child())
        if found.status in ("time_limit", "stopped", "interrupted"):
            break
        if found.x is None or found.status != "optimal":
            raise nda.NdaError(
                f"the hourly check of year {system.years[year]} ended {found.status}: {found.message}"
            )
        loading = np.max([part.loading(found.x).max(axis=1) for part in parts], axis=0)
        if (loading[~watched] <= 1 + _OVERLOAD).all():
            more = np.bincount(frozen.owner, found.x[added].round(), len(units)).astype(units.dtype)
            return Operated(_figures(parts, stage, found), units + more)
        watched |= loading > _NEAR
    raise TimeUp


def _frozen(system: System, year: int, units: Array, prices: Array | None) -> System:
    """One period, in which the plan's units exist. An asset that may grow has one state, a count."""
    case, first, count = system.case, system.years[year], len(system.max_new)
    may_grow = system.units(system.buildable[year])[:count] * (prices is not None)
    may_grow[np.append(system.lines, system.links)] = 0
    room = np.floor(may_grow - units[:count]).clip(0).astype(int)
    plain: Any = {"existing": 0, "retirement_year": None, "earliest_year": None, "min_new": 0}
    assets = {a.name: replace(a, max_new=n, **plain) for a, n in zip(case.assets, room.tolist())}
    tables: Any = {
        table: {key: assets[asset.name] for key, asset in getattr(case, table).items()}
        for table in ("thermal", "renewables", "storage", "lines")
    }
    frozen = System(replace(case, **tables, demand={first: case.demand[first]}))
    frozen.existing = system.standing(year, units)[None]
    frozen.owner = np.flatnonzero(frozen.max_new)
    frozen.is_yearly[:] = False  # the whole year is the one cycle
    if prices is not None:  # beside a plant's price, a token cost only harms the scaling
        frozen.energy_cost[abs(frozen.energy_cost) < _TOKEN] = 0
    return frozen


def _hours_of(system: System, scenario: str) -> Profile:
    """A scenario's year. A profile that it lacks is taken from the day that stands for each date."""
    case = system.case
    series = case.hourly.get(scenario) or case.hourly[""]
    available, hours = dict(series.availability), np.arange(len(series.load))
    for name in set(system.profile_names) - available.keys():
        days = {day: case.profiles[scenario, day] for day in case.days}
        by_hour = {
            day: np.asarray(own.availability[name])[
                (np.cumsum(own.hours) * 24 / np.sum(own.hours)).searchsorted(np.arange(24) + 0.5)
            ]
            for day, own in days.items()
        }
        year = np.concatenate(
            [by_hour[day] for day in case.calendar.get(scenario) or case.calendar[""]]
        )
        available[name] = year[hours % len(year)]
    return replace(series, availability=available)


class _Year:
    """One scenario's columns and rows. Those in `hourly` have the hour as their last axis."""

    def __init__(
        self, model: Builder, system: System, network: Transfers, scenario: str, chance: float,
        added: Array, watched: Array,
    ) -> None:  # fmt: skip
        case = system.case
        series = _hours_of(system, scenario)
        mean = np.concatenate([own.load for own in case.hourly.values()]).mean() or 1.0
        periods = system.periods(
            0, scenario, replace(series, load=series.load / mean), chance * 8760 / len(series.load)
        )
        self.system, self.network, self.weight = system, network, periods.weight
        self.chance = chance
        self.demand = system.demand(0, periods)
        loads = np.flatnonzero(system.load_share > 0)
        cost = case.value_of_lost_load * periods.weight / MILLION
        self.unserved = model.columns(self.demand[loads].shape, cost=cost, ub=self.demand[loads])
        island = network.island
        totals = (np.arange(island.max() + 1)[:, None] == island) @ self.demand
        balance = model.rows(totals.shape, "==", totals)[island]
        self.fleet = add_relaxed(model, system, 0, periods, added, None)
        plants, most = system.renewables, (system.existing[0] + system.max_new)[:, None]
        per_unit = system.max_mw[plants, None] * periods.factors[system.factor_row]
        running = system.renewable_cost[0][:, periods.scenario] * periods.weight / MILLION
        renewable = model.columns(per_unit.shape, cost=running, ub=per_unit * most[plants])
        limit_by_standing(model, system, 0, plants, renewable, per_unit, added)
        rating = system.max_mw[system.links, None] * most[system.links]
        link = model.columns((len(rating), len(cost)), lb=-rating, ub=rating)
        stores = add_storage(model, system, 0, periods, added, balance)
        bus = system.plant_bus
        self.injections = [
            (loads, 1, self.unserved),
            (bus[system.thermal], 1, self.fleet.output),
            (bus[plants], 1, renewable),
        ]
        self.injections += [(ends, sign, link) for sign, ends in zip((-1, 1), system.link_ends)]
        for buses, sign, columns in self.injections:
            model.add(balance[buses], sign, columns)
        self.injections += [
            (bus[system.storage], 1, stores.discharge),
            (bus[system.storage], -1, stores.charge),
        ]
        self.hourly = [own for *_, own in self.injections] + [stores.level, stores.inflow]
        chances = chance * (np.array(list(case.scenarios)) == scenario)
        self.limits = add_yearly_limits(model, system, 0, chances, [(periods, self.fleet)], added)
        self._add_limits(model, np.flatnonzero(watched))

    def _add_limits(self, model: Builder, lines: Array) -> None:
        factors, limits = self.network.factors[lines], self.network.limits[lines, None]
        rows = model.rows((len(lines), len(self.weight)), "<=", limits + factors @ self.demand)
        for buses, sign, columns in self.injections:
            model.add(rows[:, None], sign * factors[:, buses, None], columns)

    def loading(self, x: Array) -> Array:
        """Each limit's use in each hour, as a share."""
        net = -self.demand
        for buses, sign, columns in self.injections:
            np.add.at(net, buses, sign * x[columns])
        return self.network.factors @ net / self.network.limits[:, None]


def _figures(
    parts: list[_Year], stage: nda.Stage, found: nda.SplitResult
) -> dict[str, float | None]:
    x: Any = found.x
    rates = column(parts[0].system.case.thermal.values(), "emissions_t_per_mwh")
    is_priced = found.duals is not None and len(parts[0].limits.cap) > 0
    duals: Any = found.duals

    def over_year(hourly: Any) -> float:
        return float(sum(hourly(part) @ part.weight for part in parts))

    return {
        "demand_gwh": over_year(lambda part: part.demand.sum(axis=0)) / 1000,
        "unserved_gwh": over_year(lambda part: x[part.unserved].sum(axis=0)) / 1000,
        "loss_of_load_hours": over_year(lambda part: x[part.unserved].sum(axis=0) > _SHORT_MW),
        "emissions_mt": over_year(lambda part: rates @ x[part.fleet.output]) / MILLION,
        "excess_mt": float(sum(part.chance * x[part.limits.excess].sum() for part in parts)) / 1000,
        "cap_usd_per_t": -1000 * float(sum(duals[part.limits.cap].sum() for part in parts))
        if is_priced
        else None,
        "cost_musd": float(stage.c @ x),
    }
