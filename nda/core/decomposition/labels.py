"""Which part of a split each column belongs to: as the user says, or as the matrix shows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support.names import families_of
from nda.core.stage import Stage
from nda.errors import InputError, nearest
from nda.solvers.protocol import Array

_MOST_FOUND = 200  # blocks; more are merged, as each costs a solver model and a cut
_MOST_STEPS = 6  # in the counts of entries, that are tried as the limit of what is dense
_LEAST_SHARE = 1e-3  # of the second largest block, below which one joins the first stage
_PER_STATE = 10  # columns of a block that a state weighs as much as
_MOST_DENSE = 0.2  # share of the columns, and of the rows, that may count as dense
_GROWTH = 1.5  # power of its size by which a program's solving time is taken to grow


def places_of(stage: Stage, given: Any, argument: str) -> tuple[Array, list[Any]]:
    """Each column's place in the list of labels, and that list. Under "blocks" it begins with None."""
    if (
        isinstance(given, np.ma.MaskedArray)
        and argument == "blocks"
        and given.shape == stage.c.shape
    ):
        named, inverse = np.unique(given.compressed(), return_inverse=True)
        (places := np.zeros(len(given), int))[~np.ma.getmaskarray(given)] = 1 + inverse
        return places, [None, *named.tolist()]
    labels = _listed(stage, given, argument)
    try:
        distinct = [own for own in dict.fromkeys(labels) if own is not None and own == own]
    except TypeError as error:
        raise InputError(
            f"{argument}: a label must be a number, text or a tuple ({error})"
        ) from None
    if argument == "blocks":
        order = [None, *distinct]
    else:
        try:
            order = sorted(distinct)
        except TypeError as error:
            raise InputError(f"stages: the labels cannot be sorted ({error})") from None
    place = {label: k for k, label in enumerate(order)}
    # A table of labels has NaN in place of None.
    places = np.array([place.get(label, 0 if argument == "blocks" else -1) for label in labels])
    if (places < 0).any():
        raise InputError(f"stages: column {stage.column_name(int(places.argmin()))!r} has no label")
    return places, [own.item() if isinstance(own, np.generic) else own for own in order]


def _listed(stage: Stage, given: Any, argument: str) -> list[Any]:
    size = len(stage.c)
    if hasattr(given, "to_dict") and all(isinstance(key, str) for key in given.index):
        given = given.to_dict()  # a pandas Series by name
    if isinstance(given, Mapping):
        return _mapped(stage, given, argument)
    if callable(given):
        return [_called(given, stage.column_name(k), argument) for k in range(size)]
    if isinstance(given, str | set) or not np.iterable(given):
        raise InputError(
            f"{argument} must be a label for each column, a mapping from names, or a function of "
            f"the name, not {given!r}"
        )
    labels = given.tolist() if isinstance(given, np.ndarray) else list(given)
    if len(labels) != size:
        raise InputError(f"{argument} has {len(labels)} labels, but the model has {size} columns")
    return labels


def _called(function: Callable[[str], Any], name: str, argument: str) -> Any:
    try:
        return function(name)
    except (LookupError, ValueError, AttributeError, TypeError) as error:
        raise InputError(
            f"{argument}: the function fails on column {name!r} ({error!r})"
        ) from error


def _mapped(stage: Stage, given: Mapping[Any, Any], argument: str) -> list[Any]:
    """A column's own name goes before its family's."""
    names, missing = stage.column_names or (), object()
    labels, families = [missing] * len(stage.c), families_of(names)
    place = {name: k for k, name in enumerate(names)} | {k: k for k in range(len(labels))}
    for key in sorted(given, key=place.__contains__):
        if key not in place and key not in families:
            advice = nearest(str(key), [*families, *names[:10_000]])
            raise InputError(f"{argument}: the model has no column or family {key!r}{advice}")
        for k in [place[key]] if key in place else families[key]:
            labels[k] = given[key]
    if lacking := [k for k, label in enumerate(labels) if label is missing]:
        more = f", nor have {len(lacking) - 1} more" * (len(lacking) > 1)
        advice = "; None puts a column in the first stage" * (argument == "blocks")
        name = stage.column_name(lacking[0])
        raise InputError(f"{argument}: column {name!r} has no label{more}{advice}")
    return labels


def find_blocks(stage: Stage) -> tuple[Array, list[Any]]:
    """As `places_of`. Blocks are what stays connected without the dense columns and the wide rows.

    The integers are one more candidate for the first stage. Of all candidates, that with the least
    work is taken, where each state counts heavily, and none that does not halve the work.
    """
    pattern = sp.csr_array((np.ones(stage.A.nnz), stage.A.indices, stage.A.indptr), stage.A.shape)
    degrees = (np.diff(pattern.indptr) > 1) @ pattern
    best, least = np.zeros(len(stage.c), int), float(len(stage.c)) ** _GROWTH / 2
    for first in _densest(degrees) + [stage.integrality] * bool(stage.integrality.any()):
        for ties in _densest(pattern @ ~first):
            places = _components(pattern, first, ties)
            if places.max() > 1 and (work := _work(pattern, places, first, ties)) < least:
                best, least = places, work
    sizes = np.bincount(best)
    is_kept = sizes >= _LEAST_SHARE * np.sort(sizes[1:])[-2:].min(initial=len(best))
    best = np.where(is_kept[best], np.append(0, is_kept[1:].cumsum())[best], 0)
    if best.max() > _MOST_FOUND:
        ends = np.cumsum(np.bincount(best)[1:])
        merged = np.unique((ends - 1) * _MOST_FOUND // ends[-1], return_inverse=True)[1]
        best = np.append(0, merged + 1)[best]
    return best, [None, *range(best.max())]


def _work(pattern: sp.csr_array, places: Array, first: Array, ties: Array) -> float:
    """A rough time for a split. Each state costs iterations, and so does each block's share of a row."""
    wide = sp.coo_array(pattern[np.flatnonzero(ties)])
    shares = len(np.unique(wide.row.astype(np.int64) * (places.max() + 1) + places[wide.col]))
    sizes = np.bincount(places).astype(float)
    sizes[0] = _PER_STATE * (first.sum() + shares)
    return float((sizes**_GROWTH).sum())


def _densest(counts: Array) -> list[Array]:
    """None of them, and those above each of the widest steps in their counts."""
    levels = np.unique(counts[counts > 0])
    steps = sorted(zip(levels[1:] / levels[:-1], levels[1:]), reverse=True)
    chosen = (counts >= level for _, level in steps)
    few = [mask for mask in chosen if mask.sum() <= max(_MOST_DENSE * len(counts), 4)]
    return [np.zeros(len(counts), bool), *few[:_MOST_STEPS]]


def _components(pattern: sp.csr_array, first: Array, ties: Array) -> Array:
    """0 for the `first` columns and for those in no row with another block column; else a block."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    rest = pattern[np.flatnonzero(~ties)][:, np.flatnonzero(~first)]
    graph = sp.csr_matrix(sp.block_array([[None, rest.T], [rest, None]])) if rest.nnz else None
    found = np.full(len(first), -1)
    if graph is not None:
        labels = connected_components(graph, directed=False)[1][: rest.shape[1]]
        found[~first] = np.where(rest.sum(axis=0) > 0, labels, -1)
    return np.unique(np.append(-1, found), return_inverse=True)[1][1:]
