"""A stage: one mixed-integer program as raw matrices, checked once."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support.labels import aligned, as_mapping, labels_of
from nda._support.names import LazyNames, Names, members, places_of
from nda.adapters import read_model
from nda.errors import InputError, nearest
from nda.solvers.protocol import Array, Program

_SENSES = {"<=": -1, "==": 0, "=": 0, ">=": 1}
_SYMBOLS = np.array(["<=", "==", ">="])
LARGEST = 1e15  # from here on CBC aborts or returns false optima
_INFINITE_BOUND = 1e20  # as solvers and MPS files read it


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """Optimise `c @ x + offset` over `A @ x (sense) b` and `lb <= x <= ub`.

    `A` is dense or sparse. `sense` is "<=", "==" or ">=", once or per row; `b`, `lb`, `ub` and
    `integrality` (0 or 1) are scalars or one value each. The columns `state_in` take the values of
    the parent's `state_out` columns, whatever their own bounds and integrality. Both lists hold
    indices or `column_names`. A stage that says whether to `maximize` decides that for its problem.

    A pandas Series or DataFrame with text labels is matched to the names by those labels, and
    gives the names if there are none. The arguments are checked and copied, and come back as
    read-only arrays (`A` as CSR).
    """

    c: Any
    A: Any = None
    b: Any = ()
    sense: Any = "<="
    _: KW_ONLY
    lb: Any = 0.0
    ub: Any = np.inf
    integrality: Any = 0
    state_in: Any = ()
    state_out: Any = ()
    offset: float = 0.0
    name: str | None = None
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    maximize: bool | None = None

    def __post_init__(self) -> None:
        try:
            for name, value in _by_labels(self).items():
                object.__setattr__(self, name, value)
            checked = _checked(self)
        except InputError as error:
            where = "Stage" if self.name is None else f"stage {self.name!r}"
            raise InputError(f"{where}: {error}") from None
        for name, value in checked.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def from_model(
        cls, model: Any, *, state_in: Any = (), state_out: Any = (), name: str | None = None
    ) -> "Stage":
        """A stage from an LP or MPS file, or from a highspy, python-mip, Pyomo or linopy model.

        It keeps the model's names, constant and sense. A state is a column's name or index, or one
        of the library's own variables; "volume" stands for all of "volume[0]", "volume[1]" and so
        on. A row with two different limits becomes the two rows "NAME_lower" and "NAME_upper".
        """
        return cls(**read_model(model, state_in, state_out), name=name)

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        return (
            f"<Stage {self.name or ''}: {rows} rows, {columns} columns, "
            f"{len(self.state_in)} states in, {len(self.state_out)} out>"
        )

    def program(self) -> Program:
        """The matrices as a back end takes them, without the offset."""
        return Program(
            self.c, self.A, self.b, _codes(self.sense), self.lb, self.ub, self.integrality
        )

    def column_name(self, column: int) -> str:
        """A column's name, or its index as text."""
        return str(column) if self.column_names is None else self.column_names[column]

    def row_name(self, row: int) -> str:
        """A row's name, or its index as text."""
        return str(row) if self.row_names is None else self.row_names[row]


def _by_labels(stage: Stage) -> dict[str, Any]:
    """The arguments that have labels, in the order of the names; and the names."""
    found: dict[str, Any] = {}
    for key, arguments, axis_of_A in (
        ("column_names", ("c", "lb", "ub", "integrality", "A"), "columns"),
        ("row_names", ("b", "sense", "A"), "index"),
    ):
        for argument in arguments:
            value = found.get(argument, getattr(stage, argument))
            if labels := labels_of(value, axis := axis_of_A if argument == "A" else "index"):
                given = getattr(stage, key)
                names = found.setdefault(key, labels if given is None else list(map(str, given)))
                found[argument] = aligned(argument, value, names, axis)
    return found


