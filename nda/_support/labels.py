"""Matching a pandas Series or DataFrame to names by its labels, without importing pandas."""

from collections.abc import Sequence
from typing import Any

from nda.errors import InputError, nearest


def labels_of(value: Any, axis: str = "index") -> list[str] | None:
    """The text labels of a Series or DataFrame; None for anything else, and for plain row numbers."""
    labels = getattr(value, axis, None) if hasattr(value, "iloc") else None
    is_text = labels is not None and any(isinstance(label, str) for label in labels)
    return [str(label) for label in labels] if labels is not None and is_text else None


def aligned(argument: str, value: Any, names: Sequence[str] | None, axis: str = "index") -> Any:
    """A labelled value in the order of `names`. Any other value passes through."""
    if not names or (labels := labels_of(value, axis)) is None:
        return value
    place, wanted = {label: k for k, label in enumerate(labels)}, set(names)
    if len(place) < len(labels):
        twice = next(label for k, label in enumerate(labels) if place[label] != k)
        raise InputError(f"{argument} has the label {twice!r} twice")
    if unknown := [label for label in labels if label not in wanted]:
        advice = nearest(unknown[0], names)
        raise InputError(f"{argument} has the label {unknown[0]!r}, which names nothing{advice}")
    if missing := [name for name in names if name not in place]:
        raise InputError(f"{argument} has no entry for {missing[0]!r}")
    return value.take([place[name] for name in names], axis=axis)


def as_mapping(value: Any) -> Any:
    """A labelled Series as a dict, and a DataFrame as a dict of its columns. Others pass through."""
    axis = "columns" if hasattr(value, "columns") else "index"
    if (labels := labels_of(value, axis)) is None:
        return value
    return dict(aligned("a table", value, labels, axis).items())
