"""Text files: read whatever they were saved as, and written without risk to the old ones."""

import contextlib
import gzip
import os
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import charset_normalizer

from nda.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """A file's text, unpacked if it is gzip, with plain newlines; at most `limit` bytes.

    Without an `encoding`, it may be in UTF-8, UTF-16, UTF-32 or Windows-1252.
    """
    data = _read_bytes(path, limit)
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except (UnicodeDecodeError, LookupError) as error:
            raise InputError(f"{path}: cannot read it as {encoding}: {error}") from None
    elif (
        found := charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()
    ) is None:
        raise InputError(f"{path}: this is not a text file in a known encoding; save it as UTF-8")
    else:
        text = str(found)
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is not a text file")
    return text


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            chunks, size = [], 0 if packed else path.stat().st_size * (path.stat().st_size > limit)
            stream = gzip.GzipFile(fileobj=file) if packed else file
            while size <= limit and (chunk := stream.read(1 << 20)):
                chunks.append(chunk)
                size += len(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut off ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror})") from None
    if size > limit:
        raise InputError(f"{path}: it holds more than the limit of {limit >> 20} MB")
    return b"".join(chunks)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Save text as UTF-8, compressed if the name ends in .gz."""
    write_files({Path(path): text})


def write_files(files: Mapping[Path, str]) -> None:
    """Save several texts. No file is replaced before all have been written in full."""
    partial = {path: path.with_name(f".{path.name}.partial") for path in files}
    try:
        for path, text in files.items():
            data = text.encode()
            partial[path].write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
        for path in files:
            os.replace(partial[path], path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror})") from None
    finally:
        for leftover in partial.values():
            with contextlib.suppress(OSError):
                leftover.unlink()


def make_folder(folder: Path) -> None:
    """Make a folder, and see that files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write to this folder ({error.strerror})") from None
