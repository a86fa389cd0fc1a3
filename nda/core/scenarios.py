"""A two-stage problem's stages, from one whole model for each scenario."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nda.core.stage import Stage, indices
from nda.errors import InputError
from nda.solvers.protocol import Array


def two_stages(models: Any, first_stage: Any) -> tuple[Stage, list[Stage]]:
    """The first stage, on which all models must agree, and each one's second stage."""
    if isinstance(models, str) or not np.iterable(models):
        raise InputError("models must be a list of models, or map the scenarios' names to them")
    wholes, parts = dict[Any, tuple[Stage, Array]](), dict[Any, tuple[Stage, Stage]]()
    try:
        # Each is read at once, as a generator may hand out one model again with other data.
        for name, model in models.items() if isinstance(models, Mapping) else enumerate(models):
            wholes[name] = _whole(model, first_stage)
        later = {
            m.row_name(k)
            for m, first in wholes.values()
            for k in np.flatnonzero(_has_recourse(m, first)).tolist()
        }
        for name, (model, first) in wholes.items():
            parts[name] = _parts(model, first, later, next(iter(parts.values()), None))
    except InputError as error:
        raise InputError(f"scenario {name!r}: {error}") from None
    if not parts:
        raise InputError("models must have at least one scenario")
    (lead, (common, _)), *others = parts.items()
    for name, (own, _) in others:
        if difference := _difference(common, own):
            raise InputError(
                f"the first stages of scenarios {lead!r} and {name!r} differ in {difference}"
            )
    # What a scenario pays for the first decision beyond the least price is a cost of its own.
    least = np.min([own.c for own, _ in parts.values()], axis=0)
    return replace(common, c=least), [
        _charged(second, own.c - least) for own, second in parts.values()
    ]


def _charged(second: Stage, prices: Array) -> Stage:
    if not prices.any():
        return second
    return replace(second, c=np.append(prices, second.c[len(prices) :]))


def _whole(model: Any, first_stage: Any) -> tuple[Stage, Array]:
    """A model as a stage with names, and its first stage's columns."""
    if isinstance(model, Stage):
        first = indices("first_stage", first_stage, len(model.c), names=model.column_names or ())
    else:
        first = (model := Stage.from_model(model, state_out=first_stage)).state_out
    if not len(first):
        raise InputError("first_stage must name at least one variable")
    return replace(model, column_names=[model.column_name(k) for k in range(len(model.c))]), first


def _has_recourse(model: Stage, first: Array) -> Array:
    return abs(model.A) @ ~np.isin(np.arange(len(model.c)), first) > 0


def _parts(
    model: Stage, first: Array, with_recourse: set[str], lead: tuple[Stage, Stage] | None
) -> tuple[Stage, Stage]:
    """One model's two stages, in the order of the leading model's columns and rows.

    A row whose recourse is 0 in this scenario stays in the second stage, if it has some in another.
    """
    rest = np.setdiff1d(np.arange(len(model.c)), first)
    is_later = np.array([model.row_name(k) in with_recourse for k in range(len(model.b))], bool)
    later = np.flatnonzero(is_later)
    if lead is not None:
        first = _ordered(first, model.column_names, lead[0].column_names)
        rest = _ordered(rest, model.column_names, (lead[1].column_names or ())[len(first) :])
        later = _ordered(later, model.row_names, lead[1].row_names)
    states, both = np.arange(len(first)), np.append(first, rest)
    costs = np.append(0 * states, model.c[rest])
    return (
        _part(model, np.flatnonzero(~is_later), first, c=model.c[first], state_out=states),
        _part(model, later, both, c=costs, state_in=states, offset=model.offset),
    )


def _ordered(places: Array, names: Any, wanted: Any) -> Array:
    own = {names[k]: k for k in places.tolist()} if names else {}
    return (
        np.array([own[name] for name in wanted], int)
        if wanted and own.keys() == set(wanted)
        else places
    )


def _part(model: Stage, rows: Array, columns: Array, **own: Any) -> Stage:
    own |= {name: getattr(model, name)[columns] for name in ("lb", "ub", "integrality")}
    own |= {"A": model.A[rows][:, columns], "b": model.b[rows], "sense": model.sense[rows]}
    own["row_names"] = model.row_names and [model.row_names[k] for k in rows]
    return Stage(
        **own, column_names=[model.column_name(k) for k in columns], maximize=model.maximize
    )


def _difference(one: Stage, other: Stage) -> str:
    """Where two first stages differ; empty if they do not."""
    if lone := set(one.column_names or ()) ^ set(other.column_names or ()):
        return f"their variables: only one has {min(lone)!r}"
    for key, what in (("lb", "lower bound"), ("ub", "upper bound"), ("integrality", "kind")):
        a, b = getattr(one, key), getattr(other, key)
        if len(unequal := np.flatnonzero(~np.isclose(a, b, 1e-11, 0))):
            return f"the {what} of {one.column_name(k := unequal[0])!r}: {a[k]} and {b[k]}"
    mine, theirs = _rows(one), _rows(other)
    pairs = (mine, theirs), (theirs, mine)
    if lone_rows := [
        name for these, those in pairs for key, name in these.items() if key not in those
    ]:
        return (
            f"the row {lone_rows[0]!r}, which has only first-stage variables. If it is meant to "
            "hold in one scenario, it binds the first stage in all: add it to every model"
        )
    return ""


def _rows(stage: Stage) -> dict[Any, str]:
    """The rows' names by their contents, since generated names need not agree."""
    A, rows = stage.A, {}
    for k in range(len(stage.b)):
        own = slice(*A.indptr[k : k + 2])
        numbers = tuple(f"{value + 0.0:.11g}" for value in (*A.data[own], stage.b[k]))
        rows[A.indices[own].tobytes(), stage.sense[k], numbers] = stage.row_name(k)
    return rows
