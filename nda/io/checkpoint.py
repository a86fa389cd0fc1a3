"""Checkpoint files. See docs/formats.md."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nda._support.archive import DAMAGE, read_archive, read_header, write_archive
from nda.errors import InputError, warn

FORMAT = 3


class CheckpointFile:
    """A `Store` in one file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {path!r}")
        self.path = Path(path)
        self._warned = False
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise InputError(f"{self.path}: a checkpoint must be a file in a folder that exists")

    def method(self) -> str | None:
        """The method that wrote the file, with whose name each fingerprint begins."""
        if not self.path.exists():
            return None
        with self.reading():
            return read_header(self.path)["fingerprint"].partition(":")[0]

    def load(self, *fingerprints: str) -> dict[str, Any] | None:
        """The saved state, or None if there is no file. A file that is refused stays as it is."""
        if not self.path.exists():
            return None
        with self.reading():
            return read_archive(self.path, lambda header: self._check(header, fingerprints))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for what goes wrong while its state is taken in."""
        try:
            yield
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"{self.path}: this is not a checkpoint, or it is damaged ({error}); move it away "
                "to start afresh"
            ) from None

    def _check(self, header: dict[str, Any], expected: tuple[str, ...]) -> None:
        if (version := header["format"]) > FORMAT:
            raise InputError(
                f"{self.path}: the checkpoint has format {version}, and this nda reads up to "
                f"{FORMAT}; use a newer nda"
            )
        if header["fingerprint"] not in expected:
            raise InputError(
                f"{self.path}: the checkpoint belongs to another problem, method or structure; "
                "name another file"
            )

    def save(self, fingerprint: str, state: dict[str, Any]) -> None:
        """Replace the file. If that fails, as on a full disk, warn and keep the old one."""
        try:
            write_archive(self.path, {"format": FORMAT, "fingerprint": fingerprint}, state)
            self._warned = False
        except OSError as error:
            if not self._warned:
                warn(f"Cannot save {self.path} ({error.strerror}); the run goes on.")
            self._warned = True


class AnnotatedCheckpoint(CheckpointFile):
    """A child run's checkpoint, in which its parent keeps some `notes` too."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path)
        self.notes: dict[str, Any] = {}
        self._last: tuple[str, dict[str, Any]] | None = None

    def load(self, *fingerprints: str) -> dict[str, Any] | None:
        """As `CheckpointFile.load`."""
        if (state := super().load(*fingerprints)) is not None:
            self.notes = state.get("notes", {})
        return state

    def save(self, fingerprint: str, state: dict[str, Any]) -> None:
        """As `CheckpointFile.save`."""
        self._last = fingerprint, state
        super().save(fingerprint, state | {"notes": self.notes})

    def annotate(self, notes: dict[str, Any]) -> None:
        """Save new notes beside the child's last state."""
        self.notes = notes
        if self._last is not None:
            self.save(*self._last)
