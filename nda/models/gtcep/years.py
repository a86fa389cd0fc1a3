"""A case as an `Expansion`: one period per year and set of scenarios."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

import nda
from nda.models.builder import Array, Builder
from nda.models.gtcep.case import Profile
from nda.models.gtcep.grouping import group_by_load, group_by_loss
from nda.models.gtcep.network import add_choices
from nda.models.gtcep.operation import Operation, add_operation
from nda.models.gtcep.system import Periods, System

STRUCTURES = "shared", "adaptive", "foresight"


class Year:
    """An `nda.Period`: one year under some weighted scenarios, with a block per scenario and day."""

    def __init__(self, system: System, index: int, scenarios: Mapping[str, float]) -> None:
        self.system, self.index, self.scenarios = system, index, scenarios
        self.discount = float(system.discount[index])
        self.price = self.discount * system.price[system.owner]
        self.upkeep = self.discount * system.fixed_cost[system.owner]
        self.allowed = system.buildable[index]
        self.days = [(s, day) for s in scenarios for day, n in system.case.days.items() if n > 0]
        self.block_count = len(self.days)

    def periods(self, block: int) -> Periods:
        """A block's periods, weighted by its scenario."""
        scenario, day = self.days[block]
        return self.system.day(scenario, day, self.scenarios[scenario])

    def formulate(
        self, periods: Periods, *, committed: bool, share: float = 1.0
    ) -> tuple[nda.Stage, Operation]:
        """The operation of some periods, with `share` of the existing units' fixed cost."""
        system, model = self.system, Builder()
        standing = model.columns(len(system.owner))
        choices = add_choices(model, system, self.index, standing)
        layout = add_operation(
            model, system, self.index, periods, standing, choices, committed=committed
        )
        fixed = share * float(system.fixed_cost @ system.existing[self.index])
        return model.stage(
            weight=self.discount, state_in=standing, offset=self.discount * fixed
        ), layout

    def block(self, index: int) -> nda.Stage:
        """One day of one scenario, with binary commitment."""
        return self.formulate(self.periods(index), committed=True, share=1 / self.block_count)[0]

    def probe(self, state: Array, backend: nda.Backend) -> tuple[float, Array]:
        """The cost with every period apart but no commitment, and each period's tangent plane."""
        total, planes = 0.0, []
        for block in range(self.block_count):
            periods = self.periods(block)
            stage, layout = self.formulate(periods, committed=False, share=1 / self.block_count)
            lb, ub = stage.lb.copy(), stage.ub.copy()
            lb[stage.state_in] = ub[stage.state_in] = state
            model = backend(replace(stage.program(), lb=lb, ub=ub))
            found = nda.solve_with_retries(model, nda.Limits())
            if found.x is None or found.row_duals is None:
                return np.inf, np.zeros(0)
            total += found.objective + stage.offset
            planes.append(
                self._planes(stage, layout, state, found.x, found.row_duals) / periods.weight
            )
        return total, np.hstack(planes)

    def _planes(
        self, stage: nda.Stage, at: Operation, state: Array, x: Array, duals: Array
    ) -> Array:
        """Each period's cost, and below it the derivatives by its factors."""
        system, spent = self.system, stage.c * x
        planes = np.zeros((2 + len(system.profile_names), len(at.shortfall)))
        planes[0] = spent[at.fleet.output].sum(0) + spent[at.unserved].sum(0) + spent[at.shortfall]
        price = duals[at.balance]
        planes[1] = system.mean_load[self.index] * (
            system.load_share @ np.minimum(price, stage.c[at.unserved])
            + system.case.reserve_fraction * duals[at.reserve]
        )
        plants = system.renewables
        capacity = ((system.existing[self.index] + system.new_units(state)) * system.max_mw)[plants]
        worth = capacity[:, None] * np.maximum(price[system.plant_bus[plants]], 0)
        np.subtract.at(planes, 1 + system.factor_row, worth)
        return planes

    def relaxation(self, probes: Sequence[Array], allowances: Array) -> nda.Stage:
        """All periods merged into a few groups, without commitment. Any grouping is valid."""
        periods = Periods.joined([self.periods(block) for block in range(self.block_count)])
        groups = group_by_loss(periods, probes, allowances) if probes else group_by_load(periods)
        return self.formulate(periods.merged(groups), committed=False)[0]


def as_expansion(system: System, structure: str) -> nda.Expansion:
    """The expansion problem of a structure. Its periods are `Year`s."""
    if structure not in STRUCTURES:
        raise nda.InputError(f"structure must be one of {', '.join(STRUCTURES)}, not {structure!r}")
    total = sum(system.case.scenarios.values())
    mix = {name: chance / total for name, chance in system.case.scenarios.items() if chance > 0}
    years: list[Year] = []
    transitions: list[tuple[int | None, int, float]] = []
    before: Sequence[int | None] = [None]
    for index in range(len(system.years)):
        together = structure == "shared" or (structure == "adaptive" and index == 0)
        views = [(mix, 1.0)] if together else [({name: 1.0}, p) for name, p in mix.items()]
        now = range(len(years), len(years) + len(views))
        years += [Year(system, index, scenarios) for scenarios, _ in views]
        if structure == "foresight" and index > 0:
            transitions += [(parent, child, 1.0) for parent, child in zip(before, now)]
        else:
            pairs = itertools.product(before, zip(now, views))
            transitions += [(parent, child, p) for parent, (child, (_, p)) in pairs]
        before = now
    return nda.Expansion(system.max_new, years, transitions, _identity(system, structure))


def _identity(system: System, structure: str) -> str:
    """All of a case's data but its name, as text that does not depend on number types."""

    def plain(value: Any) -> Any:
        if isinstance(value, Profile):
            value = {
                "hours": value.hours,
                "load": value.load,
                **dict(sorted(value.availability.items())),
            }
        elif is_dataclass(
            value
        ):  # defaults are left out, so that new optional fields change nothing
            value = {f.name: v for f in fields(value) if (v := getattr(value, f.name)) != f.default}
        if isinstance(value, dict):
            return [(key, plain(item)) for key, item in value.items()]
        return value if isinstance(value, str) else np.asarray(value, float).tolist()

    return repr([structure, plain(replace(system.case, name=""))])
