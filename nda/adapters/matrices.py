"""What every adapter gives.

An adapter is a module with `is_model(model)`, `matrices(model, state_in)`, and `keys(model,
variable)`, which gives the names or indices of one of the library's variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from nda.errors import InputError
from nda.solvers.protocol import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrices:
    """A linear model with `row_lower <= A @ x <= row_upper`. A missing name is empty.

    If a library's own rows are not these, `owners` has the own one for each, and `owner_names` their
    names. `load(x, duals, objective, is_optimal)` writes an answer, with a dual for each own row.
    `clear(status)` takes away an earlier answer, after a run that has no plan.
    """

    c: Array
    offset: float
    maximize: bool
    A: Any
    row_lower: Array
    row_upper: Array
    lb: Array
    ub: Array
    integer: Array
    column_names: Sequence[str]
    row_names: Sequence[str]
    owners: Array | None = None
    owner_names: list[str] | None = None
    load: Callable[..., None] | None = None
    clear: Callable[[str], None] | None = None


def not_linear(what: str) -> InputError:
    """The error for a part of a model that is not a mixed-integer linear program's."""
    return InputError(f"the model has {what}, and a stage must be a mixed-integer linear program")
