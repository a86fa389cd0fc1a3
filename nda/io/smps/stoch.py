"""The stoch file: independent entries, blocks and scenarios."""

import math
import re
from dataclasses import dataclass, field

from nda.io.smps.cards import Cards, Names
from nda.io.smps.core import OBJECTIVE, UNUSED, WITH_VALUE, Core, right_side
from nda.io.smps.periods import Periods

# A place in the core: ("A", row, column), with the objective as a row; ("b", row, 0);
# ("range", row, 0); ("lb", 0, column) or ("ub", 0, column).
Entry = tuple[str, int, int]
_SECTIONS = "STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS"
_USUAL_SETS = re.compile(r"RHS\w*|RIGHT\w*|B")  # for a right-hand side that the core leaves unnamed
_COMBINE = {"REPLACE": lambda _, new: new, "ADD": float.__add__, "MULTIPLY": float.__mul__}


@dataclass
class Block:
    """Entries that are drawn together in `period` (None: when the first of them is needed)."""

    where: str
    period: int | None
    probabilities: list[float] = field(default_factory=list)
    changes: list[dict[Entry, float]] = field(default_factory=list)


@dataclass
class Scenario:
    """A path that leaves its parent (None for the core) in `period`."""

    where: str
    parent: int | None
    probability: float
    period: int
    changes: dict[Entry, float] = field(default_factory=dict)


@dataclass
class Randomness:
    """All that a stoch file says."""

    blocks: dict[object, Block] = field(default_factory=dict)
    scenarios: list[Scenario] = field(default_factory=list)


def core_value(core: Core, entry: Entry) -> float:
    """What the core has at an entry."""
    kind, row, column = entry
    if kind == "A":
        return core.entries.get((row, column), 0.0)
    if kind in ("b", "range"):
        return (core.rhs if kind == "b" else core.ranges).get(row, 0.0)
    return core.lb.get(column, 0.0) if kind == "lb" else core.ub.get(column, math.inf)


def period_of(periods: Periods, entry: Entry) -> int:
    """The period whose stage holds an entry. The objective's constant goes in the last."""
    kind, row, column = entry
    if kind in ("lb", "ub") or (kind == "A" and row == OBJECTIVE):
        return int(periods.of_column[column])
    return len(periods.names.index) - 1 if row == OBJECTIVE else int(periods.of_row[row])


def read_stoch(cards: Cards, core: Core, periods: Periods) -> Randomness:
    """Parse a stoch file."""
    reader = _Reader(cards, core, periods)
    for section, fields, header in cards.records(_SECTIONS, needs_end=False):
        if header:
            reader.begin(section, [word.upper() for word in fields])
        elif section == "INDEP":
            reader.independent(fields)
        elif section == "BLOCKS" and fields[0].upper() == "BL" and len(fields) == 4:
            reader.block(*fields[1:])
        elif section == "SCENARIOS" and fields[0].upper() == "SC" and reader.opens_scenario(fields):
            reader.scenario(*fields[1:5])  # SCIP allows a bound on its cost after these
        else:
            reader.values(fields)
    if not cards.ended:
        if not _looks_whole(reader.found):
            raise cards.cut_off()
        cards.warn("the file ends without ENDATA; its probabilities sum to 1, but is it whole?")
    return reader.found


def _looks_whole(found: Randomness) -> bool:
    """Whether all probabilities sum to 1, and the last outcome lists as much as the least other."""
    groups = [(block.probabilities, block.changes) for block in found.blocks.values()]
    if scenarios := found.scenarios:
        groups.append(([s.probability for s in scenarios], [s.changes for s in scenarios]))
    return bool(groups) and all(
        abs(sum(chances) - 1) < 1e-6 and len(changes[-1]) >= min(map(len, changes[:-1]), default=1)
        for chances, changes in groups
    )


