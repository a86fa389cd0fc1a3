"""A case as an `Expansion`: one period per row of demand and set of scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

import nda
from nda.errors import check_choice, warn
from nda.models.builder import Array, Builder
from nda.models.gtcep.case import Profile
from nda.models.gtcep.formulation.cycling import add_cycling
from nda.models.gtcep.formulation.grouping import grouped
from nda.models.gtcep.formulation.limits import YearlyLimits, add_margin, add_yearly_limits
from nda.models.gtcep.formulation.merit_order import by_merit_order
from nda.models.gtcep.formulation.network import add_choices
from nda.models.gtcep.formulation.one_bus import on_one_bus
from nda.models.gtcep.formulation.operation import Operation, add_operation
from nda.models.gtcep.formulation.planes import Solved, planes_of
from nda.models.gtcep.formulation.seasons import Seasons, add_seasons
from nda.models.gtcep.system import Periods, System

STRUCTURES = "shared", "adaptive", "foresight"


@dataclass(frozen=True)
class Layout:
    """Where a stage has its days, and the limits on all of them together."""

    days: list[Operation]
    limits: YearlyLimits
    seasons: list[Seasons]
    margin: Array


class Year:
    """An `nda.Period`: a year, or a period of years, under some weighted scenarios.

    A block is one day of one scenario, or all its days if yearly limits tie them together.
    """

    floor: Array | None = None  # for the pickles of releases that had none

    def __init__(
        self, system: System, index: int, scenarios: Mapping[str, float], floor: Array | None = None
    ) -> None:
        """`floor` has the new units that must stand, by asset."""
        self.system, self.index, self.scenarios, self.floor = system, index, scenarios, floor
        horizon, self.tied = system.horizon, system.ties_days(index)
        self.weight = float(horizon.weight[index])
        self.price = (
            horizon.discount[index]
            * (horizon.price * horizon.counted)[index, system.owner]
            * ~system.closes
        )
        self.upkeep = self.weight * system.fixed_cost[system.owner] * system.effect(index)
        self.allowed = system.buildable[index]
        days = [day for day, count in system.case.days.items() if count > 0]
        together = [days] if self.tied else [[day] for day in days]
        self.blocks = [(scenario, own) for scenario in scenarios for own in together]
        self.block_count = len(self.blocks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A year that release 0.1 pickled lacks some fields, which follow from the others."""
        if "blocks" not in state:
            state = vars(Year(state["system"], state["index"], state["scenarios"]))
        vars(self).update(state)

    def days(self, block: int) -> list[Periods]:
        """A block's days, weighted by its scenario."""
        scenario, days = self.blocks[block]
        return [
            self.system.day(self.index, scenario, day, self.scenarios[scenario]) for day in days
        ]

    def formulate(
        self,
        days: Sequence[Periods],
        *,
        committed: bool,
        share: float = 1.0,
        network: bool = True,
        cycling: bool = False,
    ) -> tuple[nda.Stage, Layout]:
        """The operation of some days, with `share` of the existing units' fixed cost."""
        system, year, model = self.system, self.index, Builder()
        standing = model.columns(len(system.owner))
        choices = add_choices(model, system, year, standing) if network else None
        operations = [
            add_operation(model, system, year, day, standing, choices, committed=committed)
            for day in days
        ]
        chances = np.array([self.scenarios.get(name, 0.0) for name in system.case.scenarios])
        parts = [(each.periods, each.fleet) for each in operations]
        limits = add_yearly_limits(model, system, year, chances, parts, standing)
        stores = [(each.periods, each.stores) for each in operations]
        seasons = add_seasons(model, system, year, stores, standing)
        margin = add_margin(model, system, year, chances, days, standing)
        floor = np.maximum(system.min_units[year], 0 if self.floor is None else self.floor)
        least = system.state(floor)  # a unit stands only if those before it do
        model.rows(int((least > 0).sum()), ">=", least[least > 0], (1, standing[least > 0]))
        if cycling:
            add_cycling(model, system, year, operations[0], standing)
        fixed = share * float(system.fixed_cost @ system.existing[year])
        stage = model.stage(weight=self.weight, state_in=standing, offset=self.weight * fixed)
        return stage, Layout(operations, limits, seasons, margin)

    def block(self, index: int) -> nda.Stage:
        """One block, with binary commitment."""
        return self.formulate(self.days(index), committed=True, share=1 / self.block_count)[0]

    def probe(self, state: Array, backend: nda.Backend) -> tuple[float, Array]:
        """The cost with every period apart but no commitment, and each period's tangent plane."""
        total, planes, units = 0.0, [], self.system.units(state)
        for block in range(self.block_count):
            days = [Periods.joined(self.days(block))]
            stage, layout = self.formulate(days, committed=False, share=1 / self.block_count)
            lb, ub = stage.lb.copy(), stage.ub.copy()
            lb[stage.state_in] = ub[stage.state_in] = state
            model = backend(replace(stage.program(), lb=lb, ub=ub))
            found = nda.solve_with_retries(model, nda.Limits())
            if found.x is None or found.row_duals is None:
                return np.inf, np.zeros(0)
            total += found.objective + stage.offset
            costs = stage.c - found.row_duals[layout.limits.rows] @ stage.A[layout.limits.rows]
            solved = Solved(units, found.x, found.row_duals, costs)
            planes.append(planes_of(self.system, self.index, layout.days[0], solved))
        return total, np.hstack(planes)

    def relaxation(self, probes: Sequence[Array], allowances: Array) -> nda.Stage:
        """All periods merged into a few groups, without commitment."""
        return self.formulate([self._merged(probes, allowances)], committed=False)[0]

    def tight_relaxation(self, probes: Sequence[Array], allowances: Array) -> nda.Stage:
        """`relaxation`, followed by rows and columns for starts and ramps in every period."""
        return self.formulate([self._merged(probes, allowances)], committed=False, cycling=True)[0]

    def lagrangian(
        self, probes: Sequence[Array], allowances: Array, duals: Array, state: Array, rough: bool
    ) -> tuple[nda.Stage, list[nda.Stage]]:
        """The relaxation and the blocks on one bus, at the nodal prices among the relaxation's `duals`.

        Periods of one group have one price, so what the blocks prove holds of the groups' means.
        """
        merged = self._merged(probes, allowances)
        relaxation, layout = self.formulate([merged], committed=False)
        prices, at = duals[layout.days[0].balance], layout.days[0]
        one_bus = on_one_bus(relaxation, [at], prices)
        if rough:
            linking = np.append(layout.limits.rows, at.stores.carried)
            costs = one_bus.c - duals[linking] @ relaxation.A[linking]
            units = self.system.units(state)
            return one_bus, [by_merit_order(self.system, self.index, at, one_bus, costs, units)]
        assert merged.merging is not None
        group, blocks, first = merged.merging.group, [], 0
        by_period = prices[:, group] * merged.unmerged.weight / merged.weight[group]
        for block in range(self.block_count):
            stage, layout = self.formulate(self.days(block), committed=True, network=False)
            count = sum(len(day.periods.hours) for day in layout.days)
            blocks.append(on_one_bus(stage, layout.days, by_period[:, first : first + count]))
            first += count
        return one_bus, blocks

    def _merged(self, probes: Sequence[Array], allowances: Array) -> Periods:
        """Any grouping is valid that keeps scenarios apart where each has limits or prices of its own."""
        periods = Periods.joined([day for k in range(self.block_count) for day in self.days(k)])
        apart = self.tied or self.system.costs_differ(self.index)
        return periods.merged(grouped(periods, periods.scenario * apart, probes, allowances))


