"""Solving a case."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import nda
from nda.core.method import drive
from nda.errors import check_flag
from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs.loading import load_case, require_valid
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.plan import Plan, Rows
from nda.models.gtcep.results.archive import read_plan, write_plan
from nda.models.gtcep.results.blackouts import without_needless_blackouts
from nda.models.gtcep.system import System
from nda.models.gtcep.year.check import require_hours
from nda.models.gtcep.year.repair import YearPlanner
from nda.models.gtcep.years import as_expansion


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanResult(nda.Summary):
    """A `Summary` in million USD, and the best plan as tables: lists of rows, empty without a plan.

    With `evaluated`, the bounds are on the cost of a given plan and say nothing of other plans.
    Where a structure has several plans, the column `branch` has the scenarios seen so far.
    `hourly` has a row for each period if the plan was checked on every hour of the year.
    """

    case: Case = field(repr=False)
    structure: str
    evaluated: bool = False
    hourly: Sequence[dict[str, Any]] = field(default=(), repr=False)
    _plan: Plan | None = field(default=None, repr=False)
    _found: nda.ExpansionResult | None = field(default=None, repr=False)

    @cached_property
    def plan(self) -> Rows:
        """What is built: `year`, `asset`, `new_units`. A negative number is of units that close."""
        return self.table("plan")

    @cached_property
    def costs(self) -> dict[str, float]:
        """The objective split into `investment`, `operation` and `penalties`."""
        return {} if self._plan is None else self._plan.totals()

    def table(self, name: str) -> Rows:
        """One of the tables that docs/formats.md lists under Results, by its name without .csv."""
        if name not in Plan.COLUMNS:
            raise nda.InputError(f"the tables are {', '.join(Plan.COLUMNS)}, not {name!r}")
        return [] if self._plan is None else self._plan.table(name)

    def cuts(self, period: int) -> tuple[Any, Any]:
        """The cuts `(nu, pi)` on what follows a node of `compile_case`; see `nda.ExpansionResult`."""
        return self._expansion_result().cuts(period)

    def future_cost(self, period: int, state: Any) -> float:
        """The cuts' bound on the cost of what follows that node's state."""
        return self._expansion_result().future_cost(period, state)

    def save(self, path: Source) -> None:
        """Write the result, its plan and its case to one file, which `gtcep.load_plan` opens."""
        found = self._found
        if found is None:  # as release 0.1 pickled it
            units, operation = (
                (self._plan._units, self._plan._operation) if self._plan else (None, None)
            )
            fields = {name: getattr(self, name) for name in nda.Summary.__annotations__}
            found = nda.ExpansionResult(**fields, units=units, operation=operation)
        more = {"evaluated": self.evaluated, "hourly": list(self.hourly), "message": self.message}
        write_plan(path, self.case, self.structure, found, more)

    def _expansion_result(self) -> nda.ExpansionResult:
        if self._found is None:
            raise nda.NdaError("release 0.1 made this result, and kept no cuts in it")
        return self._found


def load_plan(path: Source) -> PlanResult:
    """Open a file that `PlanResult.save` wrote. It holds no pickle, so opening it runs no code."""
    return read_plan(path, as_result)


def checked(case: Case | Source) -> Case:
    """A valid case of our own, which later changes by the caller do not touch."""
    if not isinstance(case, Case):
        return load_case(case)
    require_valid(case)
    return copy.deepcopy(case)


def solve(
    case: Case | Source,
    *,
    structure: str = "shared",
    method: str = "auto",
    hourly: bool = False,
    **options: Any,
) -> PlanResult:
    """Plan a case, given as a `Case`, a bundled case's name or a path.

    `structure` is "shared", "adaptive" or "foresight". `method` and the other options are those of
    `nda.solve_expansion`. With `hourly`, plans are checked on every hour of the year and mended, and
    the one that is best on the year is returned.

        >>> round(solve("garver").objective)
        110
    """
    check_flag("hourly", hourly)
    system = System(checked(case))
    expansion = as_expansion(system, structure)
    if isinstance(options.get("start"), PlanResult):
        options["start"] = options["start"]._expansion_result()
    if hourly:
        require_hours(system.case)
        planner = YearPlanner(system, expansion, structure, options | {"method": method})
        return drive(
            planner,
            lambda: as_result(planner.result(), expansion, structure, hourly=planner.rows()),
        )
    found = nda.solve_expansion(expansion, method=method, **options)
    return as_result(without_needless_blackouts(expansion, found, options), expansion, structure)


def compile_case(
    case: Case | Source, *, structure: str = "shared", split: str = "nested"
) -> nda.Problem:
    """A case as a problem: a stage per year ("nested"), or a "master" with operating blocks."""
    return nda.split_expansion(as_expansion(System(checked(case)), structure), split)


def as_result(
    found: nda.ExpansionResult, expansion: nda.Expansion, structure: str, **more: Any
) -> PlanResult:
    """An expansion's result in the words of its case."""
    years: Any = expansion.periods
    plan = None if found.units is None else Plan(expansion, structure, found.units, found.operation)
    fields = {name: getattr(found, name) for name in nda.Summary.__annotations__}
    case = years[0].system.case
    has_hard_margin = case.planning_margin is not None and case.capacity_shortfall_cost is None
    if found.status == "infeasible" and has_hard_margin:
        fields["message"] = (
            f"{_in_case_words(found.message, years)}; without capacity_shortfall_cost the planning "
            "margin is a hard rule, as are the reserve and the cap without their costs"
        )
    elif found.status == "infeasible" and case.reserve_shortfall_cost is None:
        fields["message"] = (
            f"{_in_case_words(found.message, years)}; the reserve cannot be held, and without "
            "reserve_shortfall_cost it is a hard rule"
        )
        if case.max_emissions and case.emission_excess_cost is None:
            fields["message"] += ", as is the emission cap without emission_excess_cost"
    return PlanResult(**fields | more, case=case, structure=structure, _plan=plan, _found=found)


def _in_case_words(message: str, years: Any) -> str:
    def place(match: re.Match[str]) -> str:
        year = years[int(match[2])]
        words = f"year {year.system.years[year.index]}"
        if match[1]:
            scenario, days = year.blocks[int(match[1])]
            words += f", scenario {scenario!r}" + f", day {days[0]!r}" * (len(days) == 1)
        return words

    return (
        re.sub(r"(?:block (\d+) of )?period (\d+)", place, message)
        if "period" in message
        else "no plan is feasible"
    )
