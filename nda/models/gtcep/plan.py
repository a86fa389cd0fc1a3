"""A plan and its operation as tidy tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import nda
from nda.models.gtcep.case import Array, Line, Renewable, Storage, Thermal
from nda.models.gtcep.results.dispatch import Block, Rows
from nda.models.gtcep.results.indicators import YEAR_COLUMNS, yearly_figures

_WHEN = "year", "scenario", "day", "period", "hours_per_year"
_KINDS = {Thermal: "thermal", Renewable: "renewable", Storage: "storage", Line: "line"}
GROUPS = {
    "investment": "investment",
    **dict.fromkeys(("fixed", "generation", "emissions", "start-up"), "operation"),
    **dict.fromkeys(("unserved energy", "reserve shortfall"), "penalties"),
    "fuel not taken": "operation",
    "excess emissions": "penalties",
    "capacity shortfall": "penalties",
    "clean shortfall": "penalties",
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
    In the table `plan`, a negative number of units stands for existing ones that close by choice.
    """

    COLUMNS: ClassVar[dict[str, tuple[str, ...]]] = {
        "plan": ("year", "asset", "new_units"),
        "capacity": ("year", "asset", "kind", "units", "mw", "probability", "technology"),
        "costs": ("year", "kind", "group", "musd", "expected_musd"),
        "years": YEAR_COLUMNS,
        "dispatch": (*_WHEN, "asset", "unit", "on", "output_mw", "reserve_mw", "curtailed_mw"),
        "storage_operation": (*_WHEN, "asset", "charge_mw", "discharge_mw", "level_mwh"),
        "storage_year": ("year", "scenario", "day_of_year", "asset", "level_mwh"),
        "flows": (*_WHEN, "asset", "circuits", "flow_mw", "loading"),
        "unserved": (*_WHEN, "bus", "demand_mw", "unserved_mw", "angle_degrees"),
        "bus_prices": (*_WHEN, "bus", "usd_per_mwh"),
        "policies": (
            "year",
            "scenario",
            "probability",
            "policy",
            "target",
            "reached",
            "price",
            "price_unit",
        ),
    }

    def __init__(
        self, expansion: nda.Expansion, structure: str, units: Array, operation: Any
    ) -> None:
        self._expansion, self._structure = expansion, structure
        self._units, self._operation = units, operation

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("_expansion", "_structure", "_units", "_operation")
        }

    def totals(self) -> dict[str, float]:
        """Expected discounted cost by group."""
        totals = dict.fromkeys(GROUPS.values(), 0.0)
        for row in self.table("costs"):
            totals[row["group"]] += row["expected_musd"]
        return totals

    def table(self, name: str) -> Rows:
        """One table, which is made when it is first asked for."""
        if name not in self._made and name == "years":
            case = self._expansion.periods[0].system.case  # type: ignore[attr-defined]
            self._made[name] = yearly_figures(
                case, *map(self.table, ("dispatch", "unserved", "capacity"))
            )
        elif name not in self._made:
            self._made[name] = [row for t in range(len(self._units)) for row in self._rows(name, t)]
        return self._made[name]

    @cached_property
    def _made(self) -> dict[str, Rows]:
        return {}

    @cached_property
    def _branches(self) -> list[str]:
        return branches(self._expansion, self._structure)

    @cached_property
    def _blocks(self) -> list[list[Block]]:
        """By tree node. Nodes that share a year and a solution share the work on it."""
        stages, known, blocks = {}, dict[Any, Block](), []
        for period, units, solutions in zip(self._expansion.period, self._units, self._operation):
            year: Any = self._expansion.periods[period]
            for k, x in enumerate(solutions):
                if (period, k) not in stages:
                    stages[period, k] = year.formulate(year.days(k), committed=True)
                stage, layout = stages[period, k]
                known.setdefault((period, k, x.tobytes()), Block(year, k, stage, layout, x, units))
            blocks.append([known[period, k, x.tobytes()] for k, x in enumerate(solutions)])
        return blocks

    def _rows(self, name: str, t: int) -> Iterator[dict[str, Any]]:
        """A table's rows at one node of the tree."""
        expansion, parent = self._expansion, self._expansion.parent[t]
        year: Any = expansion.periods[expansion.period[t]]
        system, chance = year.system, float(expansion.probability[t])
        at = {"year": system.years[year.index]}
        at |= {} if self._structure == "shared" else {"branch": self._branches[t]}
        units, before = self._units[t], self._units[parent] * (parent >= 0)
        new, standing = (units - before)[: len(system.max_new)], system.standing(year.index, units)
        closing = system.closed(year.index, units) - system.closed(year.index, before)
        if name == "costs":
            for kind, (spent, worth) in _costs(year, new, standing, self._blocks[t]).items():
                money = {"musd": float(spent), "expected_musd": float(worth) * chance}
                yield at | {"kind": kind, "group": GROUPS[kind]} | money
        elif name in ("plan", "capacity"):
            counts = (map(_count, own) for own in (new, -closing, standing))
            for asset, built, closed, count in zip(system.case.assets, *counts):
                for change in (built, closed) if name == "plan" else ():
                    if change:
                        yield at | {"asset": asset.name, "new_units": change}
                if name == "capacity" and count:
                    size: dict[str, Any] = {
                        "units": count,
                        "mw": count * asset.max_mw,
                        "probability": chance,
                    }
                    size["technology"] = asset.technology
                    yield at | {"asset": asset.name, "kind": _KINDS.get(type(asset))} | size
        else:
            for block in self._blocks[t]:
                yield from block.rows(name, at, chance)


def _count(units: Any) -> float:
    """A number of units without a solver's noise, and as an int if it is whole."""
    return whole if (own := round(float(units), 9)) == (whole := round(own)) else own


def _costs(
    year: Any, new: Array, standing: Array, blocks: list[Block]
) -> dict[str, tuple[float, float]]:
    """By kind, what is spent over a period, and what that is worth in the first year."""
    horizon, k = year.system.horizon, year.index
    yearly = {"fixed": year.system.fixed_cost @ standing}
    for block in blocks:
        for kind, cost in block.costs().items():
            yearly[kind] = yearly.get(kind, 0.0) + cost
    prices = horizon.price[k] * new
    costs = {
        "investment": (prices @ horizon.paid[k], horizon.discount[k] * prices @ horizon.counted[k])
    }
    costs |= {
        kind: (cost * horizon.lengths[k], cost * year.weight) for kind, cost in yearly.items()
    }
    return {kind: costs[kind] for kind in GROUPS if kind in costs}
