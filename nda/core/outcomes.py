"""Randomness in a node: independent factors, each storing only the entries that it changes."""

import enum
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda._support.labels import aligned, as_mapping, labels_of
from nda.core.stage import Stage, by_member, indices, numbers, vector
from nda.errors import InputError
from nda.solvers.protocol import Array


class Kind(enum.IntEnum):
    """The part of a stage that a random entry lies in, named as in `Stage`."""

    b = 0
    c = 1
    lb = 2
    ub = 3
    A = 4
    offset = 5


@dataclass(frozen=True, eq=False)
class Factor:
    """A discrete random variable that replaces entries of a stage.

    `b` maps a row, `c`, `lb` and `ub` a column, and `A` a `(row, column)` pair to one value per
    probability. Rows and columns are indices, or the stage's names for them. A family's name
    takes such values for all its members, or a row of them for each. A node's factors are
    independent, and their product is never listed.
    """

    probabilities: Any
    _: KW_ONLY
    b: Mapping[Any, Any] = field(default_factory=dict)
    c: Mapping[Any, Any] = field(default_factory=dict)
    lb: Mapping[Any, Any] = field(default_factory=dict)
    ub: Mapping[Any, Any] = field(default_factory=dict)
    A: Mapping[tuple[Any, Any], Any] = field(default_factory=dict)
    offset: Any = None


def checked_probabilities(name: str, value: Any) -> Array:
    """Probabilities that are not negative and sum to 1, rid of rounding."""
    probabilities = numbers(name, value)
    if probabilities.ndim != 1 or (probabilities < 0).any():
        raise InputError(f"{name} must be a list of numbers that are not negative")
    if abs(probabilities.sum() - 1) > tolerances.PROBABILITY:
        raise InputError(f"{name} sum to {probabilities.sum():.10g}, not 1")
    return probabilities / probabilities.sum()


class Outcomes:
    """A stage's checked factors. An outcome is one choice from each factor.

    Entry `e` of the random data lies at `kind[e]`, `row[e]`, `column[e]`; `base[e]` is the
    stage's own value there.
    """

    def __init__(self, stage: Stage, factors: Sequence[Factor]) -> None:
        self.probabilities = [
            checked_probabilities("probabilities", f.probabilities) for f in factors
        ]
        places: list[tuple[int, int, int]] = []
        self.tables = []
        for factor, probabilities in zip(factors, self.probabilities):
            entries = dict(_entries(stage, factor, len(probabilities)))
            places += entries
            self.tables.append(np.reshape(list(entries.values()), (-1, len(probabilities))).T)
        if len(set(places)) < len(places):
            raise InputError("two factors change the same entry")
        self.kind, self.row, self.column = np.array(places, np.int32).reshape(-1, 3).T.copy()
        self.count = math.prod(int(np.count_nonzero(p)) for p in self.probabilities)
        self.base = self.entries_of(stage)

    def entries_of(self, stage: Stage) -> Array:
        """A stage's own values at the random entries."""
        own = np.zeros(len(self.kind))
        for kind in (Kind.c, Kind.lb, Kind.ub):
            own[self.of(kind)] = getattr(stage, kind.name)[self.column[self.of(kind)]]
        own[self.of(Kind.b)] = stage.b[self.row[self.of(Kind.b)]]
        own[self.of(Kind.offset)] = stage.offset
        if len(in_matrix := self.of(Kind.A)):
            own[in_matrix] = stage.A[self.row[in_matrix], self.column[in_matrix]]
        return own

    def of(self, kind: Kind) -> Array:
        """The entries of one kind."""
        return (self.kind == kind.value).nonzero()[0]

    def values(self, outcomes: Array) -> Array:
        """The random entries of each outcome, outcome by entry."""
        parts = [table[outcomes[:, k]] for k, table in enumerate(self.tables)]
        return parts[0] if len(parts) == 1 else np.hstack([np.zeros((len(outcomes), 0)), *parts])

    def mean(self) -> Array:
        """The mean of each random entry."""
        means = [p[p > 0] @ table[p > 0] for p, table in zip(self.probabilities, self.tables)]
        return np.concatenate([[], *means])

    def support(self) -> tuple[Array, Array]:
        """Every outcome of positive probability, and that probability. Neighbours differ little."""
        outcomes, probabilities = np.zeros((1, 0), np.int32), np.ones(1)
        for factor in self.probabilities:
            possible = np.flatnonzero(factor).astype(np.int32)
            choice = np.tile(possible, (len(outcomes), 1))
            if outcomes.shape[1]:
                choice[1::2] = possible[::-1]  # back and forth, as in a Gray code
            outcomes = np.column_stack([np.repeat(outcomes, len(possible), axis=0), choice.ravel()])
            probabilities = np.repeat(probabilities, len(possible)) * factor[choice.ravel()]
        return outcomes, probabilities

    def sample(self, outcomes: Array) -> Factor:
        """Some outcomes, equally likely, as one factor."""
        chances = np.full(len(outcomes), 1 / len(outcomes))
        return factors_from([chances], [self.values(outcomes)], self.kind, self.row, self.column)[0]

    def multiplied(self, by: Array | float) -> list[Factor]:
        """The factors, by index, with each random entry multiplied by a number."""
        ends = np.cumsum([table.shape[1] for table in self.tables], dtype=int)
        parts = np.split(np.broadcast_to(by, len(self.kind)), ends)
        tables = [table * part for table, part in zip(self.tables, parts)]
        return factors_from(self.probabilities, tables, self.kind, self.row, self.column)

    def extremes(self, stage: Stage, kind: Kind) -> tuple[Array, Array]:
        """The least and greatest value that each entry of `c`, `lb`, `ub` or `offset` takes."""
        low = np.array(getattr(stage, kind.name), dtype=float, ndmin=1)
        high = low.copy()
        if len(entries := self.of(kind)):
            tables = [table[p > 0] for table, p in zip(self.tables, self.probabilities)]
            low[self.column[entries]] = np.concatenate([t.min(axis=0) for t in tables])[entries]
            high[self.column[entries]] = np.concatenate([t.max(axis=0) for t in tables])[entries]
        return low, high

    def realised(self, stage: Stage, values: Array) -> Stage:
        """The stage with its random entries set to `values`."""
        changes: dict[str, Any] = {}
        for kind in (Kind.b, Kind.c, Kind.lb, Kind.ub):
            entries = self.of(kind)
            changes[kind.name] = array = getattr(stage, kind.name).copy()
            array[(self.row if kind is Kind.b else self.column)[entries]] = values[entries]
        for entry in self.of(Kind.offset):
            changes["offset"] = values[entry]
        return replace(stage, A=self.matrix(stage, values), **changes)

    def matrix(self, stage: Stage, values: Array) -> sp.csr_array:
        """The stage's matrix with its random entries set to `values`."""
        if not len(entries := self.of(Kind.A)):
            return stage.A
        place = self.row[entries], self.column[entries]
        old, new = (sp.csr_array((v[entries], place), stage.A.shape) for v in (self.base, values))
        return stage.A - old + new


