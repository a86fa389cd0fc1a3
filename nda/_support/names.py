"""Families of names: "open" stands for "open[0]", "open[1]" and so on, or for "open(0)"."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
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


class Names(tuple[str, ...]):
    """Distinct names, each of which is found at once. They pickle as a plain tuple."""

    @functools.cached_property
    def places(self) -> dict[str, int | list[int]]:
        """The place of each name, and the places of each family's members."""
        return families_of(self) | {name: k for k, name in enumerate(self)}

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def places_of(names: Sequence[str] | None) -> dict[str, int | list[int]]:
    """As `Names.places`, for any names."""
    names = names._make() if isinstance(names, LazyNames) else names
    return (names if isinstance(names, Names) else Names(names or ())).places


class LazyNames(Sequence[str]):
    """Distinct names that are made when first needed. Millions take longer to make than to solve for."""

    def __init__(self, count: int, make: Callable[[], Sequence[str]]) -> None:
        self._count, self._make = count, functools.cache(lambda: Names(make()))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: Any) -> Any:
        return self._make()[place]

    def __iter__(self) -> Iterator[str]:
        return iter(self._make())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple | LazyNames) and self._make() == tuple(other)

    def __hash__(self) -> int:
        return hash(self._make())

    def __contains__(self, name: object) -> bool:
        return name in self._make()

    def index(self, name: Any, *span: int) -> int:
        return self._make().index(name, *span)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)
