"""Checkpoint files: a ZIP archive of JSON and arrays, replaced atomically. See docs/formats.md."""

import contextlib
import io
import json
import logging
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from nda.errors import InputError

logger = logging.getLogger("nda")
FORMAT = 1
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


class CheckpointFile:
    """A `Store` in one file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {path!r}")
        self.path = Path(path)
        self._warned = False
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise InputError(f"{self.path}: a checkpoint must be a file in a folder that exists")

    def load(self, fingerprint: str) -> dict[str, Any] | None:
        """The saved state, or None if there is no file. A file that is refused stays as it is."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(archive.read("header.json"))
                self._check(header["format"], header["fingerprint"], fingerprint)
                return _unpacked(json.loads(archive.read("state.json")), archive.read("arrays.bin"))
        except InputError:
            raise
        except (
            OSError,
            EOFError,
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise InputError(
                f"{self.path}: this is not a checkpoint, or it is damaged ({error}); move it away "
                "to start afresh"
            ) from None

    def _check(self, version: int, found: str, expected: str) -> None:
        if version > FORMAT:
            raise InputError(
                f"{self.path}: the checkpoint has format {version}, and this nda reads up to "
                f"{FORMAT}; use a newer nda"
            )
        if found != expected:
            raise InputError(
                f"{self.path}: the checkpoint belongs to another problem, method or structure; "
                "name another file"
            )

    def save(self, fingerprint: str, state: dict[str, Any]) -> None:
        """Replace the file. If that fails, as on a full disk, warn and keep the old one."""
        arrays = io.BytesIO()
        text = json.dumps(_packed(state, arrays), allow_nan=False)
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            with open(partial, "wb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    header = {"format": FORMAT, "fingerprint": fingerprint}
                    archive.writestr("header.json", json.dumps(header))
                    archive.writestr("state.json", text)
                    archive.writestr("arrays.bin", arrays.getvalue())
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
            self._warned = False
        except OSError as error:
            if not self._warned:
                logger.warning("Cannot save %s (%s); the run goes on.", self.path, error.strerror)
            self._warned = True
        finally:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


def _packed(value: Any, arrays: io.BytesIO) -> Any:
    if isinstance(value, dict):
        return {key: _packed(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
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


def _unpacked(value: Any, arrays: bytes) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        if value["$array"] not in _TYPES.values():
            raise ValueError(f"unknown array type {value['$array']!r}")
        flat = np.frombuffer(arrays, value["$array"], math.prod(value["shape"]), value["offset"])
        return flat.reshape(value["shape"]).copy()
    return {key: _unpacked(item, arrays) for key, item in value.items()}
