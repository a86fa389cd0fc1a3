"""The hourly check: a plan's figures over the whole year, beside what its days promised."""

import logging
from typing import Any

import numpy as np

import nda
from nda.core.progress import Progress
from nda.models.gtcep.case import Array, Case
from nda.models.gtcep.inputs.outlook import lacking_series
from nda.models.gtcep.plan import Plan, Rows
from nda.models.gtcep.year.chronology import operate

logger = logging.getLogger("nda.progress")
COLUMNS = (
    *("year", "demand_gwh", "unserved_gwh", "loss_of_load_hours", "emissions_mt", "excess_mt"),
    *("cap_usd_per_t", "cost_musd", "days_unserved_gwh", "days_emissions_mt", "days_cost_musd"),
)
_GAP = 1e-4
# By how much the year may be worse than the days, as shares of demand and of the cap.
_MORE_UNSERVED, _MORE_EMITTED = 2e-4, 0.01


def require_hours(case: Case) -> None:
    """Refuse a case that has no year to be checked on."""
    if not case.hourly:
        raise nda.InputError(
            "the hourly check needs the case's hourly.csv, which `nda days` writes"
        )
    if (lacking := lacking_series(case)) and not case.calendar:
        raise nda.InputError(f"hourly.csv has no column for the profile {lacking[0]!r}")


class YearCheck:
    """Checks plans of one expansion, and remembers each period and scenario that it has run."""

    def __init__(self, expansion: nda.Expansion, parent: Progress) -> None:
        self.expansion, self._parent, self._known = expansion, parent, dict[Any, dict[str, Any]]()

    def nodes(self, plan: Array) -> Rows:
        """The expected figures at each node of the tree. Raises `TimeUp` if the run ends first."""
        found = []
        for period, units in zip(self.expansion.period, plan):
            year: Any = self.expansion.periods[period]
            parts = [self._scenario(year, name, units) for name in year.scenarios]
            found.append(_mean(parts, list(year.scenarios.values())))
        return found

    def _scenario(self, year: Any, name: str, units: Array) -> dict[str, Any]:
        if (key := (year.index, name, units.tobytes())) not in self._known:
            ran = operate(year.system, year.index, {name: 1.0}, units, self._parent, _GAP)
            self._known[key] = ran.figures
            words = "Checked every hour of year %s, scenario %s: %.3g GWh is unserved."
            logger.info(words, year.system.years[year.index], name, ran.figures["unserved_gwh"])
        return self._known[key]

    def cost(self, plan: Array, nodes: Rows) -> float:
        """A plan's discounted cost, with its operation on the year in place of that on the days."""
        expansion, total = self.expansion, 0.0
        for period, chance, units, own in zip(expansion.period, expansion.probability, plan, nodes):
            year: Any = expansion.periods[period]
            yearly = own["cost_musd"] + year.system.fixed_cost @ year.system.existing[year.index]
            total += chance * (
                expansion.holding[period] @ expansion.state(units) + year.weight * yearly
            )
        return float(total)

    def rows(self, nodes: Rows, plan: Plan) -> Rows:
        """One row for each period, with the figures of the plan's days."""
        periods: Any = self.expansion.periods
        index, rows = np.array([periods[period].index for period in self.expansion.period]), []
        for k, days in enumerate(plan.table("years")):
            own = np.flatnonzero(index == k)
            spent = sum(
                row["expected_musd"]
                for row in plan.table("costs")
                if row["year"] == days["year"] and row["kind"] not in ("investment", "fixed")
            )
            rows.append(
                {"year": days["year"]}
                | _mean([nodes[t] for t in own], self.expansion.probability[own])
                | {f"days_{name}": days[name] for name in ("unserved_gwh", "emissions_mt")}
                | {"days_cost_musd": round(spent / periods[0].system.horizon.weight[k], 6)}
            )
        return rows


def _mean(parts: Any, chances: Any) -> dict[str, Any]:
    return {
        name: None
        if value is None
        else round(float(np.dot(chances, [p[name] or 0 for p in parts])), 6) + 0.0
        for name, value in parts[0].items()
    }


def misleading_years(case: Case, rows: Rows) -> list[int]:
    """The periods in which the year has clearly more blackouts than the days, or breaks the cap by more."""

    def is_worse(row: dict[str, Any]) -> bool:
        cap = case.max_emissions.get(row["year"], np.inf)
        promised = max(row["days_emissions_mt"] - cap, 0)
        unserved = row["unserved_gwh"] - row["days_unserved_gwh"]
        return (
            unserved > _MORE_UNSERVED * row["demand_gwh"]
            or row["excess_mt"] - promised > _MORE_EMITTED * cap
        )

    return [row["year"] for row in rows if is_worse(row)]
