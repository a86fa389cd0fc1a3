"""Reading a case's settings, from case.toml or from a sheet."""

import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nda import InputError
from nda._support.text import read_text
from nda.errors import nearest
from nda.io.tables import Fault, as_name, heading
from nda.io.workbooks import MOST_TABLE_BYTES, Row
from nda.models.gtcep.inputs import schema

_REQUIRED = [name for name in schema.SETTINGS if name != "name"]


class Settings:
    """The fields of a `Case` that are settings, the line of each, and the faults among them.

    A required setting that is not given is NaN or "", so that the rest can still be checked.
    """

    def __init__(self, file: str) -> None:
        self.file = file
        self.values: dict[str, Any] = {n: "" if n in schema.NAMES else math.nan for n in _REQUIRED}
        self.lines: dict[str, int] = {}
        self.faults: list[Fault] = []
        self.encoding: str | None = None
        self.format: str | None = None

    @classmethod
    def from_sheet(cls, file: str, rows: Sequence[Row]) -> "Settings":
        """From rows of a name and a value."""
        settings, given = cls(file), {}
        for line, cells in rows:
            key, value = ([cell for cell in cells if cell != ""] + ["", ""])[:2]
            if value != "" and heading(value) != "value":
                given[heading(key)] = line, _from_cell(heading(key), value)
        settings._take(given)
        return settings

    @classmethod
    def from_toml(cls, path: Path) -> "Settings":
        """From a file."""
        settings, given = cls(str(path)), {}
        try:
            text = read_text(path, MOST_TABLE_BYTES)
            document = tomllib.loads(text)
        except InputError as error:
            settings.faults.append(whole_file_fault(path, error))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            settings.faults.append(_syntax_fault(path, text, error))
        else:
            for key, value in document.items():
                found = re.search(rf"(?m)^[ \t\[\"']*{re.escape(key)}", text)
                given[heading(key)] = text.count("\n", 0, found.start() if found else 0) + 1, value
            settings._take(given)
        return settings

    def _take(self, given: dict[str, tuple[int, Any]]) -> None:
        known = schema.SETTINGS + schema.OPTIONAL_SETTINGS
        for key, (line, value) in given.items():
            self.lines[key], problem = line, ""
            if key == "format":
                self.format = as_name(value)
                newer = (
                    f"this nda reads formats 1 to {schema.FORMAT}, not {value!r}; use a newer nda"
                )
                problem = "" if self.format in map(str, range(1, schema.FORMAT + 1)) else newer
            elif key == "encoding":
                self.encoding = str(value)
            elif key in known:
                self.values[key] = as_name(value) if key in schema.NAMES else value
            else:
                problem = f"unknown setting{nearest(key, known)}"
            if problem:
                self.faults.append(Fault(self.file, line, key, problem))
        missing = [name for name in _REQUIRED if name not in given]
        self.faults += [Fault(self.file, 1, name, "this setting is missing") for name in missing]


def whole_file_fault(path: Path, error: InputError) -> Fault:
    """An error in opening or decoding a file, as a fault."""
    return Fault(str(path), None, None, str(error).removeprefix(str(path)).lstrip(":, "))


def _syntax_fault(path: Path, text: str, error: Exception) -> Fault:
    place = re.search(r"(.*) \(at line (\d+), column (\d+)\)", str(error))
    cause, line, column = place.groups() if place else (str(error), text.count("\n") + 1, "1")
    hint = "text needs quotes, and numbers a decimal point"
    return Fault(str(path), int(line), column, f"{cause}; {hint}")


def _from_cell(key: str, value: Any) -> Any:
    try:
        return value if key in schema.NAMES else float(value)
    except (TypeError, ValueError):
        return value
