"""The core file: an MPS program."""

import math
from dataclasses import dataclass, field

from nda.adapters.mps_outline import PULP_MAXIMUM
from nda.io.smps.cards import Cards, Names

OBJECTIVE, UNUSED = -1, -2  # positions of the first N row, and of later ones
_SECTIONS = "NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"
_SENSES = {"L": "<=", "E": "==", "G": ">="}
_DIRECTIONS = "MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"
WITH_VALUE = "UP", "LO", "FX", "LI", "UI", "SC"
_WITHOUT_VALUE = "FR", "MI", "PL", "BV"


@dataclass
class Core:
    """A program as the file gives it. `entries` has the objective as row OBJECTIVE.

    `place` has, for each N row, the number of ordinary rows before it. `unlimited` has the rows
    whose right-hand side is infinite, in the core or in some outcome.
    """

    rows: Names = field(default_factory=Names)
    columns: Names = field(default_factory=Names)
    row_names: list[str] = field(default_factory=list)
    sense: list[str] = field(default_factory=list)
    place: dict[str, int] = field(default_factory=dict)
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lb: dict[int, float] = field(default_factory=dict)
    ub: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    semicontinuous: set[int] = field(default_factory=set)
    unlimited: set[int] = field(default_factory=set)
    sets: dict[str, str] = field(default_factory=dict)
    maximize: bool = False


def read_core(cards: Cards) -> Core:
    """Parse an MPS file."""
    core, integer, objective = Core(maximize=bool(PULP_MAXIMUM.match(cards.text))), False, None
    for section, fields, header in cards.records(_SECTIONS):
        if section.startswith("OBJSENS") and fields:
            if fields[0].upper() not in _DIRECTIONS:
                raise cards.fault(f"OBJSENSE must be MIN or MAX, not {fields[0][:40]!r}")
            core.maximize = fields[0].upper().startswith("MAX")
        elif section == "OBJNAME" and fields:
            objective = fields[0]
        elif header:
            continue
        elif section == "ROWS":
            objective = _add_row(core, cards, fields, objective)
        elif section == "COLUMNS":
            if len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER":
                if (marker := fields[2].strip("'\"").upper()) not in ("INTORG", "INTEND"):
                    raise cards.fault(f"the marker {fields[2][:40]} is outside nda's scope")
                integer = marker == "INTORG"
            else:
                _add_entries(core, cards, fields, integer)
        elif section in ("RHS", "RANGES"):
            _add_right_sides(core, cards, section, fields)
        elif section == "BOUNDS":
            _add_bound(core, cards, fields)
        else:
            raise cards.fault("expected the section ROWS")
    if not core.columns.index:
        raise cards.fault("the core has no columns")
    if objective is not None and core.rows.find(objective) != OBJECTIVE:
        raise cards.fault(f"OBJNAME names {objective!r}, which is no N row")
    for name, column in core.columns.index.items():
        lb, ub = core.lb.get(column, 0.0), core.ub.get(column, math.inf)
        if lb > ub or lb == math.inf or ub == -math.inf:
            raise cards.fault(f"the bounds {lb} and {ub} of column {name!r} leave no value")
        if column in core.semicontinuous and not math.isfinite(ub - lb):
            raise cards.fault(f"the semi-continuous column {name!r} needs finite bounds")
    if unbounded := core.integer - core.lb.keys() - core.ub.keys():
        core.ub |= dict.fromkeys(unbounded, 1.0)
        cards.warn(
            f"integer columns without bounds, as {list(core.columns.index)[min(unbounded)]!r}, are "
            "taken as binary, as HiGHS and SCIP take them; a bound BV or PL settles it"
        )
    return core


def right_side(core: Core, cards: Cards, row: int, text: str) -> float:
    """A right-hand side, which may be infinite if that lifts the row."""
    value = cards.number(text, infinite=row >= 0)
    if math.isinf(value):
        if core.sense[row] != ("<=" if value > 0 else ">="):
            raise cards.fault(f"the row {core.row_names[row]!r} cannot hold with {text[:40]}")
        core.unlimited.add(row)
    return value


