"""JSON values that know where in their file they stand."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nda._support.text import read_text
from nda.errors import InputError
from nda.io.limits import MOST_BYTES, MOST_NESTING

_GAP = re.compile(r"[\s,:]*")
_MISSING: Any = object()


class _Source:
    """A file's text. Each object or list is gone through once, when a place in it is first asked for."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._text = path, text
        self._members: dict[int, dict[str | int, tuple[int, int]]] = {}

    def line_of(self, keys: tuple[str | int, ...]) -> int:
        position = self._skip(0)
        line = 1 + self._text.count("\n", 0, position)
        for key in keys:
            if position not in self._members:
                self._members[position] = dict(self._places(position, line))
            position, line = self._members[position].get(key, (position, line))
        return line

    def _skip(self, position: int) -> int:
        return _GAP.match(self._text, position).end()  # type: ignore[union-attr]

    def _places(self, start: int, line: int) -> Iterator[tuple[str | int, tuple[int, int]]]:
        """The key, position and line of each member."""
        text, decode = self._text, json.JSONDecoder(parse_int=float).raw_decode
        position, counted, index = self._skip(start + 1), start, 0
        while text[start] in "[{" and text[position] not in "]}":
            key: Any = index
            if text[start] == "{":
                key, position = decode(text, position)
            position = self._skip(position)
            line, counted = line + text.count("\n", counted, position), position
            yield key, (position, line)
            position, index = self._skip(decode(text, position)[1]), index + 1


class Value:
    """A value and the keys that lead to it. Each accessor checks the type that it needs."""

    def __init__(self, raw: Any, source: _Source, keys: tuple[str | int, ...]) -> None:
        self.raw, self._source, self._keys = raw, source, keys

    @classmethod
    def load(cls, path: Path) -> "Value":
        """A whole file."""
        text = read_text(path, MOST_BYTES)
        bare = np.frombuffer(re.sub(r'"(?:[^"\\\n]++|\\.)*+"?', "", text).encode(), np.uint8)
        marks = bare[np.isin(bare, list(b"[]{}\n"))]
        depth = np.cumsum(
            np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}")),
            dtype=np.int32,
        )
        if depth.max(initial=0) > MOST_NESTING:
            line = 1 + (marks[: (depth > MOST_NESTING).argmax()] == ord("\n")).sum()
            raise InputError(
                f"{path}, line {line}: JSON nested deeper than the limit of {MOST_NESTING}"
            )
        try:
            return cls(json.loads(text, parse_int=float), _Source(path, text), ())
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}: the JSON is damaged or cut off ({error.msg})"
            ) from None

    @property
    def where(self) -> str:
        """The file, the line and the keys."""
        keys = f" ({'/'.join(map(str, self._keys))})" if self._keys else ""
        return f"{self._source.path}, line {self._source.line_of(self._keys)}{keys}"

    def fault(self, cause: str) -> InputError:
        """An error at this value."""
        return InputError(f"{self.where}: {cause}")

    def _typed(self, kind: type, name: str) -> Any:
        if not isinstance(self.raw, kind):
            raise self.fault(f"expected {name}")
        return self.raw

    def get(self, key: str, default: Any = _MISSING) -> "Value":
        """A member of an object."""
        if key not in self._typed(dict, "an object"):
            if default is _MISSING:
                raise self.fault(f"{key!r} is missing")
            return Value(default, self._source, self._keys)
        return Value(self.raw[key], self._source, (*self._keys, key))

    def items(self) -> Iterator[tuple[str, "Value"]]:
        """An object's members."""
        return ((key, self.get(key)) for key in self._typed(dict, "an object"))

    def __iter__(self) -> Iterator["Value"]:
        items = enumerate(self._typed(list, "a list"))
        return (Value(item, self._source, (*self._keys, k)) for k, item in items)

    def text(self) -> str:
        """A string."""
        return self._typed(str, "a string")

    def number(self, *, infinite: bool = False) -> float:
        """A number that solvers can take."""
        value = self._typed(float, "a number")
        if infinite and abs(value) >= 1e20:
            return value * np.inf
        if not abs(value) < 1e15:
            raise self.fault(f"{value} is not a finite number below 1e15")
        return value
