"""What a plan or a simulation decides, and estimates of its value."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from nda._support.names import Names, family_of
from nda.core.nodes import Name
from nda.core.stage import position
from nda.errors import InputError, check_type, nearest
from nda.solvers.protocol import Array

TABLE_COLUMNS = "path", "stage", "node", "kind", "name", "value"


@dataclass(frozen=True)
class Estimate:
    """A statistical estimate of a policy's expected value, with a 95% confidence interval."""

    mean: float
    low: float
    high: float
    paths: int

    @classmethod
    def of(cls, values: Array) -> "Estimate":
        """From independent values."""
        from scipy.special import stdtrit  # slow to import

        mean, count = float(values.mean()), len(values)
        if count < 2 or not math.isfinite(mean):
            return cls(mean, -math.inf, math.inf, count)
        half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
        return cls(mean, mean - half, mean + half, count)


@dataclass(frozen=True)
class Distribution:
    """A policy's total on sampled paths: its mean, its 5%, 50% and 95% quantiles, and the mean of
    the worst 5%. These are estimates, and none of them is a nested risk."""

    mean: float
    quantiles: dict[float, float]
    tail_mean: float
    paths: int

    @classmethod
    def of(cls, values: Array, maximize: bool = False) -> "Distribution":
        """From independent values, such as those of a `Simulation`."""
        levels, ordered = (0.05, 0.5, 0.95), np.sort(values)[:: 1 if maximize else -1]
        quantiles = dict(zip(levels, np.quantile(values, levels, method="nearest").tolist()))
        tail = ordered[: math.ceil(0.05 * len(values))]
        return cls(float(values.mean()), quantiles, float(tail.mean()), len(values))


@dataclass(frozen=True, eq=False)
class Decisions:
    """A node's decisions: a row of `x` for each incoming `state` and `outcome` that was met.

    `state_out` is the outgoing state, and `outcome` has a column per factor.
    `cost` is the stage's own, undiscounted. In a simulation,
    `path` and `stage` say whose row it is. `decisions["name"]` is that column of `x`, or a family's
    columns. If duals were
    asked for, `duals` has a column per row, and `marginal_values` one per incoming state.
    """

    x: Array
    state: Array
    outcome: Array
    probability: Array
    cost: Array
    path: Array | None = None
    column_names: Sequence[str] | None = field(default=None, repr=False)
    _: KW_ONLY
    stage: Array | None = field(default=None, repr=False)
    state_out: Any = field(default=None, repr=False)
    duals: Array | None = field(default=None, repr=False)
    marginal_values: Array | None = field(default=None, repr=False)
    row_names: Sequence[str] | None = field(default=None, repr=False)
    state_names: Sequence[str] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for key in ("column_names", "row_names"):
            if type(names := getattr(self, key)) in (list, tuple):  # as from a file
                object.__setattr__(self, key, Names(names))

    def __getitem__(self, column: str | int) -> Array:
        return self.x[:, position("column", column, self.column_names, self.x.shape[1])]

    def dual(self, row: str | int) -> Array:
        """The change in the node's objective, future cost included, per unit of a right-hand side.

        It is in the user's sign, and is not discounted to the start. With integers, it is that of
        the LP with them fixed.
        """
        return _priced(self.duals, "row", row, self.row_names)

    def marginal_value(self, state: str | int) -> Array:
        """As `dual`, per unit of an incoming state: its column's name, or its place in `state_in`."""
        return _priced(self.marginal_values, "incoming state", state, self.state_names)


class ByNode(dict[Name, Decisions]):
    """Decisions by node name. A stage that has one node also goes by its index."""

    def __init__(
        self, decisions: Mapping[Name, Decisions], levels: Sequence[Sequence[Name]] = ()
    ) -> None:
        super().__init__(decisions)
        self._stages = {t: level[0] for t, level in enumerate(levels) if len(level) == 1}

    def __missing__(self, key: Any) -> Decisions:
        if self._stages.get(key) not in self:
            raise KeyError(key)
        return self[self._stages[key]]


def _priced(table: Array | None, what: str, key: Any, names: Sequence[str] | None) -> Array:
    if table is None:
        raise InputError("these decisions have no duals; simulate or decide with duals=True")
    return table[:, position(what, key, names, table.shape[1])]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each path's discounted total (infinite if it met an infeasible state), and the decisions by node.

    A replay counts the steps at which history was `outside` what the policy was trained on. In
    `forced` of them, no decision could keep every trained outcome feasible. `foresight` has each
    path's total under perfect foresight, if a replay was asked for it.
    """

    values: Array
    decisions: Mapping[Name, Decisions]
    outside: int = 0
    forced: int = 0
    foresight: Array | None = None

    @property
    def estimate(self) -> Estimate:
        """The mean of the paths."""
        return Estimate.of(self.values)

    def table(self, names: Collection[str | int] | None = None) -> dict[str, Array]:
        """One row for each value, by column, as `pandas.DataFrame` takes it.

        The columns are `path`, `stage`, `node`, `kind`, `name` and `value`. `kind` is "column",
        "cost", "dual" or "marginal value". What has no name goes by its index, as text. `names`
        chooses some of them, or families of them.
        """
        check_type("names", names, Collection | None, "a list of names")
        names = [names] if isinstance(names, str | int) else names
        wanted, seen, parts = None if names is None else set(map(str, names)), set[str](), []
        for node, own in self.decisions.items():
            for kind, values, labels in _series(own):
                seen.update(labels, map(family_of, labels))
                kept = [
                    k
                    for k, label in enumerate(labels)
                    if wanted is None or {label, family_of(label)} & wanted
                ]
                texts = (np.array(t, object) for t in (node, kind, [labels[k] for k in kept]))
                steps = (np.reshape(np.asarray(a), (-1, 1)) for a in (own.path, own.stage))
                arrays = np.broadcast_arrays(*steps, *texts, values[:, kept])
                parts.append([array.ravel() for array in arrays])
        if unknown := sorted((wanted or set()) - seen):
            raise InputError(f"nothing is named {unknown[0]!r}{nearest(unknown[0], seen)}")
        columns = [np.concatenate(column) for column in zip(*parts)]
        order = np.lexsort((columns[1], columns[0]))
        return {heading: column[order] for heading, column in zip(TABLE_COLUMNS, columns)}


def _series(own: Decisions) -> Iterator[tuple[str, Array, list[str]]]:
    for kind, values, names in (
        ("column", own.x, own.column_names),
        ("cost", own.cost[:, None], ["cost"]),
        ("dual", own.duals, own.row_names),
        ("marginal value", own.marginal_values, own.state_names),
    ):
        if values is not None:
            yield kind, values, list(names or map(str, range(values.shape[1])))