def _checked(stage: Stage) -> dict[str, Any]:
    c = numbers("c", stage.c)
    if c.ndim != 1 or not len(c):
        raise InputError(f"c must be a vector with at least one entry, but has shape {c.shape}")
    A = _matrix(stage.A, len(c))
    rows, columns = A.shape
    names = _names("column_names", stage.column_names, columns)
    state_in = indices("state_in", stage.state_in, columns, names=names or ())
    if not isinstance(stage.maximize, bool | None):
        raise InputError(f"maximize must be True, False or None, not {stage.maximize!r}")
    lb = vector("lb", stage.lb, columns, infinite=True)
    ub = vector("ub", stage.ub, columns, infinite=True)
    integrality = vector("integrality", stage.integrality, columns)
    _refuse("integrality", integrality, ~np.isin(integrality, (0, 1)), "must be 0 or 1")
    lb[state_in], ub[state_in], integrality[state_in] = -np.inf, np.inf, 0
    _refuse("lb", lb, lb == np.inf, "leaves no value")
    _refuse("ub", ub, ub == -np.inf, "leaves no value")
    _refuse("lb", lb, lb > ub, "is above ub")
    return {
        "c": c,
        "A": A,
        "b": vector("b", stage.b, rows),
        "sense": _senses(stage.sense, rows),
        "lb": lb,
        "ub": ub,
        "integrality": integrality.astype(bool),
        "state_in": state_in,
        "state_out": indices("state_out", stage.state_out, columns, names=names or ()),
        "offset": float(vector("offset", stage.offset, 1)[0]),
        "column_names": names,
        "row_names": _names("row_names", stage.row_names, rows),
    }


def numbers(name: str, value: Any, *, infinite: bool = False) -> Array:
    """A float copy of an argument, without NaN or values that solvers cannot take."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers ({error})") from None
    _refuse(name, array, np.isnan(array), "is not a number")
    if infinite:
        return np.where(abs(array) >= _INFINITE_BOUND, np.copysign(np.inf, array), array)
    _refuse(name, array, abs(array) >= LARGEST, f"must be finite and below {LARGEST:g} in size")
    return array


def vector(name: str, value: Any, size: int, *, infinite: bool = False) -> Array:
    """An argument as `size` floats; a scalar is repeated."""
    array = numbers(name, value, infinite=infinite)
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape != (size,):
        raise InputError(f"{name} must have {size} entries, but has shape {array.shape}")
    return array


def indices(
    name: str, value: Any, size: int, *, unique: bool = True, names: Sequence[str] | None = None
) -> Array:
    """An argument as positions below `size`. With `names`, an entry may also be one of those."""
    value = value if names is None else _placed(name, value, names)
    try:
        array = np.atleast_1d(np.array(value))
    except ValueError:
        array = np.zeros((1, 1))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of whole-number indices, not {value!r}")
    _refuse(name, array, (array < 0) | (array >= size), f"is outside 0..{size - 1}")
    if unique and len(np.unique(array)) < len(array):
        raise InputError(f"{name} names an index twice")
    return array.astype(np.int32)


def _placed(argument: str, value: Any, names: Sequence[str]) -> Any:
    """A list with each name replaced by its position, and a family's by those of its members."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value
    keys = [value] if isinstance(value, str) else value
    if not (np.iterable(keys) and any(isinstance(key, str) for key in keys)):
        return value
    place = {name: k for k, name in enumerate(names)}
    keys = [name for family in members(keys, names) for name in family]
    if unknown := [str(key) for key in keys if isinstance(key, str) and key not in place]:
        advice = nearest(unknown[0], names) if names else "; give column_names or row_names"
        raise InputError(f"{argument}: nothing is named {unknown[0]!r}{advice}")
    return [place[key] if isinstance(key, str) else key for key in keys]


def position(what: str, key: Any, names: Sequence[str] | None, size: int) -> Any:
    """The place of one row or column, or the places of a family."""
    if isinstance(key, str):
        if key not in (places := places_of(names)):
            advice = nearest(key, list(itertools.islice(places, 10_000)))
            raise InputError(f"there is no {what} named {key!r}{advice}")
        return places[key]
    try:
        return np.arange(size)[key]
    except (IndexError, ValueError):
        raise InputError(f"there is no {what} {key!r}: there are {size}") from None


