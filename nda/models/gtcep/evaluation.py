"""Costing a plan that the planner wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import nda
from nda._support import tolerances
from nda.core.method import Method, drive
from nda.core.options import options_of
from nda.core.progress import Progress
from nda.errors import as_path, check_flag, check_type, nearest, warn
from nda.io.tables import Fault, FaultsError, Table, as_name
from nda.models.gtcep.case import Array, Case
from nda.models.gtcep.inputs.saving import case_files
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.plan import Plan, Rows, branches
from nda.models.gtcep.planning import PlanResult, as_result, checked
from nda.models.gtcep.results.blackouts import without_needless_blackouts
from nda.models.gtcep.system import System
from nda.models.gtcep.year.check import YearCheck, require_hours
from nda.models.gtcep.years import as_expansion

_USUAL_GAP = 1e-3
_DAYS_SHARE = 0.3  # of a time limit, if the hourly check follows
_GAP_BESIDE_THE_YEAR = 0.05  # of the days' cost, which is then only shown for comparison
_TAKEN = "scenarios", "days", "profiles", "calendar", "hourly", "transitions"
_TAKEN_FILES = [f"{name}.csv" for name in _TAKEN]
_COLUMNS = "year", "asset", "new_units"


def evaluate(
    case: Case | Source,
    plan: Source | Sequence[Mapping[str, Any]],
    *,
    structure: str = "shared",
    scenarios: Case | Source | None = None,
    gap: float | None = None,
    hourly: bool = False,
    **options: Any,
) -> PlanResult:
    """Cost a plan, given as a file or as rows, with binary commitment. Broken rules are errors.

    `scenarios` is another case, whose scenarios, days and profiles replace this one's. The options
    are `solver`, `time_limit`, `workers` and `executor`. With `hourly`, the plan is also run through
    every hour of the year. Unless you give a `gap`, the days are costed to 0.1%, or then to 5%.

        >>> plan = [{"year": 1, "asset": "4-6", "new_units": 3}, {"year": 1, "asset": "3-5", "new_units": 1}]
        >>> round(evaluate("garver", plan).objective)
        110
    """
    check_flag("hourly", hourly)
    case = checked(case)
    if scenarios is not None:
        other = checked(scenarios)
        own, theirs = case_files(case), case_files(other)
        unused = {name for name in (*own, *theirs) if own.get(name) != theirs.get(name)}
        if unused := unused - {*_TAKEN_FILES, "case.toml", "ASSUMED.txt"}:
            warn(
                "Only the other case's scenarios, days and profiles are used. It differs in "
                f"{', '.join(sorted(unused))} too; to use all of it, evaluate the plan on that case."
            )
        case = checked(replace(case, **{name: getattr(other, name) for name in _TAKEN}))
    if isinstance(plan, Sequence) and not isinstance(plan, str):
        for row in plan:
            check_type("each row of plan", row, Mapping, "a mapping")
        header = [*_COLUMNS, "branch"]
        rows = [(k + 1, [row.get(name, "") for name in header]) for k, row in enumerate(plan)]
        table = Table("plan", [(0, header), *rows], _COLUMNS)
    else:
        table = Table.read(as_path("plan", plan), _COLUMNS)
    system = System(case)
    expansion = as_expansion(system, structure)
    units = _units(table, system, expansion, structure)
    if gap is None:
        gap = _GAP_BESIDE_THE_YEAR if hourly else _USUAL_GAP
    if hourly:
        require_hours(case)
        evaluation = _OnDaysAndYear(expansion, structure, units, options | {"gap": gap})
        return drive(evaluation, evaluation.result)
    found = nda.cost_expansion(expansion, units, gap=gap, **options)
    found = without_needless_blackouts(expansion, found, options)
    return as_result(found, expansion, structure, evaluated=True)


class _OnDaysAndYear(Method):
    """Costs a plan on the days, and then checks it on the year."""

    name, heeds = "hourly check", frozenset({"workers", "executor"})

    def __init__(
        self, expansion: nda.Expansion, structure: str, units: Array, options: dict[str, Any]
    ) -> None:
        self._expansion, self._structure, self._units = expansion, structure, units
        self.progress, self._options = Progress(options_of(options)), options
        self._found, self._rows = nda.ExpansionResult(**self.progress.summary()), Rows()

    def step(self) -> bool:
        progress, expansion, units = self.progress, self._expansion, self._units
        given = self._options | progress.child(_DAYS_SHARE)
        self._found = found = nda.cost_expansion(expansion, units, **given)
        if found.operation is not None:
            check = YearCheck(expansion, progress)
            plan = Plan(expansion, self._structure, units, found.operation)
            self._rows = check.rows(check.nodes(units), plan)
        progress.end(found.status, found.message)
        return False

    def result(self) -> PlanResult:
        """The days' result, with the year's rows if the check has ended."""
        ending = {name: self.progress.summary()[name] for name in ("status", "seconds", "message")}
        if self._found.operation is not None and not self._rows:
            ending["message"] = "the run ended before the hourly check did"
        found = replace(self._found, **ending)
        return as_result(found, self._expansion, self._structure, evaluated=True, hourly=self._rows)


def _units(table: Table, system: System, expansion: nda.Expansion, structure: str) -> Array:
    """The new units standing at each node of the tree."""
    if errors := [f for f in table.layout_faults(_COLUMNS, ["branch"]) if not f.warning]:
        raise FaultsError(errors)
    assets = {asset.name: k for k, asset in enumerate(system.case.assets)}
    periods: Any = expansion.periods
    years = np.array([system.years[periods[period].index] for period in expansion.period])
    places = np.array(branches(expansion, structure))
    units: Array = np.zeros((len(years), len(system.max_units)), expansion.unit_type)
    faults: list[Fault] = []
    entries = []
    for line, cells in table.rows:
        before, numbers = len(faults), {}
        for column in ("year", "new_units"):
            try:
                numbers[column] = table.number(table.cell(cells, column))
            except ValueError as error:
                faults.append(table.fault(line, column, str(error)))
        name, branch = (as_name(table.cell(cells, column)) for column in ("asset", "branch"))
        year, count = numbers.get("year", years[0]), numbers.get("new_units", 0)
        nodes = (years == year) & ((places == branch) | (branch == ""))
        if name not in assets:
            faults.append(
                table.fault(line, "asset", f"there is no asset {name!r}{nearest(name, assets)}")
            )
        k = assets.get(name, 0)
        if count < 0 and k in system.may_retire:
            k, count = len(assets) + int(np.searchsorted(system.may_retire, k)), -count
        if count < 0 or (count % 1 != 0 and not system.is_continuous[k]):
            rule = "units are whole, and what stands never goes away, unless it may_retire"
            faults.append(table.fault(line, "new_units", f"{count:g} breaks the rule that {rule}"))
        if year not in system.years:
            span = f"{system.years[0]} to {system.years[-1]}"
            message = f"{year:g} is outside the case's years, {span}"
            if system.years[0] < year < system.years[-1]:
                message = f"no period begins in {year:g}; they begin in {system.years}"
            faults.append(table.fault(line, "year", message))
        elif not nodes.any():
            message = f"no branch {branch!r} in this year of {structure!r}; is that the structure?"
            faults.append(table.fault(line, "branch", message))
        if len(faults) == before and count:
            entries.append((year, line, k, expansion.unit_type(min(count, 10**6)), nodes))
    for year, line, k, count, nodes in sorted(entries, key=lambda entry: entry[:2]):
        for t in np.flatnonzero(expansion.parent >= 0):
            nodes[t] |= nodes[expansion.parent[t]]
        units[nodes, k] += count
        units, most = units.round(12), units[nodes, k].max().round(12)
        if k >= len(assets):
            if most > system.max_units[k]:
                message = f"this closes {most:g} units, but only {system.max_units[k]} exist"
                faults.append(table.fault(line, "new_units", message))
            continue
        if most > (asset := system.case.assets[k]).max_new:
            message = (
                f"this makes {most:g} new units of {asset.name!r}, but max_new is {asset.max_new}"
            )
            faults.append(table.fault(line, "new_units", message))
        if asset.earliest_year is not None and year < asset.earliest_year:
            message = f"the earliest_year of {asset.name!r} is {asset.earliest_year}"
            faults.append(table.fault(line, "year", message))
    least = system.min_units[[periods[period].index for period in expansion.period]]
    is_short = (units < least - tolerances.INTEGRALITY).any(axis=0) & (not faults)
    for k in np.flatnonzero(is_short).tolist():
        asset, year = system.case.assets[k], years[(units < least)[:, k].argmax()]
        message = f"min_new asks for {asset.min_new:g} new units of {asset.name!r} in {year}"
        faults.append(table.fault(table.header_line, "new_units", message))
    if faults:
        raise FaultsError(sorted(faults, key=lambda fault: fault.line or 0))
    return units
