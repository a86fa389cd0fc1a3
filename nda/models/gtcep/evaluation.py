"""Costing a plan that the planner wrote."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import nda
from nda.arguments import explains_arguments
from nda.errors import check_number, nearest
from nda.io.tables import Fault, FaultsError, Table, as_name
from nda.models.gtcep.case import Array, Case
from nda.models.gtcep.inputs.saving import case_files
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.plan import Plan, branches
from nda.models.gtcep.planning import PlanResult, as_result, checked
from nda.models.gtcep.system import System
from nda.models.gtcep.year.check import YearCheck, require_hours
from nda.models.gtcep.years import as_expansion

logger = logging.getLogger("nda")
_USUAL_GAP = 1e-3  # this very object, as the gap, means that none was asked for
_DAYS_SHARE = 0.3  # of a time limit, if the hourly check follows
_GAP_BESIDE_THE_YEAR = 0.05  # of the days' cost, which is then only shown for comparison
_TAKEN = "scenarios", "days", "profiles", "calendar", "hourly", "transitions"
_TAKEN_FILES = [f"{name}.csv" for name in _TAKEN]
_COLUMNS = "year", "asset", "new_units"


@explains_arguments
def evaluate(
    case: Case | Source,
    plan: Source | Sequence[Mapping[str, Any]],
    *,
    structure: str = "shared",
    scenarios: Case | Source | None = None,
    gap: float = _USUAL_GAP,
    hourly: bool = False,
    **options: Any,
) -> PlanResult:
    """Cost a plan, given as a file or as rows, with binary commitment. Broken rules are errors.

    `scenarios` is another case, whose scenarios, days and profiles replace this one's. The options
    are `solver`, `time_limit`, `workers` and `executor`. With `hourly`, the plan is also run through
    every hour of the year, and the days are costed to 5% unless you give a gap.
    """
    case = checked(case)
    if scenarios is not None:
        other = checked(scenarios)
        own, theirs = case_files(case), case_files(other)
        unused = {name for name in (*own, *theirs) if own.get(name) != theirs.get(name)}
        if unused := unused - {*_TAKEN_FILES, "case.toml", "ASSUMED.txt"}:
            logger.warning(
                "Only the other case's scenarios, days and profiles are used. It differs in %s too; "
                "to use all of it, evaluate the plan on that case.",
                ", ".join(sorted(unused)),
            )
        case = checked(replace(case, **{name: getattr(other, name) for name in _TAKEN}))
    if isinstance(plan, Sequence) and not isinstance(plan, str):
        header = [*_COLUMNS, "branch"]
        rows = [(k + 1, [row.get(name, "") for name in header]) for k, row in enumerate(plan)]
        table = Table("plan", [(0, header), *rows], _COLUMNS)
    else:
        table = Table.read(Path(plan), _COLUMNS)
    system = System(case)
    expansion = as_expansion(system, structure)
    units = _units(table, system, expansion, structure)
    if hourly:
        gap = _GAP_BESIDE_THE_YEAR if gap is _USUAL_GAP else gap
        return _on_days_and_year(case, expansion, structure, units, options | {"gap": gap})
    found = nda.cost_expansion(expansion, units, gap=gap, **options)
    return as_result(found, expansion, structure, evaluated=True)


def _on_days_and_year(
    case: Case, expansion: nda.Expansion, structure: str, units: Array, options: dict[str, Any]
) -> PlanResult:
    require_hours(case)
    started, limit = time.time(), options.get("time_limit")
    if limit is not None:
        check_number("time_limit", limit, 0)
    check = YearCheck(expansion, options, np.inf if limit is None else started + limit)
    found = nda.cost_expansion(
        expansion, units, **options | {"time_limit": limit and _DAYS_SHARE * limit}
    )
    result = as_result(found, expansion, structure, evaluated=True)
    if result._plan is None or found.status == "interrupted":
        return result
    try:
        nodes, ending = check.nodes(units), nda.Status.TIME_LIMIT
    except KeyboardInterrupt:
        nodes, ending = None, nda.Status.INTERRUPTED
    result = replace(result, seconds=time.time() - started)
    if nodes is None:
        return replace(result, status=ending, message="the run ended before the hourly check did")
    return replace(
        result, hourly=check.rows(nodes, Plan(expansion, structure, units, found.operation))
    )


def _units(table: Table, system: System, expansion: nda.Expansion, structure: str) -> Array:
    """The new units standing at each node of the tree."""
    if errors := [f for f in table.layout_faults(_COLUMNS, ["branch"]) if not f.warning]:
        raise FaultsError(errors)
    assets = {asset.name: k for k, asset in enumerate(system.case.assets)}
    periods: Any = expansion.periods
    years = np.array([system.years[periods[period].index] for period in expansion.period])
    places = np.array(branches(expansion, structure))
    units = np.zeros((len(years), len(assets)), np.int64)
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
        if count < 0 or count % 1 != 0:
            rule = "units are whole, and what stands never goes away"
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
            entries.append((year, line, assets[name], min(int(count), 10**6), nodes))
    for year, line, k, count, nodes in sorted(entries, key=lambda entry: entry[:2]):
        asset = system.case.assets[k]
        for t in np.flatnonzero(expansion.parent >= 0):
            nodes[t] |= nodes[expansion.parent[t]]
        units[nodes, k] += count
        if (most := units[nodes, k].max()) > asset.max_new:
            message = (
                f"this makes {most} new units of {asset.name!r}, but max_new is {asset.max_new}"
            )
            faults.append(table.fault(line, "new_units", message))
        if asset.earliest_year is not None and year < asset.earliest_year:
            message = f"the earliest_year of {asset.name!r} is {asset.earliest_year}"
            faults.append(table.fault(line, "year", message))
    if faults:
        raise FaultsError(sorted(faults, key=lambda fault: fault.line or 0))
    return units
