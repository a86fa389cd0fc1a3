"""Planning for the year: plan on the days, check on the hours, add what the hours lack, and plan again."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import nda
from nda.models.gtcep.case import Array
from nda.models.gtcep.plan import Plan, Rows
from nda.models.gtcep.system import System
from nda.models.gtcep.year.check import YearCheck, misleading_years, progress
from nda.models.gtcep.year.chronology import operate
from nda.models.gtcep.years import as_expansion

_USUAL_GAP = 0.02  # on the days; a finer one is lost in their own error
_PLANNING_SHARE, _COSTING_SHARE = 0.25, 0.1  # of the time that is left
_TOP_UP_GAP = 0.003
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class _Checked:
    """A plan with its operation on the days, its rows of the hourly check, and its cost on the year."""

    found: Any
    rows: Rows
    cost: float


def plan_for_year(
    system: System, expansion: nda.Expansion, structure: str, method: str, options: dict[str, Any]
) -> tuple[nda.ExpansionResult, Rows]:
    """The plan that is best on the year, with bounds that hold for the days; and its hourly check."""
    planner, started = _Planner(system, expansion, structure, method, options), time.time()
    first = planner.planned(expansion, planner.options)
    if first.units is None or first.status == "interrupted":
        return first, []
    try:
        ending = planner.mend(first)
    except KeyboardInterrupt:
        ending = nda.Status.INTERRUPTED
    seconds = time.time() - started
    if not planner.checked:
        message = "the run ended before the hourly check did, so the plan is that of the days"
        return replace(first, status=ending, seconds=seconds, message=message), []
    best = min(planner.checked, key=lambda each: each.cost)
    value, lower = best.found.objective, min(first.lower_bound, best.found.objective)
    gap = (value - lower) / abs(value) if value != lower else 0.0
    years = ", ".join(map(str, misleading_years(system.case, best.rows)))
    message = (
        f"of the plans checked ({len(planner.checked)}), this is the cheapest on the full year, at "
        f"{best.cost:,.1f} million USD without commitment or reserve; "
        + (
            f"the year is still worse than the days in {years}"
            if years
            else "its days and its year agree"
        )
        + ". The objective and the bounds are proven for the representative days only"
    )
    is_proven = ending is nda.Status.STALLED and gap <= planner.options["gap"]
    figures: Any = {"objective": value, "lower_bound": lower, "upper_bound": value, "gap": gap}
    figures |= {"units": best.found.units, "operation": best.found.operation, "seconds": seconds}
    return replace(
        first, **figures, status=nda.Status.OPTIMAL if is_proven else ending, message=message
    ), best.rows


class _Planner:
    """The rounds of one run. `checked` has every plan whose hourly check has ended."""

    def __init__(
        self,
        system: System,
        expansion: nda.Expansion,
        structure: str,
        method: str,
        options: dict[str, Any],
    ) -> None:
        self.system, self.expansion, self.structure, self.method = (
            system,
            expansion,
            structure,
            method,
        )
        self.options, self.checked = {"gap": _USUAL_GAP} | options, list[_Checked]()
        limit = options.get("time_limit")
        self.deadline = math.inf if limit is None else time.time() + limit
        self.check = YearCheck(expansion, options, self.deadline)

    def _seconds(self, share: float) -> float | None:
        return None if self.deadline == math.inf else max(share * (self.deadline - time.time()), 0)

    def planned(self, expansion: nda.Expansion, options: dict[str, Any]) -> nda.ExpansionResult:
        """Plan on the days, in a share of the time if that gives a plan."""
        for share in (_PLANNING_SHARE, 1.0):
            limited = options | {"time_limit": self._seconds(share)}
            found = nda.solve_expansion(expansion, method=self.method, **limited)
            if found.units is not None or found.status != "time_limit":
                break
        return found

    def mend(self, found: Any) -> nda.Status:
        """Go round until a plan of the days holds on the year, or nothing more pays."""
        floors = np.zeros_like(found.units)
        for _ in range(_MOST_ROUNDS):
            if (rows := self._checked(found)) is None:
                return nda.Status.TIME_LIMIT
            if not (years := misleading_years(self.system.case, rows)):
                break
            if (units := self._topped_up(found.units, years)) is None:
                return nda.Status.TIME_LIMIT
            if (units == found.units).all():
                break
            # The days would trade the other plants for the added ones, so a mended period keeps all.
            is_plant = np.arange(units.shape[1]) < units.shape[1] - len(self.system.case.lines)
            is_mended = (units > found.units).any(axis=1, keepdims=True)
            floors = np.maximum(floors, units * (is_mended & is_plant))
            shared = {n: v for n, v in self.check.options.items() if n not in ("deadline", "gap")}
            limits = {"gap": self.options["gap"], "time_limit": self._seconds(_COSTING_SHARE)}
            self._checked(nda.cost_expansion(self.expansion, units, **shared, **limits))
            found = self._planned_above(floors)
            if found.units is None:
                return nda.Status.TIME_LIMIT if found.status == "time_limit" else nda.Status.STALLED
        return nda.Status.STALLED

    def _checked(self, found: Any) -> Rows | None:
        if found.status == "interrupted":
            raise KeyboardInterrupt
        if found.units is None or (nodes := self.check.nodes(found.units)) is None:
            return None
        rows = self.check.rows(
            nodes, Plan(self.expansion, self.structure, found.units, found.operation)
        )
        self.checked.append(_Checked(found, rows, self.check.cost(found.units, nodes)))
        progress.info("This plan costs %.1f million USD on the full year.", self.checked[-1].cost)
        return rows

    def _topped_up(self, plan: Array, years: list[int]) -> Array | None:
        """The plan with the plants and stores that pay on all the hours of those years."""
        expansion, system, plan, known = self.expansion, self.system, plan.copy(), dict[Any, Any]()
        for t, (period, parent) in enumerate(zip(expansion.period, expansion.parent)):
            year: Any = expansion.periods[period]
            plan[t] = np.maximum(plan[t], plan[parent] if parent >= 0 else 0)
            if system.years[year.index] not in years:
                continue
            if (key := (period, plan[t].tobytes())) not in known:
                progress.info("Adding what the hours of year %s lack.", system.years[year.index])
                prices = np.zeros(plan.shape[1])
                prices[system.owner] = expansion.holding[period].clip(0) / year.weight
                options = self.check.options | {"gap": _TOP_UP_GAP}
                options["strategy"] = nda.Strategy(
                    extensive=False
                )  # a year is far too large for it
                known[key] = operate(system, year.index, year.scenarios, plan[t], options, prices)
            if known[key] is None:
                return None
            plan[t] = known[key].units
        return plan

    def _planned_above(self, floors: Array) -> nda.ExpansionResult:
        """Plan anew with what the year has asked for, so that lines and the other periods can follow."""
        progress.info("Planning again, with the units that the year needs.")
        period = self.expansion.period
        floors = np.array([floors[period == k].min(axis=0) for k in np.unique(period)])
        expansion = as_expansion(self.system, self.structure, floors)
        # A checkpoint or an earlier result belongs to the problem without floors.
        options = {
            n: v for n, v in self.options.items() if n not in ("checkpoint", "start", "callback")
        }
        found = self.planned(expansion, options)
        if found.status == "interrupted":
            raise KeyboardInterrupt
        return found
