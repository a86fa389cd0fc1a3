"""One block's solution as costs and as rows of tables."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import nda
from nda.models.gtcep.case import Array
from nda.models.gtcep.formulation.operation import Operation
from nda.models.gtcep.system import MILLION
from nda.models.gtcep.years import Layout, Year

Rows = list[dict[str, Any]]
Series = Iterator[tuple[dict[str, Any], dict[str, Array]]]  # labels, and values by period


class Block:
    """The solution `x` of one of a year's blocks, with so many new `units` standing."""

    def __init__(
        self, year: Year, index: int, stage: nda.Stage, layout: Layout, x: Array, units: Array
    ) -> None:
        self.year, self.index, self.stage, self.layout, self.x = year, index, stage, layout, x
        self.system, self.standing = year.system, year.system.standing(year.index, units).round(9)
        self._closed = year.system.closed(year.index, units)
        self.names = [asset.name for asset in year.system.case.assets]

    def costs(self) -> dict[str, float]:
        """Million USD a year by kind, weighted by the block's scenario."""
        spent, days = self.stage.c * self.x / self.year.weight, self.layout.days
        limits = self.layout.limits
        rates = self.system.of_thermal("emissions_t_per_mwh")
        tonnes = sum(rates[d.fleet.asset] @ self.x[d.fleet.output] @ d.periods.weight for d in days)
        emitting = tonnes * self.system.emission_price[self.year.index] / MILLION
        costs = {
            "generation": sum(spent[d.fleet.output].sum() + spent[d.renewable].sum() for d in days)
            - emitting,
            "emissions": emitting,
            "start-up": sum(spent[day.fleet.start].sum() for day in days),
            "unserved energy": sum(spent[day.unserved].sum() for day in days),
            "reserve shortfall": sum(spent[day.shortfall].sum() for day in days),
        }
        optional = {"fuel not taken": limits.untaken, "excess emissions": limits.excess}
        optional |= {"capacity shortfall": self.layout.margin, "clean shortfall": limits.unclean}
        return costs | {kind: spent[own].sum() for kind, own in optional.items() if own.size}

    def rows(self, table: str, place: dict[str, Any], chance: float) -> Iterator[dict[str, Any]]:
        """The block's rows of a table that has a row for each period."""
        scenario, days = self.year.blocks[self.index]
        if table in ("storage_year", "policies"):
            own = self._storage_year() if table == "storage_year" else self._policies(chance)
            yield from (place | row for row in own)
            return
        for day, at in zip(days, self.layout.days):
            when = [
                place | {"scenario": scenario, "day": day, "period": k + 1, "hours_per_year": hours}
                for k, hours in enumerate((chance * at.periods.weight).tolist())
            ]
            for labels, series in getattr(self, f"_{table}")(at):
                values = zip(*(np.round(values, 9).tolist() for values in series.values()))
                yield from (w | labels | dict(zip(series, v)) for w, v in zip(when, values))

    def _standing(self, assets: Array, *columns: Array) -> Iterator[tuple[Any, ...]]:
        return (row for row in zip(assets, *columns) if self.standing[row[0]])

    def _dispatch(self, at: Operation) -> Series:
        system, x, fleet = self.system, self.x, at.fleet
        at_hand = system.available_mw(at.periods)
        for asset, first, size, output, on in zip(
            fleet.asset, fleet.unit, fleet.size, x[fleet.output], np.round(x[fleet.on])
        ):
            existing, closed = system.existing[self.year.index, asset], self._closed[asset]
            numbers = range(first, min(first + size, int(self.standing[asset] + closed)))
            for k, unit in enumerate(n for n in numbers if not existing - closed <= n < existing):
                running = (on > k).astype(int)  # a group's units share its output evenly
                mw = running * output / np.maximum(on, 1)
                spare = np.maximum(running * at_hand[asset] - mw, 0)
                labels = {"asset": self.names[asset], "unit": unit + 1}
                yield labels, {"on": running, "output_mw": mw, "reserve_mw": spare}
        shares = at.periods.factors[system.factor_row]
        for asset, output, share in self._standing(system.renewables, x[at.renewable], shares):
            unused = np.maximum(self.standing[asset] * system.max_mw[asset] * share - output, 0)
            yield {"asset": self.names[asset]}, {"output_mw": output, "curtailed_mw": unused}
        holders = [
            own.name for own in system.case.storage.values() if own.reserve_hours is not None
        ]
        held = dict(zip(holders, x[at.stores.reserve]))
        for labels, series in self._storage_operation(at):
            reserve = {"reserve_mw": held[labels["asset"]]} if labels["asset"] in held else {}
            yield labels, {"output_mw": series["discharge_mw"] - series["charge_mw"]} | reserve

    def _storage_operation(self, at: Operation) -> Series:
        columns = at.stores.charge, at.stores.discharge, at.stores.level
        for asset, *series in self._standing(self.system.storage, *(self.x[c] for c in columns)):
            yield (
                {"asset": self.names[asset]},
                dict(zip(("charge_mw", "discharge_mw", "level_mwh"), series)),
            )

    def _storage_year(self) -> Iterator[dict[str, Any]]:
        case, stores = self.system.case, self.system.storage[self.system.is_yearly]
        for own in self.layout.seasons:
            dates = np.arange(len(case.calendar.get(own.scenario) or case.calendar[""]))
            for asset, levels in self._standing(stores, self.x[own.level]):
                labels = {"scenario": own.scenario, "asset": self.names[asset]}
                for date, level in enumerate(np.interp(dates, own.dates, levels).round(6).tolist()):
                    yield labels | {"day_of_year": date + 1, "level_mwh": level}

    def _policies(self, chance: float) -> Iterator[dict[str, Any]]:
        """The cap and the clean share, with what one more tonne or MWh of room would save."""
        system, year, limits = self.system, self.year, self.layout.limits
        scenario = self.year.blocks[self.index][0]
        share = year.scenarios[scenario]
        gwh = (
            sum(
                system.demand(year.index, d.periods).sum(axis=0) @ d.periods.weight
                for d in self.layout.days
            )
            / share
            / 1000
        )
        for policy, rows, excess, target, unit in (
            ("emission cap", limits.cap, limits.excess, system.max_emissions, "USD/t"),
            ("clean share", limits.clean, limits.unclean, system.min_clean_share, "USD/MWh"),
        ):
            for row in rows:
                used = float((self.stage.A[[row]] @ self.x)[0] + self.x[excess].sum())
                reached = used / 1000 if policy == "emission cap" else 1 - used / (gwh or 1.0)
                price = -1000 * self._duals[row] / (year.weight * share)
                figures = {"target": target[year.index], "reached": reached, "price": price}
                labels = {
                    "scenario": scenario,
                    "probability": chance * share,
                    "policy": policy,
                    "price_unit": unit,
                }
                yield labels | {name: round(float(v), 6) + 0.0 for name, v in figures.items()}

    def _flows(self, at: Operation) -> Series:
        system, angle = self.system, self.x[at.angle] / self.system.case.base_mva
        each = system.susceptance[:, None] * (angle[system.from_bus] - angle[system.to_bus])
        flows = np.vstack([each * self.standing[system.lines, None], self.x[at.link]])
        for asset, flow in self._standing(np.append(system.lines, system.links), flows):
            labels = {
                "asset": self.names[asset],
                "circuits": int(n) if (n := float(self.standing[asset])).is_integer() else n,
            }
            limit = self.standing[asset] * max(system.max_mw[asset], 1e-9)
            yield labels, {"flow_mw": flow, "loading": abs(flow) / limit}

    def _unserved(self, at: Operation) -> Series:
        case, demand = self.system.case, self.system.demand(self.year.index, at.periods)
        degrees = np.degrees(self.x[at.angle] / case.base_mva)
        for bus, load, lost, angle in zip(case.buses, demand, self.x[at.unserved], degrees):
            yield {"bus": bus}, {"demand_mw": load, "unserved_mw": lost, "angle_degrees": angle}

    def _bus_prices(self, at: Operation) -> Series:
        case = self.system.case
        prices = self._duals[at.balance] * MILLION / (self.year.weight * at.periods.weight)
        # One more MWh of demand can always go unserved.
        for bus, price in zip(case.buses, np.minimum(prices, case.value_of_lost_load)):
            yield {"bus": bus}, {"usd_per_mwh": price.round(4)}

    @cached_property
    def _duals(self) -> Array:
        """Those of the LP with the units that stand, and their commitment, fixed."""
        program = self.stage.program()
        fixed = program.integer.copy()
        fixed[self.stage.state_in] = True
        values = np.where(program.integer, self.x.round(), self.x.round(9))
        lb, ub = (np.where(fixed, values, bounds) for bounds in (program.lb, program.ub))
        # In USD per MWh, more or less, so that the solver's tolerances are small beside a price.
        scale = MILLION / (self.year.weight * self.layout.days[0].periods.weight.mean())
        linear = replace(program, c=program.c * scale, lb=lb, ub=ub, integer=fixed & False)
        found = nda.solve_with_retries(nda.get_backend("highs")(linear), nda.Limits())
        return (
            np.full(len(program.b), np.nan) if found.row_duals is None else found.row_duals / scale
        )
