"""Models of other libraries as a stage's arguments. Each library is imported only when it is met."""

import importlib
import os
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.adapters.matrices import Matrices
from nda.errors import InputError

_ADAPTERS = {"highspy": "highs", "mip": "python_mip", "pyomo": "pyomo", "linopy": "linopy"}


def read_model(model: Any, state_in: Any, state_out: Any) -> dict[str, Any]:
    """The arguments of `Stage` for a model or a file, and its states."""
    packages = [kind.__module__.split(".")[0] for kind in type(model).__mro__]
    name = next((_ADAPTERS[package] for package in packages if package in _ADAPTERS), None)
    if name is None and not isinstance(model, str | os.PathLike):
        raise InputError(_unknown(model))
    adapter = importlib.import_module(f"nda.adapters.{name or 'highs'}")
    if name is not None and not adapter.is_model(model):
        raise InputError(_unknown(model))
    state_in, state_out = (_keys(adapter, model, given) for given in (state_in, state_out))
    found: Matrices = adapter.matrices(model, state_in)
    columns = _unique(found.column_names)
    return _rows(found) | {
        "c": found.c,
        "lb": found.lb,
        "ub": found.ub,
        "integrality": found.integer,
        "offset": found.offset,
        "maximize": bool(found.maximize),
        "column_names": columns,
        "state_in": _spread(state_in, columns),
        "state_out": _spread(state_out, columns),
    }


def _unknown(model: Any) -> str:
    return (
        "model must be the path of an LP or MPS file, or a highspy, python-mip, Pyomo or linopy "
        f"model, not {type(model).__name__}"
    )


def _keys(adapter: Any, model: Any, given: Any) -> list[Any]:
    """States as names or indices, with the library's own variables replaced by theirs."""
    listed = given if isinstance(given, list | tuple | range | np.ndarray) else [given]
    keys: list[Any] = []
    for key in listed:
        try:
            keys += [key] if isinstance(key, str | int | np.integer) else adapter.keys(model, key)
        except AttributeError:
            raise InputError(
                f"a state must be a name, an index or a variable of the model, not {key!r}"
            ) from None
    return keys


def _spread(keys: list[Any], names: list[str] | None) -> list[Any]:
    """The keys, with the name of an indexed variable replaced by those of its members."""
    members: dict[Any, list[str]] = {}
    for name in names or ():
        members.setdefault(name.rpartition("[")[0], []).append(name)
    members |= {name: [name] for name in names or ()}
    return [name for key in keys for name in members.get(key, [key])]


def _unique(names: list[str]) -> list[str] | None:
    """The names, with its index in place of one that is missing and after one that is repeated."""
    counts = Counter(names)
    labels = [n if n and counts[n] == 1 else f"{n}#{k}" for k, n in enumerate(names)]
    return labels if any(names) else None


def _rows(found: Matrices) -> dict[str, Any]:
    """One limit for each row. Rows keep their places: a free one is emptied, a range gets a second."""
    low, high = found.row_lower, found.row_upper
    has_low, has_high = low > -1e20, high < 1e20
    ranged = np.flatnonzero(has_low & has_high & (low != high))
    A = sp.csr_array(sp.diags_array((has_low | has_high) * 1.0, shape=(len(low),) * 2) @ found.A)
    names = list(found.row_names)
    for row in ranged.tolist() if any(names) else ():
        names[row], names[len(names) :] = f"{names[row]}_lower", [f"{names[row]}_upper"]
    return {
        "A": sp.vstack([A, A[ranged]]),
        "b": np.append(np.where(has_low, low, np.where(has_high, high, 0.0)), high[ranged]),
        "sense": [
            *np.where(low == high, "==", np.where(has_low, ">=", "<=")),
            *["<="] * len(ranged),
        ],
        "row_names": _unique(names),
    }
