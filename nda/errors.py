"""The errors that nda raises."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class NdaError(Exception):
    """Base of every error that nda raises on purpose."""


class InputError(NdaError, ValueError):
    """A bad argument or a bad file. The message names the cause and the place."""


class MissingExtraError(NdaError, ImportError):
    """A feature needs an optional dependency. The message has the command that installs it."""


class TimeUp(NdaError):
    """The time limit passed in the middle of an iteration."""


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