def as_expansion(
    system: System, structure: str, floors: Array | None = None, *, warns: bool = True
) -> nda.Expansion:
    """The expansion problem of a structure. Its periods are `Year`s, each with a row of `floors`."""
    check_choice("structure", structure, STRUCTURES)
    case = system.case
    if warns and floors is None and case.transitions and structure != "adaptive":
        warn("transitions.csv is not used, since the structure is not 'adaptive'.")
    mix = _rescaled(case.scenarios)

    def following(parent: int | None, index: int) -> dict[str, float]:
        """The chance of each scenario after a period."""
        if parent is None or (structure == "adaptive" and (index == 1 or not case.transitions)):
            return mix
        [seen] = years[parent].scenarios
        row = {to: chance for (start, to), chance in case.transitions.items() if start == seen}
        return {seen: 1.0} if structure == "foresight" else _rescaled(row)

    years: list[Year] = []
    transitions: list[tuple[int | None, int, float]] = []
    before: Sequence[int | None] = [None]
    for index in range(len(system.years)):
        first = len(years)
        if structure == "shared" or (structure == "adaptive" and index == 0):
            years.append(Year(system, index, mix))
            transitions.append((before[0], first, 1.0))
        else:
            rows = {parent: following(parent, index) for parent in before}
            names = [name for name in case.scenarios if any(name in row for row in rows.values())]
            years += [Year(system, index, {name: 1.0}) for name in names]
            transitions += [
                (parent, first + k, row[name])
                for parent, row in rows.items()
                for k, name in enumerate(names)
                if name in row
            ]
        before = range(first, len(years))
    if floors is not None:
        years = [Year(system, own.index, own.scenarios, row) for own, row in zip(years, floors)]
    identity, continuous = _identity(system, structure), system.is_continuous
    return nda.Expansion(system.max_units, years, transitions, identity, continuous=continuous)


def _rescaled(chances: Mapping[str, float]) -> dict[str, float]:
    return {name: chance / sum(chances.values()) for name, chance in chances.items() if chance > 0}


def _identity(system: System, structure: str) -> str:
    """All of a case's data but its name, as text that does not depend on number types."""

    def plain(value: Any) -> Any:
        if isinstance(value, Profile):
            value = {
                "hours": value.hours,
                "load": value.load,
                **dict(sorted(value.availability.items())),
            }
        elif is_dataclass(value):  # without defaults, so that new optional fields change nothing
            usual = {
                f.name: f.default if f.default_factory is MISSING else f.default_factory()
                for f in fields(value)
            }
            value = {n: v for n, default in usual.items() if (v := getattr(value, n)) != default}
            value.pop("technology", None)  # which changes no optimum
        if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            return list(value)
        if isinstance(value, dict):
            return [(key, plain(item)) for key, item in value.items()]
        return value if isinstance(value, str) else np.asarray(value, float).tolist()

    return repr([structure, plain(replace(system.case, name="", assumptions="", hourly={}))])
