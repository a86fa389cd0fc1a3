"""Text files: read whatever they were saved as, and written without risk to the old ones."""

import codecs
import contextlib
import gzip
import logging
import os
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from nda.errors import InputError

logger = logging.getLogger("nda")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """A file's text, unpacked if it is gzip, with plain newlines; at most `limit` bytes.

    What is neither UTF-8 nor UTF-16 is read as `encoding`, or with a warning as Windows-1252.
    """
    data = _read_bytes(path, limit)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if marked is None and head.count(0) > len(head) // 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if marked:
            raise InputError(f"{path}, line {line}: the text is not valid {marked}") from None
        try:
            text = data.decode(encoding or "cp1252", errors="strict" if encoding else "replace")
        except (UnicodeDecodeError, LookupError) as second:
            raise InputError(
                f"{path}, line {line}: cannot read it as {encoding}: {second}"
            ) from None
        if encoding is None and not text.split("\n", line)[line - 1].startswith("*"):  # a comment
            sample = text.split("\n", line)[line - 1].strip()[:60]
            logger.warning(
                "%s, line %d is not UTF-8 and was read as Windows-1252: %r. If that is wrong, save "
                "the file as UTF-8.",
                *(path, line, sample),
            )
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
