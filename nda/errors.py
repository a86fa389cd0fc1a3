"""The errors that nda raises."""

import importlib
from types import ModuleType


class NdaError(Exception):
    """Base of every error that nda raises on purpose."""


class InputError(NdaError, ValueError):
    """A bad argument or a bad file. The message names the cause and the place."""


class MissingExtraError(NdaError, ImportError):
    """A feature needs an optional dependency. The message has the command that installs it."""


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the '{extra}' extra. In a clone of nda, run: "
            f'python -m pip install ".[{extra}]"'
        ) from error
