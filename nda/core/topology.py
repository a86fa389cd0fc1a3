"""The order of a problem graph's nodes, its cycles, and sums along its edges."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nodes import Edge, Name
from nda.errors import InputError
from nda.solvers.protocol import Array


def find_levels(leaving: Mapping[Name | None, list[Edge]]) -> tuple[list[list[Name]], bool]:
    """The reachable nodes by their longest distance from the start, and whether there is a cycle.

    Edges that lead back, as a depth-first search meets them, do not count toward distances.
    """
    finished: dict[Name | None, int] = {}
    seen: set[Name | None] = {None}
    stack: list[tuple[Name | None, Any]] = [(None, iter(leaving[None]))]
    while stack:
        name, edges = stack[-1]
        if (edge := next((e for e in edges if e.child not in seen), None)) is None:
            finished[stack.pop()[0]] = len(finished)
        else:
            seen.add(edge.child)
            stack.append((edge.child, iter(leaving[edge.child])))
    depth: dict[Name | None, int] = {None: -1}
    is_cyclic = False
    for name in reversed(finished):
        for edge in leaving[name]:
            if finished[edge.child] < finished[name]:
                depth[edge.child] = max(depth.get(edge.child, 0), depth[name] + 1)
            else:
                is_cyclic = True
    levels: list[list[Name]] = [[] for _ in range(max(depth.values()) + 1)]
    for name in leaving:
        if name is not None and name in depth:
            levels[depth[name]].append(name)
    return levels, is_cyclic


def check_cycles(names: Sequence[Name | None], edges: Sequence[Edge]) -> None:
    """Refuse cycles over which the expected, discounted number of visits is not finite."""
    from scipy.sparse.csgraph import connected_components  # slow to import
    from scipy.sparse.linalg import splu

    weights = _weights(names, edges)
    labels = connected_components(sp.csr_matrix(weights), connection="strong")[1]
    for label in np.flatnonzero(np.bincount(labels, 1 + (weights.diagonal() > 0)) > 1):
        members = np.flatnonzero(labels == label)
        rest = (1 - tolerances.WHOLE) * sp.identity(len(members)) - weights[members][:, members]
        try:
            visits = splu(sp.csc_matrix(rest)).solve(np.ones(len(members)))
        except RuntimeError:  # singular
            visits = np.zeros(1)
        if not (visits > 0).all():
            raise InputError(
                f"the cycle through stage {names[members[0]]!r} has a weight of 1 or more, so its "
                "costs add up for ever; give it a discount below 1, or a chance of ending"
            )


def _weights(names: Sequence[Name | None], edges: Sequence[Edge]) -> sp.csr_array:
    """Probability times discount, from each node to each."""
    place = {name: k for k, name in enumerate(names)}
    ends = [place[edge.parent] for edge in edges], [place[edge.child] for edge in edges]
    weights = [edge.probability * edge.discount for edge in edges]
    return sp.csr_array((weights, ends), shape=(len(place), len(place)))


def totals(names: Sequence[Name | None], edges: Sequence[Edge], own: Array) -> Array:
    """The discounted total, from each node on, of an amount at each; -inf is allowed."""
    weights = _weights(names, edges)
    if not sp.tril(weights).nnz:
        totals = own.copy()
        for k in reversed(range(len(own))):
            row = slice(*weights.indptr[k : k + 2])
            totals[k] += weights.data[row] @ totals[weights.indices[row]]
        return totals
    from scipy.sparse.linalg import spsolve  # slow to import

    endless = np.isinf(own)
    while ((spread := endless | (weights @ endless > 0)) != endless).any():
        endless = spread
    totals = spsolve(sp.csc_matrix(sp.identity(len(own)) - weights), np.where(endless, 0, own))
    return np.where(endless, -np.inf, totals - tolerances.NOISE_SHARE * abs(totals))
