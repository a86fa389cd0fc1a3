"""Families of names: "open" stands for "open[0]", "open[1]" and so on, or for "open(0)"."""

from collections.abc import Iterable, Sequence
from typing import Any


def family_of(name: str) -> str:
    """A name without its last index; empty if it has none."""
    return name.rpartition({"]": "[", ")": "("}.get(name[-1:], "\0"))[0]


def families_of(names: Iterable[str]) -> dict[str, list[int]]:
    """The places of each family's members."""
    families: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        families.setdefault(family_of(name), []).append(k)
    families.pop("", None)
    return families


def members(keys: Iterable[Any], names: Sequence[str]) -> list[list[Any]]:
    """For each key, the names that it stands for: a family's members, or else the key alone."""
    known, keys = set(names), list(keys)
    unknown = [isinstance(key, str) and key not in known for key in keys]
    families = families_of(names) if any(unknown) else {}
    return [
        [names[k] for k in families[key]] if odd and key in families else [key]
        for key, odd in zip(keys, unknown)
    ]
