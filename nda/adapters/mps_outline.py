"""What HiGHS would misread or pass over in an MPS file. It is settled as in the core of SMPS files."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

from nda.errors import InputError, warn

_WITH_WORDS = "NAME", "OBJSENSE", "OBJSEN", "OBJNAME"
_SECTIONS = *_WITH_WORDS, "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"
_QUADRATIC = "QUADOBJ", "QMATRIX"  # which may be empty, so the model itself is asked
_WITHOUT_VALUE = "FR", "MI", "PL", "BV"
_LABELLED = re.compile(r"\n(RHS|RANGES|BOUNDS)[ \t]+[A-Za-z]\S*[ \t]*(?=\n[ \t*])")
PULP_MAXIMUM = re.compile(r"\s*\*SENSE:\s*Max", re.IGNORECASE)  # its only sign of the sense


def settled(path: Path, text: str) -> tuple[str, bool]:
    """The text as HiGHS should read it, and whether the file maximises."""
    # Some writers repeat a set's name in its section's heading, which HiGHS takes for data.
    outline = _Outline(path)
    for section, number, fields in _entries(path, text := _LABELLED.sub(r"\n\1", text)):
        outline.take(section, number, fields)
    sense = outline.sense("MAX" if PULP_MAXIMUM.match(text) else "MIN")
    if outline.changed:
        lines = enumerate(io.StringIO(text), 1)
        text = "".join(outline.changed.get(number, line) for number, line in lines)
    return text, sense.startswith("MAX")


class _Outline:
    """The names of a file, and the lines that must be `changed`, by number."""

    def __init__(self, path: Path) -> None:
        self._path, self.changed = path, dict[int, str]()
        self._words, self._sets = dict[str, str](), dict[str, str]()
        self._rows, self._columns, self._with_lower = set[str](), set[str](), set[str]()
        self._free, self._said = list[str](), set[str]()
        self._negative: dict[str, tuple[int, list[str]]] = {}  # upper bounds, by column
        self._has_spaces = False  # in names, which only the fixed layout allows

    def take(self, section: str, number: int, fields: list[str]) -> None:
        if section == "COLUMNS":
            self._columns.add(fields[0])
            self._has_spaces |= len(fields) % 2 == 0
        elif section == "ROWS":
            if (name := " ".join(fields[1:])) in self._rows:
                raise InputError(f"{self._path}, line {number}: the row {name!r} is given twice")
            self._rows.add(name)
            self._free += [name] * (fields[0].upper() == "N")
            self._has_spaces |= len(fields) > 2
        elif section in _WITH_WORDS:
            self._words[section] = " ".join(fields)
        elif section == "BOUNDS" and not self._has_spaces:
            self._take_bound(number, fields)
        elif section in ("RHS", "RANGES") and not self._has_spaces:
            self._is_in_first_set(section, number, fields[0] if len(fields) % 2 else "")

    def _warn(self, number: int, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            warn(f"{self._path}, line {number}: {cause}.")

    def _is_in_first_set(self, section: str, number: int, name: str) -> bool:
        if (first := self._sets.setdefault(section, name.upper())) != name.upper():
            self._warn(number, f"only the first {section} set, {first!r}, is used")
            self.changed[number] = "*\n"
        return first == name.upper()

    def _take_bound(self, number: int, fields: list[str]) -> None:
        kind, is_last_a_name = fields[0].upper(), len(fields) == 2 or fields[-1] in self._columns
        at = len(fields) - (
            1 if kind in _WITHOUT_VALUE and len(fields) < 4 and is_last_a_name else 2
        )
        if at not in (1, 2) or not self._is_in_first_set("BOUNDS", number, fields[1] * (at == 2)):
            return
        if fields[at] not in self._columns:
            alike = [name for name in self._columns if name.upper() == fields[at].upper()]
            if len(alike) != 1:
                raise InputError(f"{self._path}, line {number}: there is no column {fields[at]!r}")
            fields[at] = alike[0]
            self.changed[number] = f" {' '.join(fields)}\n"
        if kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            self._with_lower.add(fields[at])
        elif (
            kind in ("UP", "UI") and _is_negative(fields[-1]) and fields[at] not in self._with_lower
        ):
            self._negative[fields[at]] = number, fields

    def sense(self, usual: str) -> str:
        """Check the objective's row, and return the file's sense."""
        for column, (number, fields) in self._negative.items():
            if column not in self._with_lower:
                self._warn(
                    number, "a negative upper bound without a lower one makes the lower one -inf"
                )
                self.changed[number] = f" MI {' '.join(fields[1:-1])}\n {' '.join(fields)}\n"
        path, words, free = self._path, self._words, self._free
        if "OBJNAME" in words and [words["OBJNAME"]] != free[:1]:
            raise InputError(
                f"{path}: OBJNAME chooses the row {words['OBJNAME']!r}, but only the first N row can be "
                "the objective; move it to the top of ROWS"
            )
        sense = words.get("OBJSENSE", words.get("OBJSEN", usual)).upper()
        if not sense.startswith(("MIN", "MAX")):
            raise InputError(f"{path}: OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
        if free[1:]:
            warn(
                f"{path}: the objective is {free[0]!r}; further N rows, such as {free[1]!r}, are left out."
            )
        return sense


def _is_negative(text: str) -> bool:
    return text.startswith("-") and bool(re.match(r"-[0.]*[1-9]", text))


def _entries(path: Path, text: str) -> Iterator[tuple[str, int, list[str]]]:
    """The section, number and fields of each line of data. A section that is not known is refused."""
    section, is_head = "", True
    for number, line in enumerate(io.StringIO(text), 1):
        if not (fields := line.split()) or line[0] == "*":
            continue
        if line[0] == " " and section != "ENDATA":
            yield section, number, fields
            continue
        word = fields[0].upper()
        if section == "ENDATA" and word in (*_SECTIONS[:-1], *_QUADRATIC, "QSECTION"):
            raise InputError(f"{path}, line {number}: the model goes on after ENDATA, with {word}")
        is_heading = not line[0].isspace() and (
            len(fields) == 1 or (is_head and word in _WITH_WORDS)
        )
        if is_heading and word in (*_SECTIONS, *_QUADRATIC):
            section, fields, is_head = word, fields[1:], is_head and word != "COLUMNS"
        elif is_heading and section not in ("", "ENDATA", *_WITH_WORDS):
            raise InputError(
                f"{path}, line {number}: the section {word[:40]} is not supported; the sections of "
                "a linear model are ROWS, COLUMNS, RHS, RANGES and BOUNDS"
            )
        if fields:
            yield section, number, fields