class _Reader:
    def __init__(self, cards: Cards, core: Core, periods: Periods) -> None:
        self.cards, self.core, self.periods = cards, core, periods
        self.found, self._scenarios = Randomness(), Names()
        self._combine = _COMBINE["REPLACE"]
        self._changes: dict[Entry, float] | None = None

    def begin(self, section: str, words: list[str]) -> None:
        self._changes, self._combine = None, _COMBINE["REPLACE"]
        for word in words if section not in ("STOCH", "NAME") else ():
            if word in _COMBINE:
                self._combine = _COMBINE[word]
            elif word != "DISCRETE" and not word.isdigit():
                raise self.cards.fault(
                    f"the distribution {word[:40]} is outside nda's scope: it takes discrete "
                    "distributions only, not continuous or computed ones"
                )

    def independent(self, fields: list[str]) -> None:
        size = 4 if self._is_bound(fields) else 3
        if len(fields) not in (size + 1, size + 2):
            raise self.cards.fault("expected a column, a row, a value, a period and a probability")
        changes = self._entries(fields[:size])
        period = self._period(fields[size]) if len(fields) > size + 1 else None
        if changes:
            self._realise(tuple(changes), period, fields[-1]).update(changes)

    def block(self, name: str, period: str, probability: str) -> None:
        self._changes = self._realise(name, self._period(period), probability)

    def _realise(self, key: object, period: int | None, probability: str) -> dict[Entry, float]:
        block = self.found.blocks.setdefault(key, Block(self.cards.where, period))
        if block.period != period:
            raise self.cards.fault("this outcome has another period than the ones before it")
        block.probabilities.append(self.cards.number(probability))
        block.changes.append({})
        return block.changes[-1]

    def opens_scenario(self, fields: list[str]) -> bool:
        """Whether a line that starts with SC is no data of a column called SC."""
        is_data = self.core.columns.find(fields[0]) is not None and len(fields) == 5
        return len(fields) in (5, 6) and not (
            is_data and self.core.rows.find(fields[3]) is not None
        )

    def scenario(self, name: str, parent: str, probability: str, period: str) -> None:
        cards = self.cards
        if name in self._scenarios.index:
            raise cards.fault(f"the scenario {name!r} is given twice")
        from_core = parent.strip("'\"").upper() == "ROOT" and parent not in self._scenarios.index
        scenario = Scenario(
            cards.where,
            None if from_core else self._scenarios.get(parent, "earlier scenario", cards),
            cards.number(probability),
            self.periods.names.get(period, "period", cards),
        )
        self._scenarios.add(name, len(self.found.scenarios))
        self.found.scenarios.append(scenario)
        self._changes = scenario.changes

    def values(self, fields: list[str]) -> None:
        if self._changes is None:
            raise self.cards.fault("expected INDEP, or a BL or SC line under BLOCKS or SCENARIOS")
        if len(fields) not in (3, 5) and not (len(fields) == 4 and self._is_bound(fields)):
            raise self.cards.fault("expected a column, and one or two pairs of row and value")
        self._changes.update(self._entries(fields))

    def _is_bound(self, fields: list[str]) -> bool:
        return (
            fields[0].upper() in WITH_VALUE
            and len(fields) > 3
            and self.core.columns.find(fields[2]) is not None
            and (
                self.core.columns.find(fields[0]) is None or self.core.rows.find(fields[1]) is None
            )
        )

    def _entries(self, fields: list[str]) -> dict[Entry, float]:
        """The entries on a line, with their new values."""
        core, cards = self.core, self.cards
        found: list[tuple[Entry, float]] = []
        if len(fields) == 4:
            bounded = core.columns.get(fields[2], "column", cards)
            if bounded in core.semicontinuous or fields[0].upper() == "SC":
                raise cards.fault("a semi-continuous column cannot have random bounds")
            sides = {"LO": ["lb"], "LI": ["lb"], "FX": ["lb", "ub"]}.get(fields[0].upper(), ["ub"])
            found = [((side, 0, bounded), cards.number(fields[3], infinite=True)) for side in sides]
        for name, text in zip(fields[1::2], fields[2::2]) if len(fields) != 4 else ():
            if (row := core.rows.get(name, "row", cards)) != UNUSED:
                entry = self._place(fields[0], row)
                on_side = entry[0] == "b"
                found.append(
                    (entry, right_side(core, cards, row, text) if on_side else cards.number(text))
                )
        return {entry: self._combine(core_value(core, entry), value) for entry, value in found}

    def _place(self, name: str, row: int) -> Entry:
        core = self.core
        is_set = name.upper() in ("RHS", core.sets.get("RHS"), core.sets.get("RANGES"))
        if is_set and name in core.columns.index:
            self.cards.warn(f"{name!r} names a column and a set, and is taken as the column")
        if (
            column := core.columns.index.get(name) if is_set else core.columns.find(name)
        ) is not None:
            if row >= 0 and self.periods.of_column[column] > self.periods.of_row[row]:
                raise self.cards.fault(
                    f"the column {name!r} belongs to a later period than the row"
                )
            return "A", row, column
        if name.upper() == core.sets.get("RANGES") and name.upper() != core.sets.get("RHS"):
            if row not in core.ranges:
                raise self.cards.fault("a row needs a range in the core to have a random one")
            return "range", row, 0
        if not is_set and (core.sets.get("RHS") or not _USUAL_SETS.fullmatch(name.upper())):
            raise self.cards.fault(f"{name[:40]!r} is neither a column nor the right-hand side")
        return "b", row, 0

    def _period(self, name: str) -> int | None:
        if (period := self.periods.names.find(name)) is None:
            self.cards.warn(f"the time file has no period {name[:40]!r}; the entries' own is used")
        return period
