"""Lines of an MPS-like file as fields, in free or fixed layout."""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TypeVar

from nda._support.text import read_text
from nda.errors import InputError, warn
from nda.io.limits import MOST_BYTES

T = TypeVar("T")
_FIXED = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d+))")
_SPELLINGS = {
    "PERIOD": "PERIODS",
    "STOC": "STOCH",
    "INDEPENDENT": "INDEP",
    "BLOCK": "BLOCKS",
    "SCENARIO": "SCENARIOS",
    "SCEN": "SCENARIOS",
}
_HEADER_WORDS = {
    "LP",
    "IP",
    "MIP",
    "IMPLICIT",
    "EXPLICIT",
    "DISCRETE",
    "REPLACE",
    "ADD",
    "MULTIPLY",
}
_LP_FORMAT = re.compile(r"\\.*|(MIN|MAX)(IMI[SZ]E|IMUM)?:?")
_OUT_OF_SCOPE = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "PLINQUAD"), "quadratic terms"),
    **dict.fromkeys(("CHANCE", "ICC"), "chance constraints"),
    "SIMPLE": "simple-recourse penalties",
    "ROBUST": "robust penalties",
    "DISTRIB": "named distributions",
    "NODES": "network or node sections",
    "ARCS": "network sections",
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "CSECTION": "conic constraints",
}


class Cards:
    """Goes through a file. `line` is where it stands, for messages."""

    def __init__(self, path: Path, text: str, layout: str) -> None:
        self.path, self.text, self._layout = path, text, layout
        self.line, self.ended = 0, False
        self.warnings: dict[str, str] = {}

    @property
    def where(self) -> str:
        """The file and line."""
        return f"{self.path}, line {max(self.line, 1)}"

    def fault(self, cause: str) -> InputError:
        """An error at the present line."""
        return InputError(f"{self.where}: {cause}")

    def warn(self, cause: str) -> None:
        """Note a warning, at the first line that has it."""
        self.warnings.setdefault(cause, self.where)

    def records(
        self, sections: Collection[str], *, needs_end: bool = True
    ) -> Iterator[tuple[str, list[str], bool]]:
        """Each line's section and fields, and whether it is the section's header; up to ENDATA."""
        section = ""
        for match in re.finditer(r".*\n?", self.text):
            line = match[0]
            self.line += bool(line)
            fields = line.split()
            if not fields or (
                fields[0][0] == "*" and (line[0] == "*" or fields[0].strip("*") == "")
            ):
                continue
            word = fields[0].upper()
            worded = len(fields) <= 3 and all(f.upper() in _HEADER_WORDS for f in fields[1:])
            if not line[0].isspace() or worded or not section:
                if worded or not section:
                    word = _SPELLINGS.get(word, word)
                if word in ("ENDATA", "ENDDATA"):
                    self.ended = True
                    return
                if not section and _LP_FORMAT.fullmatch(word):
                    raise self.fault(
                        "this file is in LP format, which does not fix the order of columns that "
                        "a time file relies on; have your solver write it as MPS"
                    )
                if word in _OUT_OF_SCOPE and len(fields) <= 2:
                    raise self.fault(f"{_OUT_OF_SCOPE[word]} ({word}) are outside nda's scope")
                # In free layout a line of data need not be indented, and its set may be called RHS.
                if word in sections and not (word == section and word in ("RHS", "RANGES")):
                    section = word
                    yield section, fields[1:], True
                    continue
                if not section or (len(fields) == 1 and not section.startswith(("OBJ", "PERIODS"))):
                    raise self.fault(
                        f"expected one of {', '.join(sections)}, not {fields[0][:40]!r}"
                    )
            if self._layout == "fixed":
                fields = [text for a, b in _FIXED if (text := line[a:b].strip())]
            elif self._layout == "tabs" and "\t" in line.strip():
                fields = [text for field in line.split("\t") if (text := field.strip())]
            if "$" in line:
                fields = fields[
                    : next((k for k, f in enumerate(fields) if k > 1 and f == "$"), None)
                ]
            if fields:
                yield section, fields, False
        if needs_end:
            raise self.cut_off()

    def cut_off(self) -> InputError:
        """The error for a file without its last line."""
        return self.fault("the file ends without ENDATA, so it is probably cut off")

    def number(self, text: str, *, infinite: bool = False) -> float:
        """A field as a number, Fortran's exponents included."""
        try:
            value = float(text.replace("_", "?"))
        except ValueError:
            if (match := _FORTRAN.fullmatch(text)) is None:
                raise self.fault(f"expected a number, not {text[:40]!r}") from None
            value = float(f"{match[1]}e{match[2] or match[3]}")
        if infinite and abs(value) >= 1e20:
            return value * float("inf")
        if not abs(value) < 1e15:
            raise self.fault(f"{text[:40]!r} is not a finite number below 1e15")
        return value


class Names:
    """Positions by name. A name that is not found as written is looked up in any letter case."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def add(self, name: str, position: int) -> None:
        """Register a name."""
        self.index[name] = position
        self._folded[name.upper()] = None if name.upper() in self._folded else position

    def find(self, name: str) -> int | None:
        """A name's position, or None."""
        position = self.index.get(name)
        return self._folded.get(name.strip("'").upper()) if position is None else position

    def get(self, name: str, kind: str, cards: Cards) -> int:
        """A name's position; it must exist."""
        if (position := self.find(name)) is None:
            raise cards.fault(f"there is no {kind} {name[:40]!r}")
        return position


def parse(path: Path, read: Callable[[Cards], T]) -> T:
    """Read a file in free layout or, failing that, by tabs or fixed columns, where names may have spaces."""
    text, failures = read_text(path, MOST_BYTES), list[tuple[int, bool, InputError]]()
    for layout in ("free", "tabs", "fixed"):
        if (layout == "tabs" and "\t" not in text) or (
            layout == "fixed" and not _fits_columns(text)
        ):
            continue
        cards = Cards(path, text, layout)
        try:
            parsed = read(cards)
        except InputError as error:
            failures.append((cards.line, layout == "free", error))
            continue
        for cause, where in cards.warnings.items():
            warn(f"{where}: {cause}.")
        return parsed
    raise max(failures, key=lambda failure: failure[:2])[2]


def _fits_columns(text: str) -> bool:
    """Whether the gaps between fixed fields are blank, so that no field would be cut."""
    return not any(
        (line[3:4] + line[12:14] + line[22:24] + line[36:39] + line[47:49] + line[61:72]).strip()
        for line in (match[0] for match in re.finditer(r"(?m)^ .*", text))
        if not line.lstrip().startswith("*")
    )
