"""Models to start from, built on the public interface alone."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Import a model when it is first used."""
    if name not in ("gtcep", "library", "textbook"):
        raise AttributeError(f"module 'nda.models' has no attribute {name!r}")
    return importlib.import_module(f"nda.models.{name}")
