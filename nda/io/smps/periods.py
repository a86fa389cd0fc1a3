"""The time file: which period each row and column belongs to."""

from dataclasses import dataclass

import numpy as np

from nda.io.smps.cards import Cards, Names
from nda.io.smps.core import Core
from nda.solvers.protocol import Array


@dataclass
class Periods:
    """The periods' names, and the period of each row and column."""

    names: Names
    of_row: Array
    of_column: Array


def read_periods(cards: Cards, core: Core) -> Periods:
    """Parse a time file, implicit or explicit."""
    periods = Periods(Names(), np.full(len(core.sense), -1), np.full(len(core.columns.index), -1))
    last_row = last_column = -1
    for section, fields, header in cards.records(("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")):
        if header:
            continue
        if section == "PERIODS" and len(fields) in (1, 3):
            if fields[-1] in periods.names.index:
                raise cards.fault(f"the period {fields[-1]!r} is given twice")
            periods.names.add(fields[-1], period := len(periods.names.index))
            if len(fields) == 3:
                column = core.columns.get(fields[0], "column", cards)
                if (row := core.rows.get(fields[1], "row", cards)) < 0:
                    row = core.place[fields[1].strip("'").upper()] if period else 0
                    row = row if row >= last_row else len(core.sense)  # a period without rows
                if column <= last_column or row < last_row:
                    raise cards.fault("the core is not in the order of the periods")
                # What comes before the first period's own row or column belongs to it too.
                periods.of_row[row * bool(period) :] = period
                periods.of_column[column * bool(period) :] = period
                last_row = row * bool(period) if row < len(core.sense) else last_row
                last_column = column
        elif section in ("ROWS", "COLUMNS") and len(fields) == 2:
            period = periods.names.get(fields[1], "period", cards)
            if section == "COLUMNS":
                periods.of_column[core.columns.get(fields[0], "column", cards)] = period
            elif (row := core.rows.get(fields[0], "row", cards)) >= 0:
                periods.of_row[row] = period
        else:
            raise cards.fault("expected a column, a row and a period; or a name and its period")
    for kind, found, names in (
        ("column", periods.of_column, list(core.columns.index)),
        ("row", periods.of_row, core.row_names),
    ):
        if (found < 0).any():
            raise cards.fault(f"the {kind} {names[found.argmin()]!r} has no period")
    for row, column in core.entries:
        if (
            row >= 0
            and periods.of_column[column] > periods.of_row[row]
            and core.entries[row, column]
        ):
            periods.of_row[row] = periods.of_column[column]
            cards.warn(
                f"rows that use a later period's columns, as {core.row_names[row]!r}, move there"
            )
    return periods
