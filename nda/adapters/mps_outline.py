"""What HiGHS would misread or pass over in an MPS file, without a word."""

import re
from collections.abc import Iterator
from pathlib import Path

from nda.errors import InputError, warn

_WITH_WORDS = "NAME", "OBJSENSE", "OBJSEN", "OBJNAME"
_SECTIONS = *_WITH_WORDS, "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"
_QUADRATIC = "QUADOBJ", "QMATRIX"  # which may be empty, so the model itself is asked
_WITHOUT_VALUE = "FR", "MI", "PL"
_LABELLED = re.compile(r"\n(RHS|RANGES|BOUNDS)[ \t]+[A-Za-z]\S*[ \t]*(?=\n[ \t*])")


def without_labels(text: str) -> str:
    """Some writers repeat a set's name in its section's heading, which HiGHS takes for data."""
    return _LABELLED.sub(r"\n\1", text)


def check_outline(path: Path, text: str) -> bool:
    """Check the sections, the rows and the names of sets; return whether the file maximises."""
    words, rows, free = dict[str, str](), set[str](), list[str]()
    sets: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}
    for section, number, fields in _entries(path, text):
        if section == "ROWS":
            if (name := " ".join(fields[1:])) in rows:
                raise InputError(f"{path}, line {number}: the row {name!r} is given twice")
            rows.add(name)
            free += [name] * (fields[0].upper() == "N")
        elif section in _WITH_WORDS:
            words[section] = " ".join(fields)
        elif section == "BOUNDS":
            if len(fields) == (3 if fields[0].upper() in _WITHOUT_VALUE else 4):
                sets[section].add(fields[1])
        elif section in sets and len(fields) % 2:
            sets[section].add(fields[0])
    if "OBJNAME" in words and [words["OBJNAME"]] != free[:1]:
        raise InputError(
            f"{path}: OBJNAME chooses the row {words['OBJNAME']!r}, but only the first N row can be "
            "the objective; move it to the top of ROWS"
        )
    sense = words.get("OBJSENSE", words.get("OBJSEN", "MIN")).upper()
    if not sense.startswith(("MIN", "MAX")):
        raise InputError(f"{path}: OBJSENSE must be MIN or MAX, not {sense[:40]!r}")
    if free[1:]:
        warn(
            f"{path}: the objective is {free[0]!r}; further N rows, such as {free[1]!r}, are left out."
        )
    for section, names in sets.items():
        if len(names) > 1:
            first, second = sorted(names)[:2]
            warn(
                f"{path}: all sets in {section} are applied, such as {first!r} and {second!r}; "
                "some solvers take only one."
            )
    return sense.startswith("MAX")


def _entries(path: Path, text: str) -> Iterator[tuple[str, int, list[str]]]:
    """The section, number and fields of each line of data. A section that is not known is refused."""
    section, is_head = "", True
    for number, match in enumerate(re.finditer(".*\n?", text), 1):
        if not (fields := (line := match[0]).split()) or line.startswith("*"):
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