def _add_row(core: Core, cards: Cards, fields: list[str], objective: str | None) -> str | None:
    if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", *_SENSES):
        raise cards.fault("expected a row's type (N, L, E or G) and its name")
    if (name := fields[1]) in core.rows.index:
        raise cards.fault(f"the row {name!r} is given twice")
    if kind != "N":
        core.rows.add(name, len(core.sense))
        core.row_names.append(name)
        core.sense.append(_SENSES[kind])
        return objective
    core.place[name.upper()] = len(core.sense)
    if (
        chosen := (objective or name).upper() == name.upper()
        and OBJECTIVE not in core.rows.index.values()
    ):
        objective = name
    else:
        cards.warn("N rows other than the objective constrain nothing and are left out")
    core.rows.add(name, OBJECTIVE if chosen else UNUSED)
    return objective


def _add_entries(core: Core, cards: Cards, fields: list[str], integer: bool) -> None:
    if len(fields) not in (3, 5):
        raise cards.fault("expected a column, and one or two pairs of row and value")
    if (column := core.columns.index.get(fields[0])) is None:
        core.columns.add(fields[0], column := len(core.columns.index))
    if integer:
        core.integer.add(column)
    for name, text in zip(fields[1::2], fields[2::2]):
        row, value = core.rows.get(name, "row", cards), cards.number(text)
        if (row, column) in core.entries:
            raise cards.fault(f"column {fields[0]!r} has two entries in row {name!r}")
        if row != UNUSED:
            core.entries[row, column] = value


def _in_first_set(core: Core, cards: Cards, section: str, name: str) -> bool:
    first = core.sets.setdefault(section, name.upper())
    if first != name.upper():
        cards.warn(f"only the first {section} set, {first!r}, is used")
    return first == name.upper()


def _add_right_sides(core: Core, cards: Cards, section: str, fields: list[str]) -> None:
    if not 2 <= len(fields) <= 5:
        raise cards.fault("expected a set's name, and one or two pairs of row and value")
    named = len(fields) % 2
    rows = [core.rows.get(name, "row", cards) for name in fields[named::2]]
    if _in_first_set(core, cards, section, fields[0] if named else ""):
        for row, text in zip(rows, fields[named + 1 :: 2]):
            if section == "RANGES":
                if row < 0:
                    raise cards.fault("an N row cannot have a range")
                core.ranges[row] = cards.number(text, infinite=True)
            elif row != UNUSED:
                core.rhs[row] = right_side(core, cards, row, text)


def _add_bound(core: Core, cards: Cards, fields: list[str]) -> None:
    kind, rest = fields[0].upper(), fields[1:]
    if kind not in WITH_VALUE + _WITHOUT_VALUE:
        raise cards.fault(f"{fields[0][:40]!r} is no bound type")
    value = math.nan
    unnamed_with_value = len(rest) == 2 and core.columns.find(rest[1]) is None
    if rest and (kind in WITH_VALUE or len(rest) == 3 or unnamed_with_value):
        value = cards.number(rest.pop(), infinite=True)
    if len(rest) not in (1, 2):
        raise cards.fault("expected a bound's type, set, column and value")
    column = core.columns.get(rest[-1], "column", cards)
    if not _in_first_set(core, cards, "BOUNDS", rest[0] if len(rest) == 2 else ""):
        return
    if kind in ("UP", "UI") and value < 0 and column not in core.lb:
        cards.warn("a negative upper bound without a lower one makes the lower one -inf")
        core.lb[column] = -math.inf
    lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
    upper = {"UP": value, "UI": value, "FX": value, "SC": value, "BV": 1.0}
    upper |= {"FR": math.inf, "PL": math.inf}
    for bounds, settings in ((core.lb, lower), (core.ub, upper)):
        if kind in settings:
            bounds[column] = settings[kind]
    if kind in ("LI", "UI", "BV"):
        core.integer.add(column)
    if kind == "SC":
        core.semicontinuous.add(column)
