"""A plan and its operation as tidy tables."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

import nda
from nda.models.gtcep.case import Array, Line, Thermal
from nda.models.gtcep.operation import Operation
from nda.models.gtcep.system import MILLION, Periods
from nda.models.gtcep.years import Year

Rows = list[dict[str, Any]]
_WHEN = "year", "scenario", "day", "period", "hours_per_year"
GROUPS = {
    "investment": "investment",
    **dict.fromkeys(("fixed", "generation", "emissions", "start-up"), "operation"),
    **dict.fromkeys(("unserved energy", "reserve shortfall"), "penalties"),
}


def branches(expansion: nda.Expansion, structure: str) -> list[str]:
    """Each tree node's place: the scenarios seen so far, joined by "/"."""
    found: list[str] = []
    for period, parent in zip(expansion.period, expansion.parent):
        year: Any = expansion.periods[period]
        seen = [next(iter(year.scenarios))]
        if structure == "shared" or (structure == "adaptive" and parent < 0):
            seen = []
        elif structure == "adaptive" and found[parent]:
            seen = [found[parent], *seen]
        found.append("/".join(seen))
    return found


class Plan:
    """The units standing at each node of the tree, and how they are run.

    `hours_per_year` in a row counts the chance of its branch and scenario, so a sum of MW times
    `hours_per_year` over a year is expected MWh. `expected_musd` likewise sums to the objective.
    """

    COLUMNS: ClassVar[dict[str, tuple[str, ...]]] = {
        "plan": ("year", "asset", "new_units"),
        "capacity": ("year", "asset", "kind", "units", "mw", "probability"),
        "costs": ("year", "kind", "group", "musd", "expected_musd"),
        "dispatch": (*_WHEN, "asset", "unit", "on", "output_mw", "reserve_mw"),
        "flows": (*_WHEN, "asset", "circuits", "flow_mw", "loading"),
        "unserved": (*_WHEN, "bus", "demand_mw", "unserved_mw", "angle_degrees"),
    }

    def __init__(
        self, expansion: nda.Expansion, structure: str, units: Array, operation: Any
    ) -> None:
        self._expansion, self._structure = expansion, structure
        self._units, self._operation = units, operation

    def totals(self) -> dict[str, float]:
        """Expected discounted cost by group."""
        totals = dict.fromkeys(GROUPS.values(), 0.0)
        for row in self.tables["costs"]:
            totals[row["group"]] += row["expected_musd"]
        return totals

    @cached_property
    def tables(self) -> dict[str, Rows]:
        """Every table."""
        expansion, layouts = self._expansion, {}
        tables: dict[str, Rows] = {name: [] for name in self.COLUMNS}
        for t, branch in enumerate(branches(expansion, self._structure)):
            year: Any = expansion.periods[expansion.period[t]]
            system, chance, parent = (
                year.system,
                float(expansion.probability[t]),
                expansion.parent[t],
            )
            at = {"year": system.years[year.index]} | (
                {} if self._structure == "shared" else {"branch": branch}
            )
            new = self._units[t] - (self._units[parent] if parent >= 0 else 0)
            standing = system.existing[year.index] + self._units[t]
            for asset, built, count in zip(system.case.assets, new.tolist(), standing.tolist()):
                kind = {Thermal: "thermal", Line: "line"}.get(type(asset), "renewable")
                if built:
                    tables["plan"].append(at | {"asset": asset.name, "new_units": built})
                if count:
                    size = {"units": count, "mw": count * asset.max_mw, "probability": chance}
                    tables["capacity"].append(at | {"asset": asset.name, "kind": kind} | size)
            costs = dict.fromkeys(GROUPS, 0.0)
            costs["investment"], costs["fixed"] = system.price @ new, system.fixed_cost @ standing
            for block, x in enumerate(self._operation[t]):
                if (year, block) not in layouts:
                    layouts[year, block] = year.formulate(year.periods(block), committed=True)
                stage, layout = layouts[year, block]
                day = _Day(year, block, stage, layout, x, standing)
                day.add_rows(tables, at, chance)
                for kind, cost in day.costs().items():
                    costs[kind] += cost
            tables["costs"] += [
                at | {"kind": kind, "group": GROUPS[kind], "musd": float(cost)}
                | {"expected_musd": float(cost) * year.discount * chance}
                for kind, cost in costs.items()
            ]  # fmt: skip
        return tables


class _Day:
    """One block's solution."""

    def __init__(
        self, year: Year, block: int, stage: nda.Stage, at: Operation, x: Array, standing: Array
    ) -> None:
        self.year, self.block, self.stage, self.at = year, block, stage, at
        self.x, self.standing = x, standing
        self.periods: Periods = year.periods(block)

    def costs(self) -> dict[str, float]:
        system, at, spent = self.year.system, self.at, self.stage.c * self.x / self.year.discount
        energy = self.x[at.fleet.output] @ self.periods.weight
        tonnes = system.of_thermal("emissions_t_per_mwh")[at.fleet.asset] @ energy
        costs = {
            "emissions": tonnes * system.case.emission_price / MILLION,
            "unserved energy": spent[at.unserved].sum(),
            "reserve shortfall": spent[at.shortfall].sum(),
            "start-up": spent[at.fleet.start].sum(),
        }
        return costs | {"generation": spent[at.fleet.output].sum() - costs["emissions"]}

    def add_rows(self, tables: dict[str, Rows], place: dict[str, Any], chance: float) -> None:
        system, at, x = self.year.system, self.at, self.x
        assets, (scenario, day) = system.case.assets, self.year.days[self.block]
        when = [
            place | {"scenario": scenario, "day": day, "period": k + 1, "hours_per_year": hours}
            for k, hours in enumerate((chance * self.periods.weight).tolist())
        ]

        def add(table: str, labels: dict[str, Any], **series: Array) -> None:
            values = zip(*(np.round(values, 9).tolist() for values in series.values()))
            tables[table] += [w | labels | dict(zip(series, v)) for w, v in zip(when, values)]

        fleet = at.fleet
        for asset, first, size, output, on in zip(
            fleet.asset, fleet.unit, fleet.size, x[fleet.output], np.round(x[fleet.on])
        ):
            for unit in range(first, min(first + size, self.standing[asset])):
                running = (on > unit - first).astype(int)  # a group's units share its output evenly
                mw = running * output / np.maximum(on, 1)
                spare = np.maximum(running * system.max_mw[asset] - mw, 0)
                labels = {"asset": assets[asset].name, "unit": unit + 1}
                add("dispatch", labels, on=running, output_mw=mw, reserve_mw=spare)
        for asset, output in zip(system.renewables, x[at.renewable]):
            if self.standing[asset]:
                add("dispatch", {"asset": assets[asset].name}, output_mw=output)
        angle = x[at.angle] / system.case.base_mva
        each = system.susceptance[:, None] * (angle[system.from_bus] - angle[system.to_bus])
        for asset, flow in zip(system.lines, each):
            if circuits := int(self.standing[asset]):
                labels = {"asset": assets[asset].name, "circuits": circuits}
                loading = abs(flow) / max(system.max_mw[asset], 1e-9)
                add("flows", labels, flow_mw=circuits * flow, loading=loading)
        demand = np.outer(
            system.load_share, system.mean_load[self.year.index] * self.periods.factors[0]
        )
        for bus, load, lost, radians in zip(system.case.buses, demand, x[at.unserved], angle):
            add(
                "unserved",
                {"bus": bus},
                demand_mw=load,
                unserved_mw=lost,
                angle_degrees=np.degrees(radians),
            )