def factors_from(
    probabilities: list[Array], tables: list[Array], kind: Array, row: Array, column: Array
) -> list[Factor]:
    """The factors that the arrays of `Outcomes` describe."""
    places, factors = zip(map(Kind, kind.tolist()), row.tolist(), column.tolist()), []
    for chances, table in zip(probabilities, tables):
        parts: dict[str, Any] = {each.name: {} for each in Kind}
        for values, (part, i, j) in zip(table.T, places):
            parts[part.name][{Kind.b: i, Kind.A: (i, j)}.get(part, j)] = values
        factors.append(Factor(chances, **parts | {"offset": parts["offset"].get(0)}))
    return factors


def _entries(stage: Stage, factor: Factor, count: int) -> Any:
    rows: Any = functools.partial(indices, size=len(stage.b), names=stage.row_names or ())
    columns: Any = functools.partial(indices, size=len(stage.c), names=stage.column_names or ())
    copies, outcomes = set(stage.state_in.tolist()), labels_of(factor.probabilities)
    for kind in Kind:
        given = getattr(factor, kind.name)
        if kind is Kind.offset:
            given = {} if given is None else {0: given}
        if not isinstance(given := as_mapping(given), Mapping):
            raise InputError(f"a factor's {kind.name} must be a mapping, not {given!r}")
        if kind is not Kind.A:
            given = by_member(
                kind.name, given, stage.row_names if kind is Kind.b else stage.column_names, 1
            )
        keys, none = list(given), [0] * len(given)
        if kind is Kind.A:
            if any(isinstance(key, str) or np.shape(key) != (2,) for key in keys):
                raise InputError("a factor's A must have (row, column) pairs as keys")
            row = rows("the factor's rows of A", [key[0] for key in keys], unique=False)
            column = columns("the factor's columns of A", [key[1] for key in keys], unique=False)
            if len(set(zip(row, column))) < len(keys):
                raise InputError("a factor's A names an entry twice")
        else:
            found = (rows if kind is Kind.b else columns)(f"the factor's keys of {kind.name}", keys)
            row, column = (found, none) if kind is Kind.b else (none, found)
        bound = kind in (Kind.lb, Kind.ub)
        for key, i, j in zip(keys, row, column):
            where = f"{kind.name}[{key}]"
            values = vector(where, aligned(where, given[key], outcomes), count, infinite=bound)
            if bound and (values == (np.inf if kind is Kind.lb else -np.inf)).any():
                raise InputError(f"{kind.name}[{key}] leaves no value")
            if not (bound and j in copies):
                yield (int(kind), int(i), int(j)), values


def same_layout(first: Stage, second: Stage) -> bool:
    """Whether two stages differ in their numbers alone, and so can share a solver model."""
    return (
        first.A.shape == second.A.shape
        and (first.column_names, first.row_names) == (second.column_names, second.row_names)
        and all(
            np.array_equal(getattr(first, name), getattr(second, name))
            for name in ("sense", "integrality", "state_in", "state_out", "maximize")
        )
    )


def difference(probabilities: Array, stages: Sequence[Stage]) -> Factor:
    """The factor that turns the first of some same-layout stages into each of them."""
    changes: dict[str, Any] = {}
    for name in ("b", "c", "lb", "ub"):
        table = np.array([getattr(stage, name) for stage in stages])
        changes[name] = {int(k): table[:, k] for k in np.flatnonzero((table != table[0]).any(0))}
    if any(stage.offset != stages[0].offset for stage in stages):
        changes["offset"] = [stage.offset for stage in stages]
    changed = sum((abs(stage.A - stages[0].A) for stage in stages), sp.csr_array(stages[0].A.shape))
    rows, columns = changed.nonzero()
    if len(rows):
        table = np.array([stage.A[rows, columns] for stage in stages])
        changes["A"] = dict(zip(zip(rows.tolist(), columns.tolist()), table.T))
    return Factor(probabilities, **changes)
