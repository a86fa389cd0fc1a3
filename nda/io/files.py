"""Finding the problem that a path names."""

import os
from collections.abc import Callable
from pathlib import Path

from nda._support.text import read_text
from nda.core.problem import Problem
from nda.errors import InputError, as_path
from nda.io.limits import MOST_BYTES
from nda.io.msp import read_msp
from nda.io.smps.graph import read_smps
from nda.io.sof.reader import read_sof

_SUFFIXES = {
    "problem": (".problem.json",),
    "lattice": (".lattice.json",),
    "core": (".cor", ".core", ".mps", ".lp"),  # in order of preference
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".stc", ".sce"),
    "list": (".smps",),
    "sof": (".json", ".sof"),
}
_FIRST_WORDS = {
    **dict.fromkeys(("NAME", "ROWS", "OBJSENSE"), "core"),
    **dict.fromkeys(("TIME", "PERIODS"), "time"),
    **dict.fromkeys(("STOCH", "INDEP", "BLOCKS", "SCENARIOS"), "stoch"),
}
_PARTS, _MSP_PARTS = ("core", "time", "stoch"), ("problem", "lattice")


def read(path: str | os.PathLike[str]) -> Problem:
    """Read SMPS, StochOptFormat or MSPFormat files, given by their folder or any one of them.

    >>> import nda
    >>> nda.write_sof(nda.models.textbook.newsvendor(), "news.sof.json")
    >>> round(nda.solve(read("news.sof.json")).objective, 2)
    116.67
    """
    path = as_path("path", path)
    path = Path(path)
    if path.is_dir():
        return _read_folder(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file or folder")
    kind = _kind(path) or _kind_by_content(path)
    if kind == "sof":
        return read_sof(path)
    if kind in _MSP_PARTS:
        return read_msp(*(path if part == kind else _namesake(path, part) for part in _MSP_PARTS))
    if kind == "list" and (listed := _listed(path)):
        return read_smps(*listed)
    return read_smps(*(path if part == kind else _partner(path, part) for part in _PARTS))


def is_lone_model(path: Path) -> bool:
    """Whether this is an LP or MPS file that is not the core of SMPS files beside it."""
    if not (path.is_file() and _plain(path).suffix in (".mps", ".lp")):
        return False
    return not (_files(path.parent, "time") or _files(path.parent, "stoch"))


def _plain(path: Path) -> Path:
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".txt") or path.name)


def _kind(path: Path) -> str | None:
    return next((k for k, ends in _SUFFIXES.items() if _plain(path).name.endswith(ends)), None)


def _kind_by_content(path: Path) -> str:
    text = read_text(path, MOST_BYTES)[:100_000]
    words = (line.split()[0] for line in text.split("\n") if line.strip() and line[0] != "*")
    first = next(words, "").upper()
    if first.startswith("{"):
        return "sof"
    if first not in _FIRST_WORDS:
        raise InputError(f"{path}, line 1: this is neither SMPS nor StochOptFormat")
    return _FIRST_WORDS[first]


def _files(folder: Path, kind: str) -> list[Path]:
    try:
        found = sorted(p for p in folder.iterdir() if _kind(p) == kind and p.name[0] != ".")
    except OSError as error:
        raise InputError(f"{folder}: cannot read it ({error.strerror})") from None
    if kind == "stoch" and not found:  # .st2 and the like
        found = sorted(p for p in folder.iterdir() if _plain(p).suffix.startswith(".st"))
    return [p for p in found if not (p.suffix == ".gz" and p.with_suffix("") in found)]


def _read_folder(folder: Path) -> Problem:
    for kind in ("list", "stoch", "problem", "sof"):
        found = _files(folder, kind)
        if len(found) > 1:
            raise _several(folder, found, "name one of these files")
        if found:
            return read(found[0])
    raise InputError(
        f"{folder}: it holds no case (case.toml), no SMPS stoch file (.sto), no StochOptFormat "
        "file (.sof.json) and no MSPFormat file (.problem.json)"
    )


def _partner(path: Path, kind: str) -> Path:
    """The file of another kind that goes with `path`: the only one, or the one named like it."""
    found, stem = _files(path.parent, kind), _plain(path).stem
    if not found:
        raise InputError(
            f"{path}: there is no {kind} file ({', '.join(_SUFFIXES[kind])}) beside it"
        )
    starts = [p for p in found if stem.startswith(_plain(p).stem)]
    best = starts or [p for p in found if _plain(p).stem.startswith(stem)] or found
    if kind == "core":  # an .mps beside a .cor of a like name is usually the extensive form
        best = _least(best, lambda p: max(_SUFFIXES[kind].index(_plain(p).suffix), 1))
    if starts:
        best = _least(best, lambda p: -len(_plain(p).stem))
    if len(best) > 1:
        raise _several(path.parent, best, "name the stoch file, or list all three in a .smps file")
    return best[0]


def _least(paths: list[Path], rank: Callable[[Path], int]) -> list[Path]:
    least = min(map(rank, paths))
    return [path for path in paths if rank(path) == least]


def _namesake(path: Path, kind: str) -> Path:
    """The other file of an MSPFormat pair."""
    ending = _SUFFIXES[kind][0]
    stem = path.name[: len(_plain(path).name) - len(ending)]
    found = [p for p in _files(path.parent, kind) if _plain(p).name == stem.lower() + ending]
    if not found:
        raise InputError(f"{path}: there is no file {stem + ending} beside it")
    return found[0]


def _several(folder: Path, found: list[Path], advice: str) -> InputError:
    names = ", ".join(path.name for path in found)
    return InputError(f"{folder}: it holds several candidates: {names}; to choose, {advice}")


def _listed(path: Path) -> list[Path]:
    """The files that a .smps file names. An empty one only stands for the files named like it."""
    lines = [line.strip() for line in read_text(path, 1 << 20).split("\n")]
    files = [path.parent / line for line in lines if line and line[0] not in "*#"]
    if files and len(files) != len(_PARTS):
        raise InputError(f"{path}, line 1: expected the names of a core, a time and a stoch file")
    by_kind = {_kind(file): file for file in files}
    return [by_kind[part] for part in _PARTS] if by_kind.keys() == set(_PARTS) else files
