"""Models of other libraries as a stage's arguments. Each library is imported only when it is met."""

import importlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda._support.names import LazyNames
from nda.adapters.matrices import Array, Matrices
from nda.errors import InputError

_ADAPTERS = {"highspy": "highs", "mip": "python_mip", "pyomo": "pyomo", "linopy": "linopy"}


@dataclass(frozen=True, eq=False)
class Source:
    """The way back to a model: its own row for each of a stage's, their names, and its `load`."""

    rows: Array
    row_names: Sequence[str] | None
    load: Callable[..., None] | None
    clear: Callable[[str], None] | None = None

    def own_duals(self, duals: Array) -> Array:
        """A dual for each of the model's own rows. Of a row's two limits, only one binds."""
        return np.bincount(self.rows, duals, len(self.row_names or ()))


def read_model(model: Any, state_in: Any, state_out: Any) -> dict[str, Any]:
    """The arguments of `Stage` for a model or a file, and its states."""
    adapter = _adapter(model)
    state_in, state_out = (_keys(adapter, model, given) for given in (state_in, state_out))
    return _arguments(adapter.matrices(model, state_in)) | {
        "state_in": state_in,
        "state_out": state_out,
    }


def read_whole(model: Any) -> tuple[dict[str, Any], Source]:
    """The arguments of `Stage` for a model or a file, and the way back."""
    found = _without_needless_integers(_adapter(model).matrices(model, []))
    own = np.arange(len(found.row_lower)) if found.owners is None else found.owners
    names = _unique(found.row_names if found.owner_names is None else found.owner_names)
    return _arguments(found), Source(
        np.append(own, own[_ranged(found)]), names, found.load, found.clear
    )


def _adapter(model: Any) -> Any:
    packages = [kind.__module__.split(".")[0] for kind in type(model).__mro__]
    name = next((_ADAPTERS[package] for package in packages if package in _ADAPTERS), None)
    if name is None and not isinstance(model, str | os.PathLike):
        raise InputError(_unknown(model))
    adapter = importlib.import_module(f"nda.adapters.{name or 'highs'}")
    if name is not None and not adapter.is_model(model):
        raise InputError(_unknown(model))
    return adapter


def _without_needless_integers(found: Matrices) -> Matrices:
    """An integer that is fixed, or that nothing depends on, must not cost the model its duals."""
    if not np.any(found.integer):
        return found
    lb, ub = _bounds(found)
    is_idle = (found.c == 0) & (np.diff(sp.csc_array(found.A).indptr) == 0)
    needless = found.integer & ((lb == ub) | is_idle) & (lb == lb.round()) & (ub == ub.round())
    return replace(found, lb=lb, ub=ub, integer=found.integer & ~needless)


def _bounds(found: Matrices) -> tuple[Array, Array]:
    """Without what rounding does: crossing by a last digit, or fixing an integer just beside its value."""
    lb, ub = np.array(found.lb, float), np.array(found.ub, float)
    ub = np.where((lb > ub) & np.isclose(lb, ub, tolerances.NOISE_SHARE, 0), lb, ub)
    is_whole = found.integer & (lb == ub) & np.isclose(lb, lb.round(), 0, tolerances.INTEGRALITY)
    return np.where(is_whole, lb.round(), lb), np.where(is_whole, ub.round(), ub)


def _with_crossed_bounds_as_rows(found: Matrices) -> Matrices:
    """A column whose bounds leave no value makes the model infeasible, and a row can say so by name."""
    lb, ub = _bounds(found)
    if not len(crossed := np.flatnonzero((lb > ub) & np.isfinite(lb) & np.isfinite(ub))):
        return replace(found, lb=lb, ub=ub)
    names = [f"upper bound of {found.column_names[k] or k}" for k in crossed.tolist()]
    return replace(
        found,
        A=sp.vstack([found.A, sp.eye_array(len(lb), format="csr")[crossed]]),
        row_lower=np.append(found.row_lower, np.full(len(crossed), -np.inf)),
        row_upper=np.append(found.row_upper, ub[crossed]),
        row_names=[*found.row_names, *names],
        lb=lb,
        ub=np.where(lb > ub, lb, ub),
    )


def _arguments(found: Matrices) -> dict[str, Any]:
    found = _with_crossed_bounds_as_rows(found)
    columns = _unique(found.column_names)
    return _rows(found) | {
        "c": found.c,
        "lb": found.lb,
        "ub": found.ub,
        "integrality": found.integer,
        "offset": found.offset,
        "maximize": bool(found.maximize),
        "column_names": columns,
    }


def _unknown(model: Any) -> str:
    return (
        "model must be the path of an LP or MPS file, or a highspy, python-mip, Pyomo or linopy "
        f"model, not {type(model).__name__}"
    )


def _keys(adapter: Any, model: Any, given: Any) -> list[Any]:
    """States as names or indices, with the library's own variables replaced by theirs."""
    given = list(given.flat) if isinstance(given, np.ndarray) else given
    listed = given if isinstance(given, list | tuple | range) else [given]
    keys: list[Any] = []
    for key in listed:
        try:
            keys += [key] if isinstance(key, str | int | np.integer) else adapter.keys(model, key)
        except AttributeError:
            raise InputError(
                f"a state must be a name, an index or a variable of the model, not {key!r}"
            ) from None
    return keys


def _unique(names: Sequence[str]) -> Sequence[str] | None:
    """The names, with its index in place of one that is missing and after one that is repeated."""
    if isinstance(names, LazyNames):
        return LazyNames(len(names), lambda: _unique(list(names)) or ()) if len(names) else None
    if len(distinct := set(names)) == len(names) and "" not in distinct:
        return names or None
    counts = Counter(names)
    labels = [n if n and counts[n] == 1 else f"{n}#{k}" for k, n in enumerate(names)]
    return labels if any(names) else None


def _ranged(found: Matrices) -> Array:
    low, high = found.row_lower, found.row_upper
    return np.flatnonzero((low > -1e20) & (high < 1e20) & (low != high))


def _rows(found: Matrices) -> dict[str, Any]:
    """One limit for each row. Rows keep their places: a free one is emptied, a range gets a second."""
    low, high = found.row_lower, found.row_upper
    has_low, has_high = low > -1e20, high < 1e20
    ranged = _ranged(found)
    A, names = sp.csr_array(found.A), found.row_names
    if not (has_low | has_high).all():
        A = sp.csr_array(sp.diags_array((has_low | has_high) * 1.0, shape=(len(low),) * 2) @ A)
    if len(ranged) and any(names):
        names = [*names, *(f"{names[row]}_upper" for row in ranged.tolist())]
        for row in ranged.tolist():
            names[row] += "_lower"
    elif len(ranged):
        names = []
    senses = np.append(np.where(low == high, 1, 2 * has_low), np.zeros(len(ranged), int))
    return {
        "A": sp.vstack([A, A[ranged]]) if len(ranged) else A,
        "b": np.append(np.where(has_low, low, np.where(has_high, high, 0.0)), high[ranged]),
        "sense": np.array(["<=", "==", ">="])[senses],
        "row_names": _unique(names),
    }
