"""Units for rows, columns, states and costs in which a solver's tolerances make sense.

All factors are powers of two, so scaling loses no digit.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.core.stage import Stage
from nda.errors import InputError, warn
from nda.solvers.protocol import Array

# Solvers cope by themselves if each row's and column's largest entry, and the typical right-hand
# side, are in these ranges.
_ENTRIES, _VALUES = (1e-3, 1e4), (1e-2, 1e6)
_TYPICAL_VALUE = 3  # as a power of two
_LEAST_RANGE = 2.0**-8  # of the typical value; no gain is worth hiding a column in a tolerance
_MOST_DIRECT = 3000  # unknowns, up to which the fit factorises its equations
_MOST_FINE = 20_000  # and up to which it iterates long; a larger fit would take as long as a solve
_FARTHEST = 9e19
_LARGEST_COST = 1e11  # cost that a solver is given


class Scaling:
    """A problem in better units. A user's value is the scaled one times `columns[node]`."""

    def __init__(self, given: Problem, *, wanted: bool = True) -> None:
        self.given = self.problem = given
        self._rows: dict[Name, Array] = {}
        self._columns: dict[Name | None, Array] = {}
        sizes = {name: _sizes(node) for name, node in given.nodes.items()} if wanted else {}
        if wanted and not _is_comfortable(list(sizes.values()), given.initial_state):
            self._rows, self._columns = _fit(given, sizes)
            try:
                self.problem = self._scaled(given)
            except InputError:  # an outlier has left the range that solvers take
                self._rows, self._columns = {}, {}

    def columns(self, name: Name) -> Array:
        """The unit of each of a node's columns."""
        return self._columns[name] if self._rows else np.ones(len(self.given.nodes[name].stage.c))

    def rows(self, name: Name) -> Array:
        """What each of a node's rows is multiplied by."""
        return self._rows[name] if self._rows else np.ones(len(self.given.nodes[name].stage.b))

    def states(self, name: Name | None) -> Array:
        """The unit of each of a node's outgoing states, or of the initial ones."""
        if name is None:
            return self._columns.get(None, np.ones(len(self.given.initial_state)))
        return self.columns(name)[self.given.nodes[name].stage.state_out]

    def applied_to(self, other: Problem) -> "Scaling":
        """Another problem of the same shape, in these units."""
        scaling = copy.copy(self)
        scaling.given, scaling.problem = other, self._scaled(other) if self._rows else other
        return scaling

    def _scaled(self, given: Problem) -> Problem:
        nodes = {name: self.node(name, node) for name, node in given.nodes.items()}
        start = given.initial_state / self._columns[None]
        return Problem(nodes, given.edges, initial_state=start, maximize=given.maximize)

    def node(self, name: Name, node: Node) -> Node:
        """A node with the shape of the one named, in these units."""
        if not self._rows:
            return node
        stage, random = node.stage, node.outcomes
        rows, columns = self._rows[name], self._columns[name]
        A = stage.A.copy()
        A.data = A.data * np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
        lb, ub = stage.lb / columns, stage.ub / columns
        stage = replace(stage, c=stage.c * columns, A=A, b=stage.b * rows, lb=lb, ub=ub)
        on_row, on_column = np.append(rows, 1)[random.row], columns[random.column]
        by_kind: Any = [on_row, on_column, 1 / on_column, 1 / on_column, on_row * on_column, 1.0]
        return Node(stage, random.multiplied(np.choose(random.kind, by_kind)))

    def costs(self, *, warn: bool = True) -> tuple[float, float]:
        """What to multiply costs by, which is negative when maximising, and the unit of cost."""
        costs = {
            name: np.maximum(*map(abs, node.outcomes.extremes(node.stage, Kind.c)))
            for name, node in self.problem.nodes.items()
        }
        if warn:
            self._warn(costs)
        sizes = np.concatenate(list(costs.values()))
        sign = -1.0 if self.problem.maximize else 1.0
        return sign / scale_of(sizes), float(sizes[sizes > 0].min(initial=1.0))

    def _warn(self, costs: dict[Name, Array]) -> None:
        entries = {name: abs(node.stage.A.data) for name, node in self.problem.nodes.items()}
        for what, sizes in (("cost", costs), ("matrix entry", entries)):
            joined = np.concatenate(list(sizes.values()))
            if joined.max(initial=0) <= tolerances.TOO_WIDE * joined[joined > 0].min(
                initial=np.inf
            ):
                continue
            name = max(sizes, key=lambda name: sizes[name].max(initial=0))
            stage, column = self.problem.nodes[name].stage, int(sizes[name].argmax())
            column = column if sizes is costs else stage.A.indices[column]
            label = repr(stage.column_names[column]) if stage.column_names else column
            warn(
                f"The problem is badly scaled: in the best units found, a {what} of column {label} in "
                f"stage {name!r} is {joined.max() / joined[joined > 0].min():.0e} times the smallest. "
                "If the gap will not close, make it smaller."
            )
            return


