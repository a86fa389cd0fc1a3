"""How a user's stage depends on the series' values, found by building it at a few of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.outcomes import Factor, Kind, Outcomes, difference, factors_from, same_layout
from nda.core.stage import Stage
from nda.errors import InputError
from nda.solvers.protocol import Array

Build = Callable[[int, Array], Stage]


def built(build: Build, step: int, values: Array) -> list[Stage]:
    """The user's stage at each row of values. All must have the same rows and columns."""
    if not callable(build):
        raise InputError(f"build must be a function of the step and the values, not {build!r}")
    stages = [build(step, np.array(own)) for own in values]
    for stage in stages:
        if not isinstance(stage, Stage):
            raise InputError(
                f"build({step}, values) must return a Stage, not {type(stage).__name__}; "
                "Stage.from_model makes one of another library's model"
            )
        if not same_layout(stages[0], stage):
            raise InputError(
                f"build({step}, values) has other rows, columns or states at other values"
            )
    return stages


@dataclass(frozen=True, eq=False)
class Dependence:
    """The entries that change are `base + values @ slopes`, where they are `is_linear`.

    They lie at `kind`, `row` and `column`, as in `Outcomes`.
    """

    kind: Array
    row: Array
    column: Array
    base: Array
    slopes: Array
    is_linear: Array

    def factor(self, values: Array) -> Factor:
        """The entries at each row of values, as equally likely outcomes."""
        given = [np.full(len(values), 1 / len(values))], [self.base + values @ self.slopes]
        return factors_from(*given, self.kind, self.row, self.column)[0]

    def place(self, stage: Stage, entry: Any) -> str:
        """An entry in the user's names."""
        row = repr(stage.row_name(self.row[entry]))
        column = repr(stage.column_name(self.column[entry]))
        bound = f"a bound of column {column}"
        words = f"the right-hand side of row {row}", f"the cost of column {column}", bound, bound
        return (*words, f"the entry of row {row} in column {column}", "the offset")[
            self.kind[entry]
        ]


def probe(build: Build, step: int, low: Array, high: Array) -> tuple[Stage, Dependence]:
    """The stage in the middle of a range of values, and how it changes within that range."""
    middle, size = (low + high) / 2, len(low)
    reach = np.where(high > low, (high - low) / 2, np.maximum(abs(middle), 1.0) / 8)
    mixed = low + (high - low) * np.random.default_rng(0).random((2, size))
    values = np.vstack([middle, middle + np.diag(reach), low, high, mixed])
    stages = built(build, step, values)
    random = Outcomes(stages[0], [difference(np.full(len(values), 1 / len(values)), stages)])
    with np.errstate(invalid="ignore"):  # a bound that is infinite at some values
        [table] = random.tables
        slopes = (table[1 : 1 + size] - table[0]) / reach[:, None]
        base, noise = table[0] - middle @ slopes, tolerances.WHOLE * abs(table).max(axis=0)
        is_linear = (abs(base + values @ slopes - table) <= noise).all(axis=0)
    base = np.where(abs(base) <= tolerances.PARALLEL * noise / tolerances.WHOLE, 0.0, base)
    return stages[0], Dependence(random.kind, random.row, random.column, base, slopes, is_linear)


def in_costs(dependence: Dependence) -> Array:
    """The entries that multiply a decision."""
    return np.flatnonzero(np.isin(dependence.kind, (Kind.c, Kind.A)))
