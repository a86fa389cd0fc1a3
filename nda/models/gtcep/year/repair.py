"""Planning for the year: plan on the days, check on the hours, add what the hours lack, and plan again."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import nda
from nda._support.archive import saved_number
from nda.core.method import Method
from nda.core.options import options_of
from nda.core.progress import Progress
from nda.errors import TimeUp
from nda.io.checkpoint import AnnotatedCheckpoint
from nda.models.gtcep.case import Array
from nda.models.gtcep.plan import Plan, Rows
from nda.models.gtcep.system import System
from nda.models.gtcep.year.check import YearCheck, misleading_years
from nda.models.gtcep.year.chronology import operate
from nda.models.gtcep.years import as_expansion

logger = logging.getLogger("nda.progress")
_USUAL_GAP = 0.02  # on the days; a finer one is lost in their own error
_PLANNING_SHARE, _COSTING_SHARE = 0.25, 0.1  # of the time that is left
_TOP_UP_GAP = 0.003
_MOST_ROUNDS = 6
_SHARED = "solver", "workers", "executor", "time_limit", "cancel"  # by all child runs


@dataclass(frozen=True, eq=False)
class _Checked:
    """A plan with its operation and `objective` on the days, and its check and `cost` on the year."""

    units: Array
    operation: Any
    objective: float
    rows: Rows
    cost: float


class YearPlanner(Method):
    """Finds the plan that is best on the year. Its bounds hold for the representative days."""

    name, heeds = "hourly", frozenset({"workers", "executor"})

    def __init__(
        self, system: System, expansion: nda.Expansion, structure: str, options: dict[str, Any]
    ) -> None:
        """`options` are for planning on the days, and have its method."""
        self._system, self._expansion, self._structure = system, expansion, structure
        self._planning = options | {
            "gap": _USUAL_GAP if options.get("gap") is None else options["gap"]
        }
        shared = {
            name: self._planning[name] for name in ("gap", *_SHARED) if name in self._planning
        }
        self.progress = Progress(options_of(shared))
        self._check, self._checked = YearCheck(expansion, self.progress), list[_Checked]()
        path = options.get("checkpoint")
        self._store = None if path is None else AnnotatedCheckpoint(path)
        self._first: nda.ExpansionResult | None = None
        self._work = self._rounds()

    def step(self) -> bool:
        return next(self._work, False)

    def _rounds(self) -> Iterator[bool]:
        """Go round until a plan of the days holds on the year, or nothing more pays."""
        self._first = found = self._planned(
            self._expansion, self._planning | {"checkpoint": self._store}
        )
        self._restore_checked()
        if found.units is None:
            self.progress.end(found.status, found.message)
            return
        self.progress.prove(found.lower_bound, "days")
        floors = np.zeros_like(found.units)
        for _ in range(_MOST_ROUNDS):
            years = misleading_years(self._system.case, self._rows_of(found))
            if not years or ((units := self._topped_up(found.units, years)) == found.units).all():
                return
            # The days would trade the other plants for the added ones, so a repaired period keeps all.
            is_plant = np.arange(units.shape[1]) < len(self._system.max_new) - len(
                self._system.case.lines
            )
            is_repaired = (units > found.units).any(axis=1, keepdims=True)
            floors = np.maximum(floors, units * (is_repaired & is_plant))
            given = self.progress.child(_COSTING_SHARE) | {"gap": self._planning["gap"]}
            if (repaired := nda.cost_expansion(self._expansion, units, **given)).units is not None:
                self._rows_of(repaired)
            yield True
            if (found := self._planned_above(floors)).units is None:
                return

    def _planned(self, expansion: nda.Expansion, options: dict[str, Any]) -> Any:
        """Plan on the days, in a share of the time if that gives a plan."""
        for share in (_PLANNING_SHARE, 1.0):
            found = nda.solve_expansion(expansion, **options | self.progress.child(share))
            if found.units is not None or found.status != "time_limit":
                break
        return found

    def _rows_of(self, found: Any) -> Rows:
        """A plan's hourly check, which is kept, and saved with the checkpoint."""
        for known in self._checked:
            if np.array_equal(known.units, found.units):
                return known.rows
        if self.progress.is_out_of_time:
            raise TimeUp
        nodes = self._check.nodes(found.units)
        plan = Plan(self._expansion, self._structure, found.units, found.operation)
        rows, cost = self._check.rows(nodes, plan), self._check.cost(found.units, nodes)
        self._checked.append(_Checked(found.units, found.operation, found.objective, rows, cost))
        logger.info("This plan costs %.1f million USD on the full year.", cost)
        if self._store is not None:
            self._store.annotate(
                {"checked": [vars(each) for each in self._checked], "hours": self._hours()}
            )
        return rows

    def _hours(self) -> str:
        """A digest of the hourly data, which the days' checkpoint does not depend on."""
        digest = hashlib.sha256()
        for name, series in self._system.case.hourly.items():
            for key, values in {"": series.load, **series.availability}.items():
                digest.update(repr((name, key)).encode() + np.asarray(values, float).tobytes())
        return digest.hexdigest()

    def _restore_checked(self) -> None:
        if self._store is None or not (notes := self._store.notes):
            return
        with self._store.reading():
            for saved in notes["checked"] if notes["hours"] == self._hours() else ():
                figures = {name: saved_number(saved, name) for name in ("objective", "cost")}
                self._checked.append(_Checked(**saved | figures))

    def _topped_up(self, plan: Array, years: list[int]) -> Array:
        """The plan with the plants and stores that pay on all the hours of those years."""
        expansion, system, plan = self._expansion, self._system, plan.copy()
        known = dict[Any, Any]()
        for t, (period, parent) in enumerate(zip(expansion.period, expansion.parent)):
            year: Any = expansion.periods[period]
            plan[t] = np.maximum(plan[t], plan[parent] if parent >= 0 else 0)
            if system.years[year.index] not in years:
                continue
            if (key := (period, plan[t].tobytes())) not in known:
                logger.info("Adding what the hours of year %s lack.", system.years[year.index])
                prices = np.zeros(plan.shape[1])
                prices[system.choice] = expansion.holding[period].clip(0) / year.weight
                given = system, year.index, year.scenarios, plan[t], self.progress
                known[key] = operate(*given, _TOP_UP_GAP, prices)
            plan[t] = known[key].units
        return plan

    def _planned_above(self, floors: Array) -> Any:
        """Plan anew with what the year has asked for, so that lines and the other periods can follow."""
        logger.info("Planning again, with the units that the year needs.")
        period = self._expansion.period
        floors = np.array([floors[period == k].min(axis=0) for k in np.unique(period)])
        # A checkpoint or an earlier result belongs to the problem without floors.
        anew = self._planning | {"checkpoint": None, "start": None, "callback": None}
        return self._planned(as_expansion(self._system, self._structure, floors), anew)

    def finish(self) -> None:
        progress, best = self.progress, self._best()
        if best is None:
            if self._first is not None and self._first.objective is not None:
                progress.offer(self._first.objective, "days")
                progress.note(
                    "the run ended before the hourly check did, so the plan is that of the days"
                )
            return
        progress.offer(best.objective, self.name)
        progress.check_gap()
        years = ", ".join(map(str, misleading_years(self._system.case, best.rows)))
        verdict = (
            f"the year is still worse than the days in {years}"
            if years
            else "its days and its year agree"
        )
        progress.note(
            f"of the plans checked ({len(self._checked)}), this is the cheapest on the full year, at "
            f"{best.cost:,.1f} million USD without commitment or reserve; {verdict}. The objective "
            "and the bounds are proven for the representative days only"
        )

    def _best(self) -> _Checked | None:
        return min(self._checked, key=lambda each: each.cost, default=None)

    def close(self) -> None:
        self._work = iter(())

    def result(self) -> nda.ExpansionResult:
        """The result so far, with the history and the cuts of the first planning on the days."""
        fields, first = self.progress.summary(), self._first
        if first is None or first.units is None:
            return first or nda.ExpansionResult(**fields)
        plan = self._best() or first
        fields |= {"history": first.history, "counters": first.counters}
        return replace(first, **fields, units=plan.units, operation=plan.operation)

    def rows(self) -> Rows:
        """The hourly check of that result's plan."""
        return best.rows if (best := self._best()) else []