def scale_of(costs: Array) -> float:
    """A power of two near the typical cost that keeps the smallest above solvers' tolerances."""
    sizes = abs(costs[costs != 0])
    if not len(sizes):
        return 1.0
    typical = math.exp(np.log(sizes).mean())
    return 2.0 ** round(
        math.log2(max(min(typical, 100 * sizes.min()), sizes.max() / _LARGEST_COST))
    )


def _sizes(node: Node) -> tuple[Stage, sp.csr_array, Array]:
    """A node's stage, and the sizes of its matrix entries and right-hand sides in any outcome."""
    stage, random = node.stage, node.outcomes
    b, largest = abs(stage.b), np.concatenate([[], *(abs(t).max(axis=0) for t in random.tables)])
    b[random.row[random.of(Kind.b)]] = largest[random.of(Kind.b)]
    return stage, random.matrix(stage, largest), b


def _is_comfortable(sizes: list[tuple[Stage, sp.csr_array, Array]], start: Array) -> bool:
    largest = []
    for _, A, _ in sizes:
        by_row, by_column, entries = np.zeros(A.shape[0]), np.zeros(A.shape[1]), abs(A.data)
        np.maximum.at(by_row, np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), entries)
        np.maximum.at(by_column, A.indices, entries)
        largest += [by_row, by_column]
    entries = np.concatenate(largest)
    values = np.concatenate([abs(start), *(b for _, _, b in sizes)])
    typical = np.median(values[values > 0]) if values.any() else 1.0
    within = (entries == 0) | ((entries >= _ENTRIES[0]) & (entries <= _ENTRIES[1]))
    return bool(within.all() and _VALUES[0] <= typical <= _VALUES[1])


