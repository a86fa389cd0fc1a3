"""Splitting a core into stages, with the states found from the matrix."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.outcomes import Factor
from nda.core.stage import Stage
from nda.errors import InputError
from nda.io.limits import MOST_VALUES
from nda.io.smps.core import OBJECTIVE, Core
from nda.io.smps.periods import Periods
from nda.io.smps.stoch import Entry, core_value
from nda.solvers.protocol import Array


class Staging:
    """A core's stages. A column that a later stage uses is carried through those between.

    A stage has its own columns first, then the copies. A row that is ranged or may be unlimited gets
    a slack column, and a semi-continuous column a binary one; both count among the period's own.
    """

    def __init__(self, core: Core, periods: Periods, random: Iterable[Entry]) -> None:
        self._core = core
        self._slack: dict[int, int] = {}
        self._names, self._row_names = list(core.columns.index), list(core.row_names)
        self._of_column, self._of_row = periods.of_column.tolist(), periods.of_row.tolist()
        self._entries, self._sense = dict(core.entries), list(core.sense)
        self._lb, self._ub, self._integer = dict(core.lb), dict(core.ub), set(core.integer)
        for row, width in core.ranges.items():
            self._add_slack(row, width)
        for row in sorted(core.unlimited):
            if row in core.ranges:
                raise InputError(f"the row {core.row_names[row]!r} has a range but no finite side")
            self._add_outlet(row, np.isinf(core.rhs.get(row, 0.0)))
        for column in sorted(core.semicontinuous):
            self._add_switch(column)

        for period in sorted(set(range(len(periods.names.index))) - set(self._of_column)):
            self._add_column(f"nothing in period {period}", period, 0.0)  # a stage needs a column

        of_column, of_row = np.array(self._of_column), np.array(self._of_row, int)
        keys = np.array(list(self._entries), int).reshape(-1, 2)
        values = np.array(list(self._entries.values()))
        shape = len(of_row) + 1, len(of_column)  # the objective is the last row
        matrix = sp.csr_array((values, (keys[:, 0] % shape[0], keys[:, 1])), shape=shape)
        varying = np.array([e[1:] for e in random if e[0] == "A"], int).reshape(-1, 2)
        used = np.vstack([keys[values != 0], varying])
        used, last_use = used[used[:, 0] >= 0], of_column.copy()
        np.maximum.at(last_use, used[:, 1], of_row[used[:, 0]])

        c = matrix[[OBJECTIVE]].toarray()[0]
        b, lb = _dense(core.rhs, shape[0], 0.0), _dense(self._lb, shape[1], 0.0)
        ub = _dense(self._ub, shape[1], np.inf)
        integer = _dense(dict.fromkeys(self._integer, 1.0), shape[1], 0.0)
        self.stages: list[Stage] = []
        self._rows: list[dict[int, int]] = []
        self._columns: list[dict[int, int]] = []
        carried = np.zeros(0, int)
        for period, name in enumerate(periods.names.index):
            own, rows = np.flatnonzero(of_column == period), np.flatnonzero(of_row == period)
            columns = np.append(own, carried)
            out = np.flatnonzero(last_use[columns] > period)
            stage = Stage(
                np.append(c[own], np.zeros(len(carried))),
                matrix[rows][:, columns],
                np.nan_to_num(b[rows], posinf=0.0, neginf=0.0),
                [self._sense[row] for row in rows],
                lb=lb[columns],
                ub=ub[columns],
                integrality=integer[columns],
                state_in=len(own) + np.arange(len(carried)),
                state_out=out,
                offset=-b[OBJECTIVE] if period == len(periods.names.index) - 1 else 0.0,
                name=name,
                column_names=[self._names[column] for column in columns],
                row_names=[self._row_names[row] for row in rows],
            )
            self.stages.append(stage)
            self._rows.append({row: k for k, row in enumerate(rows.tolist())})
            self._columns.append({column: k for k, column in enumerate(columns.tolist())})
            carried = columns[out]

    def _add_column(self, name: str, period: int, ub: float) -> int:
        self._names.append(name)
        self._of_column.append(period)
        self._ub[len(self._names) - 1] = ub
        return len(self._names) - 1

    def _add_slack(self, row: int, width: float) -> None:
        name = f"range of {self._row_names[row]}"
        self._slack[row] = slack = self._add_column(name, self._of_row[row], abs(width))
        upward = self._sense[row] == ">=" or (self._sense[row] == "==" and width > 0)
        self._entries[row, slack], self._sense[row] = -1.0 if upward else 1.0, "=="

    def _add_outlet(self, row: int, is_open: bool) -> None:
        name, ub = f"excess of {self._row_names[row]}", np.inf if is_open else 0.0
        self._slack[row] = outlet = self._add_column(name, self._of_row[row], ub)
        self._entries[row, outlet] = -1.0 if self._sense[row] == "<=" else 1.0

    def _add_switch(self, column: int) -> None:
        name, period = self._names[column], self._of_column[column]
        self._integer.add(switch := self._add_column(f"switch of {name}", period, 1.0))
        lb, ub = self._lb.get(column, 0.0), self._ub[column]
        self._lb[column], self._ub[column] = min(lb, 0.0), max(ub, 0.0)
        for sense, bound in ((">=", lb), ("<=", ub)):
            row = len(self._sense)
            self._entries[row, column], self._entries[row, switch] = 1.0, -bound
            self._sense.append(sense)
            self._of_row.append(period)
            self._row_names.append(f"{name} {sense} its switched bound")

    def factor(
        self, period: int, probabilities: Any, changes: Sequence[dict[Entry, float]], where: str
    ) -> Factor:
        """Outcomes of one period as a factor; what an outcome does not list is the core's."""
        entries = {entry: k for k, entry in enumerate(dict.fromkeys(e for c in changes for e in c))}
        if len(entries) * len(changes) > MOST_VALUES:
            raise InputError(f"{where}: these outcomes have more than {MOST_VALUES:,} values")
        table = np.tile([core_value(self._core, entry) for entry in entries], (len(changes), 1))
        for values, listed in zip(table, changes):
            values[[entries[entry] for entry in listed]] = list(listed.values())
        parts: dict[str, Any] = {name: {} for name in ("b", "c", "lb", "ub", "A")}
        rows, columns = self._rows[period], self._columns[period]
        for (kind, row, column), values in zip(entries, table.T):
            if kind == "range":
                if self._core.sense[row] == "==" and (values * self._core.ranges[row] < 0).any():
                    raise InputError(f"{where}: the random range of an E row changes its sign")
                parts["ub"][columns[self._slack[row]]] = abs(values)
            elif kind == "b" and row in self._core.unlimited:
                parts["b"][rows[row]] = np.where(np.isinf(values), 0.0, values)
                parts["ub"][columns[self._slack[row]]] = np.where(np.isinf(values), np.inf, 0.0)
            elif kind in ("lb", "ub"):
                parts[kind][columns[column]] = values
            elif row != OBJECTIVE:
                parts[kind][rows[row] if kind == "b" else (rows[row], columns[column])] = values
            elif kind == "A":
                parts["c"][columns[column]] = values
            else:
                parts["offset"] = -values
        return Factor(probabilities, **parts)


def _dense(values: dict[int, float], size: int, default: float) -> Array:
    array = np.full(size, default)
    array[list(values)] = list(values.values())
    return array
