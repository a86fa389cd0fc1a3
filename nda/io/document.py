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


class Value:
    """A value and the keys that lead to it. Each accessor checks the type that it needs."""

    def __init__(self, raw: Any, source: tuple[Path, str], keys: tuple[str | int, ...]) -> None:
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
            return cls(json.loads(text, parse_int=float), (path, text), ())
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}: the JSON is damaged or cut off ({error.msg})"
            ) from None

    @property
    def where(self) -> str:
        """The file, the line and the keys. Finding the line takes a pass over the text."""
        (path, text), decode = self._source, json.JSONDecoder(parse_int=float).raw_decode

        def skip(position: int) -> int:
            return _GAP.match(text, position).end()  # type: ignore[union-attr]

        position = skip(0)
        for key in self._keys:
            position, index = skip(position + 1), 0
            while True:
                found: Any = index
                if isinstance(key, str):
                    found, position = decode(text, position)
                position = skip(position)
                if found == key or text[position] in "]}":
                    break
                position, index = skip(decode(text, position)[1]), index + 1
                if text[position] in "]}":
                    break
            if found != key:
                break
        keys = f" ({'/'.join(map(str, self._keys))})" if self._keys else ""
        return f"{path}, line {text.count(chr(10), 0, position) + 1}{keys}"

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
