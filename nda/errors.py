"""The errors and the warning that nda raises, and checks of arguments."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


class NdaError(Exception):
    """Base of every error that nda raises on purpose."""


class InputError(NdaError, ValueError):
    """A bad argument or a bad file. The message names the cause and the place."""


class MissingExtraError(NdaError, ImportError):
    """A feature needs an optional dependency. The message has the command that installs it."""


class TimeUp(NdaError):
    """The time limit passed, or the run was halted, in the middle of an iteration."""


class SolverError(NdaError):
    """A subproblem could not be solved. `result` keeps the cuts, bounds and best plan so far.

    `stage` is the subproblem, with its state and cuts, where it is known; `nda.write_mps` saves it.
    """

    def __init__(self, message: str, stage: Any = None) -> None:
        super().__init__(message)
        self.stage = stage
        self.result: Any = None


class Unreliable(NdaError):
    """No answer of the solver passed its check. A run that meets this ends `stalled`."""


class NdaWarning(UserWarning):
    """Something that you should know of, although the result is right for what you gave."""


def warn(message: str) -> None:
    """Issue an `NdaWarning` at the first line of the caller's own code."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nda."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, NdaWarning, stacklevel=level)


def check_type(name: str, value: Any, kind: Any, words: str) -> None:
    """Refuse an argument that is no instance of `kind`, which `words` describe."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {words}, not {value!r:.60}")


def check_flag(name: str, value: Any) -> None:
    """Refuse an argument that is not True or False. Text such as "no" would count as true."""
    check_type(name, value, bool | np.bool_, "True or False")


def check_list(name: str, value: Any) -> None:
    """Refuse an argument that has no entries in an order."""
    if isinstance(value, str | Mapping) or not isinstance(value, Collection):
        raise InputError(f"{name} must be a list, not {value!r:.60}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse an argument that is none of some words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.60}"
        )


def as_path(name: str, value: Any) -> Path:
    """An argument that must be a path."""
    check_type(name, value, str | os.PathLike, "a path")
    return Path(value)


def check_number(name: str, value: Any, least: float, *, whole: bool = False) -> None:
    """Refuse an argument that is not a number of at least `least`."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not float(value) >= least:
        floor = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a {'whole ' * whole}number{floor}, not {value!r}")


def nearest(name: str, names: Iterable[str]) -> str:
    """A suggestion for a misspelt name, to append to a message; empty if none is near."""
    folded = {known.casefold(): known for known in names}
    found = difflib.get_close_matches(name.casefold(), folded, 1, 0.5)
    return f"; did you mean {folded[found[0]]!r}?" if found else ""


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the '{extra}' extra. In a clone of nda, run: "
            f'python -m pip install ".[{extra}]"'
        ) from error
