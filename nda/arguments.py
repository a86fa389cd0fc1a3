"""Blame an argument of the wrong type for the error that it causes deep inside a public function."""

import functools
import inspect
import numbers
import os
import types
import typing
from collections import abc
from typing import Any, ParamSpec, TypeVar

import numpy as np

from nda.errors import InputError, NdaError

P = ParamSpec("P")
T = TypeVar("T")
_WIDER: dict[Any, Any] = {bool: (bool, np.bool_), int: numbers.Integral, float: numbers.Real}
_WORDS: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    types.NoneType: "None",
    abc.Hashable: "a name",
    abc.Mapping: "a mapping",
    abc.Callable: "a function",
}
_LISTS = abc.Sequence, abc.Iterable, abc.Collection, list, tuple


def explains_arguments(function: abc.Callable[P, T]) -> abc.Callable[P, T]:
    """Annotations are consulted only after a failure, so whatever works is never refused."""

    @functools.wraps(function)
    def explaining(*args: P.args, **options: P.kwargs) -> T:
        try:
            return function(*args, **options)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            if not isinstance(error, NdaError):
                _blame(inspect.signature(function), args, options, error)
            raise

    return explaining


def _blame(signature: inspect.Signature, args: Any, options: Any, error: Exception) -> None:
    try:
        given = signature.bind(*args, **options).arguments
    except TypeError:  # Python's own message says which argument is missing or unknown
        return
    for name, value in given.items():
        kind = signature.parameters[name].annotation
        if kind is not signature.empty and not _fits(value, kind):
            raise InputError(f"{name} must be {_words(kind)}, not {value!r:.60}") from error


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, part) for part in parts)
    if origin in _LISTS:
        if isinstance(value, str | abc.Mapping) or not isinstance(value, abc.Iterable):
            return False
        return not (parts and isinstance(value, abc.Sized)) or all(
            _fits(v, parts[0]) for v in value
        )
    if origin is abc.Mapping and parts and isinstance(value, abc.Mapping):
        return all(_fits(own, parts[1]) for own in value.values())
    if origin is Any or not isinstance(origin, type):
        return True
    if typing.Protocol in origin.__bases__:
        return all(hasattr(value, n) for n in vars(origin) if n[0] != "_" or n == "__call__")
    return isinstance(value, _WIDER.get(origin, origin))


def _words(kind: Any) -> str:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(map(_words, parts))
    if origin in _LISTS:
        return (
            f"a list, of which each is {_words(parts[0])}"
            if parts and parts[0] is not Any
            else "a list"
        )
    if origin is abc.Mapping and parts and parts[1] is not Any:
        return f"a mapping, of which each value is {_words(parts[1])}"
    return _WORDS.get(origin) or f"of the type {getattr(origin, '__name__', origin)}"