def _fit(problem: Problem, sizes: dict[Name, Any]) -> tuple[dict[Name, Array], dict[Any, Array]]:
    """Factors that bring the logarithms of all numbers near 0 (after Curtis and Reid, 1972).

    The misfit is counted in absolute value, so that a big-M entry or a penalty stays an outlier and
    does not drag the rest along. Numbers that are too small count more than those too large.
    """
    stages = [stage for stage, _, _ in sizes.values()]
    start = problem.initial_state

    def joined(name: str, first: Any) -> Array:
        own = [getattr(stage, name) for stage in stages]
        return np.concatenate([np.broadcast_to(first, len(start)), *own])

    A = sp.block_diag([sp.csr_array((0, len(start))), *(A for _, A, _ in sizes.values())]).tocoo()
    firsts = np.cumsum([len(start), *(len(stage.c) for stage in stages)])
    group = _shared_units(problem, dict(zip(problem.nodes, firsts)), firsts[-1])
    height, lb, ub = A.shape[0], joined("lb", start), joined("ub", start)
    # The unknowns: rows, groups of columns, the cost's unit, and a last one that is held at 0.
    cost, held = height + group.max() + 1, height + group.max() + 2
    whole = np.bincount(group, joined("integrality", 0))[group] > 0
    column = np.where(whole, held, height + group)
    b = np.concatenate([b for *_, b in sizes.values()])
    forced = np.maximum(np.maximum(lb, -ub), 0) / 2**_TYPICAL_VALUE
    reach = np.maximum(abs(lb), abs(ub)) / 2**_TYPICAL_VALUE
    # Each number, the unknown added to its logarithm, another with its sign, and the weights on
    # being too small and too large.
    parts = (
        (A.data, A.row, column[A.col], 1, 1 - 0.7 * whole[A.col], 0.7 - 0.5 * whole[A.col]),
        (b / 2**_TYPICAL_VALUE, np.arange(height), held, 1, 0.25, 0.03),
        (forced, held, column, -1, 0.25, 0.03),
        (reach, held, column, -1, 0.1, 0.0),
        (reach / _LEAST_RANGE, held, column, -1, 10.0, 0.0),
        (joined("c", 0), cost, column, 1, 0.01, 0.005),
    )
    table = np.hstack([np.array(np.broadcast_arrays(*part), dtype=float) for part in parts])
    numbers, first, second, sign, small, large = table[:, (table[0] != 0) & np.isfinite(table[0])]
    places = np.tile(np.arange(len(numbers)), 2), np.append(first, second)
    entries = np.append(np.ones(len(sign)), sign), tuple(own.astype(np.int32) for own in places)
    terms = sp.csr_array(entries, (len(sign), held + 1))
    powers = _least_misfit(terms[:, :held], np.log2(abs(numbers)), small, large)
    factors = 2.0 ** np.append(powers, 0).round()
    # A finite bound must not become so large that it counts as none.
    ends = np.where(np.isfinite([lb, ub]), np.abs([lb, ub]), 0.0).max(axis=0, initial=1.0)
    np.maximum.at(factors, column[~whole], 2.0 ** np.ceil(np.log2(ends[~whole] / _FARTHEST)))
    rows = np.split(factors[:height], np.cumsum([len(stage.b) for stage in stages])[:-1])
    columns = np.split(factors[column], firsts[:-1])
    return dict(zip(problem.nodes, rows)), dict(zip((None, *problem.nodes), columns))


def _shared_units(problem: Problem, first: dict[Name, Any], size: int) -> Array:
    """A label for each column of all nodes, the same for a state and all its copies."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    out: dict[Any, Array] = {n: first[n] + own.stage.state_out for n, own in problem.nodes.items()}
    out[None] = np.arange(len(problem.initial_state))
    into = {n: first[n] + node.stage.state_in for n, node in problem.nodes.items()}
    sources = np.concatenate([out[edge.parent][edge.states] for edge in problem.edges])
    copies = np.concatenate([into[edge.child] for edge in problem.edges])
    ties = sp.csr_matrix((np.ones(len(copies)), (sources, copies)), shape=(size, size))
    return connected_components(ties, directed=False)[1]


def _least_misfit(terms: sp.csr_array, logs: Array, small: Array, large: Array) -> Array:
    """Minimise the weighted size of `logs + terms @ powers`, by reweighted least squares."""
    from scipy.sparse.linalg import cg, spsolve  # slow to import

    size = terms.shape[1]
    direct = size <= _MOST_DIRECT
    rounds, steps = (25, 0) if direct else (6, 60) if size <= _MOST_FINE else (3, 25)
    if size > _MOST_FINE:  # memory sets the pace, and the powers are rounded anyway
        terms, logs, small, large = (own.astype(np.float32) for own in (terms, logs, small, large))
    powers, weights = np.zeros(size, logs.dtype), (small + large) / 2 * (large > 0)
    transposed, ridge = terms.T.tocsr(), sp.diags_array(np.full(size, 1e-6, logs.dtype))
    for _ in range(rounds):
        weighted = transposed.copy()
        weighted.data *= weights[weighted.indices]
        normal, target = weighted @ terms + ridge, -(weighted @ logs)
        if direct:
            powers = spsolve(sp.csc_matrix(normal), target)
        else:
            powers = cg(normal, target, powers, maxiter=steps, M=sp.diags(1 / normal.diagonal()))[0]
        misfit = logs + terms @ powers
        weights = np.where(misfit < 0, small, large) / np.maximum(abs(misfit), 1.0)
    return powers
