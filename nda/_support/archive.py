"""The container of checkpoints and saved results: a ZIP archive of JSON and arrays, without pickle.

docs/formats.md describes it.
"""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from nda._support.names import LazyNames

MOST_JSON_BYTES = 256 << 20  # parsed, it takes some thirty times its size
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
# What reading a damaged archive, or using its contents, can raise.
DAMAGE = (
    OSError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
    ArithmeticError,
)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    with zipfile.ZipFile(path) as archive:
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise ValueError("it is compressed")
        if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
            raise ValueError("its members are larger than the file")
        yield archive


def read_header(path: Path) -> dict[str, Any]:
    """What a file says that it holds."""
    with _opened(path) as archive:
        return json.loads(archive.read("header.json"))


def read_archive(path: Path, check: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
    """The state in a file, whose header `check` sees first."""
    check(read_header(path))
    with _opened(path) as archive:
        if archive.getinfo("state.json").file_size > MOST_JSON_BYTES:
            raise ValueError(f"its state.json is above the limit of {MOST_JSON_BYTES >> 20} MB")
        text, arrays = archive.read("state.json"), archive.read("arrays.bin")
    if not isinstance(state := _unpacked(json.loads(text), io.BytesIO(arrays)), dict):
        raise ValueError("its state is no table of fields")
    return state


def write_archive(path: Path, header: dict[str, Any], state: dict[str, Any]) -> None:
    """Replace a file in one step, so that a failure leaves the old one."""
    arrays = io.BytesIO()
    text = json.dumps(_packed(state, arrays), allow_nan=False)
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                archive.writestr("state.json", text)
                archive.writestr("arrays.bin", arrays.getvalue())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def _packed(value: Any, arrays: io.BytesIO) -> Any:
    if isinstance(value, dict):
        return {key: _packed(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple | LazyNames):
        return [_packed(item, arrays) for item in value]
    if isinstance(value, np.ndarray):
        kind, offset = _TYPES[value.dtype.kind], arrays.tell()
        arrays.write(value.astype(kind).tobytes())
        return {"$array": kind, "shape": value.shape, "offset": offset}
    if isinstance(value, np.generic):
        value = value.item()
    return (
        {"$float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def _unpacked(value: Any, arrays: io.BytesIO) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        if value["$array"] not in _TYPES.values():
            raise ValueError(f"unknown array type {value['$array']!r}")
        # Arrays lie in the order in which they are named, so that no byte is read twice.
        kind, shape = np.dtype(value["$array"]), value["shape"]
        if value["offset"] != arrays.tell() or not all(type(n) is int and n >= 0 for n in shape):
            raise ValueError("an array is not where it belongs")
        flat = np.frombuffer(arrays.read(math.prod(shape) * kind.itemsize), kind)
        return flat.reshape(shape).copy()
    return {key: _unpacked(item, arrays) for key, item in value.items()}


def saved_number(state: Mapping[str, Any], name: str) -> float:
    """A field that must be a number."""
    if isinstance(value := state[name], bool) or not isinstance(value, Real) or value != value:
        raise ValueError(f"its field {name!r} is no number")
    return float(value)