def by_member(
    argument: str, given: Mapping[Any, Any], names: Sequence[str] | None, dimensions: int = 0
) -> dict[Any, Any]:
    """A mapping with each family's name replaced by its members'.

    A family's value is for all of them or, with more than `dimensions`, has an entry for each.
    """
    spread: dict[Any, Any] = {}
    for (key, value), family in zip(given.items(), members(given, names or ())):
        where, values = f"{argument}[{key!r}]", [value] * len(family)
        if family != [key] and numbers(where, value, infinite=True).ndim > dimensions:
            values = list(value)
        if len(values) != len(family):
            raise InputError(f"{where} needs an entry for each of its {len(family)} members")
        if twice := [name for name in family if name in spread]:
            raise InputError(f"{argument} names {twice[0]!r} twice")
        spread |= zip(family, values)
    return spread


def state_names(stage: Stage, side: str) -> list[str]:
    """The names of a stage's "state_in" or "state_out" columns; empty if it has no names."""
    return [stage.column_names[k] for k in getattr(stage, side)] if stage.column_names else []


def state_vector(name: str, value: Any, stage: Stage, side: str) -> Array:
    """A state as a vector. It may be given as a mapping from its columns' names, or positions."""
    size, names = len(getattr(stage, side)), state_names(stage, side)
    if not isinstance(value := as_mapping(value) if names else value, Mapping):
        return vector(name, value, size)
    value = by_member(name, value, names)
    given = indices(name, list(value), size, names=names)
    if missing := sorted(set(range(size)) - set(given.tolist())):
        raise InputError(f"{name} has no value for {names[missing[0]] if names else missing[0]!r}")
    return vector(name, list(value.values()), size)[given.argsort()]


def _matrix(value: Any, columns: int) -> sp.csr_array:
    if not sp.issparse(value):
        value = numbers("A", () if value is None else value)
        if value.shape == (0,):
            value = value.reshape(0, columns)
    if value.ndim != 2 or value.shape[1] != columns:
        raise InputError(f"A must have {columns} columns, as c has, but has shape {value.shape}")
    if np.iscomplexobj(value):
        raise InputError("A must hold real numbers (it is complex)")
    A = sp.csr_array(value, dtype=float, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    if (bad := np.flatnonzero(~(abs(A.data) < LARGEST))).size:
        row = np.searchsorted(A.indptr, bad[0], side="right") - 1
        raise InputError(
            f"A[{row}, {A.indices[bad[0]]}] = {A.data[bad[0]]} "
            f"must be a finite number below {LARGEST:g} in size"
        )
    return A


def _senses(value: Any, rows: int) -> Array:
    try:
        given = np.array(value, dtype=str)
    except ValueError:
        raise InputError(f"sense must be one string or {rows}, not {value!r:.60}") from None
    if given.ndim and given.shape != (rows,):
        raise InputError(f"sense must be one string or {rows}, but has shape {given.shape}")
    codes = _codes(given.astype("<U2")) if given.itemsize <= 8 else np.full(given.shape, 2)
    if (codes == 2).any():  # there are other spellings, or faults
        _refuse("sense", given, ~np.isin(given, list(_SENSES)), "must be '<=', '==' or '>='")
        given = np.where(given == "=", "==", given)
    return np.broadcast_to(given, rows).astype("<U2")


def _codes(symbols: Array) -> Array:
    """-1, 0 or 1 for "<=", "==" and ">=", and 2 for any other text. Numbers compare faster than text."""
    numbers, known = symbols.view(np.int64), _SYMBOLS.view(np.int64)
    return np.select(
        [numbers == each for each in known], [np.int8(k) for k in (-1, 0, 1)], np.int8(2)
    )


def sense_symbols(sense: Array) -> Array:
    """A `Program`'s senses as a `Stage` takes them."""
    return _SYMBOLS[sense + 1]


def _names(name: str, value: Sequence[str] | None, size: int) -> Sequence[str] | None:
    if value is None or (isinstance(value, LazyNames) and len(value) == size):
        return value
    names = Names(map(str, value)) if np.iterable(value) else None
    if names is None or len(names) != size or isinstance(value, str):
        raise InputError(f"{name} must be a list of {size} names")
    if len(set(names)) < size:
        twice = next(text for text, count in Counter(names).items() if count > 1)
        raise InputError(f"{name} has {twice!r} twice")
    return names


def _refuse(name: str, array: Array, bad: Array, reason: str) -> None:
    if bad.any():
        place = tuple(np.argwhere(bad)[0].tolist()) if array.ndim else ()
        raise InputError(f"{name}{list(place) if place else ''} = {array[place]} {reason}")
