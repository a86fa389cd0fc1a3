"""Binary expansion: states written in bits, so that the exact cut families apply."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.nodes import Name, Node
from nda.core.problem import Problem
from nda.core.scaling import Scaling
from nda.core.stage import Stage
from nda.cuts.protocol import Domain
from nda.errors import InputError
from nda.solvers.protocol import Array

_MOST_BITS = 20  # beyond this, a bit's integrality tolerance moves the state noticeably


class BinaryExpansion:
    """A problem whose states are followed by bits, with `state = origin + step * number`.

    Columns, rows and states keep their positions, so cuts and decisions carry over. Bounded
    integer states are expanded exactly. With a `precision`, continuous states are too, which
    restricts them to its multiples.
    """

    def __init__(
        self, scaling: Scaling, outgoing: dict[Name | None, Domain], precision: float | None
    ) -> None:
        self._grids = _shared_grids(scaling, outgoing, precision)
        self.bits = sum(len(grid.owner) for grid in self._grids.values())
        self._reads = {e.child: self._grids[e.parent].of(e.states) for e in scaling.problem.edges}
        self.problem = self.applied_to(scaling.problem)

    def applied_to(self, problem: Problem) -> Problem:
        """A scaled problem of the same shape, with these bits."""
        edges = []
        for edge in problem.edges:
            grid = self._grids[edge.parent]
            bits = [k for state in edge.states for k in np.flatnonzero(grid.owner == state)]
            states = np.append(edge.states, len(grid.origin) + np.array(bits, int))
            edges.append(replace(edge, states=states))
        nodes = {name: self.node(name, node) for name, node in problem.nodes.items()}
        start = self.expand(None, problem.initial_state)
        return Problem(nodes, edges, initial_state=start, maximize=problem.maximize)

    def node(self, name: Name, node: Node) -> Node:
        """A scaled node with the shape of the one named, with these bits."""
        stage = _with_bits(node.stage, "state_in", self._reads[name])
        stage = _with_bits(stage, "state_out", self._grids[name])
        return Node(stage, node.outcomes.multiplied(1.0))

    def expand(self, name: Name | None, state: Array, *, incoming: bool = False) -> Array:
        """A node's outgoing or incoming states, along the last axis, followed by their bits."""
        grid = self._reads[name] if incoming and name is not None else self._grids[name]
        number = (state - grid.origin) / grid.step
        is_off = (grid.rest != 0) & (abs(number - number.round()) > tolerances.WHOLE)
        whole = np.round(number - is_off * grid.rest)[..., grid.owner]
        bits = np.where(grid.is_rest, is_off[..., grid.owner], whole // grid.place % 2)
        return np.concatenate([state, bits], axis=-1)

    def mark(self, incoming: dict[Name, Domain]) -> None:
        """Note in the expanded problem's domains which states the bits determine."""
        for name, grid in self._reads.items():
            incoming[name].spelled[grid.owner] = True


class _Grid:
    """For each state its origin, step and number of bits; for each bit its state and place.

    An initial state may lie off the grid, by a `rest` in steps. That has a bit which no node sets.
    """

    def __init__(self, origin: Array, step: Array, bits: Array, rest: Array) -> None:
        self.origin, self.step, self.bits, self.rest = origin, step, bits, rest
        counts = bits + (rest != 0)
        self.owner = np.repeat(np.arange(len(bits)), counts)
        position = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[self.owner]
        self.is_rest = position == bits[self.owner]
        self.place = np.where(self.is_rest, rest[self.owner], 2.0**position)

    def of(self, states: Array) -> "_Grid":
        return _Grid(self.origin[states], self.step[states], self.bits[states], self.rest[states])


def _shared_grids(
    scaling: Scaling, outgoing: dict[Name | None, Domain], precision: float | None
) -> dict[Name | None, _Grid]:
    """One grid per outgoing state, the same for all parents of a child."""
    problem = scaling.problem
    lb = {name: domain.lb.copy() for name, domain in outgoing.items()}
    ub = {name: domain.ub.copy() for name, domain in outgoing.items()}
    whole = {name: domain.integer.copy() for name, domain in outgoing.items()}
    read = {name: np.zeros(len(values), bool) for name, values in lb.items()}
    for edge in problem.edges:
        read[edge.parent][edge.states] = True
    start = {name: np.full(len(values), -np.inf) for name, values in lb.items()}
    start[None] = problem.initial_state.copy()
    merges = (lb, np.minimum), (ub, np.maximum), (whole, np.logical_and), (start, np.maximum)
    for values, merge in merges:
        changed = True
        while changed:
            merged: dict[Name, Array] = {}
            for e in problem.edges:
                given = values[e.parent][e.states]
                merged[e.child] = merge(merged.get(e.child, given), given)
            changed = False
            for e in problem.edges:
                given = values[e.parent][e.states]
                changed |= bool((merge(given, merged[e.child]) != given).any())
                values[e.parent][e.states] = merge(given, merged[e.child])
    grids = {}
    for name in outgoing:
        step = np.where(whole[name], 1.0, (precision or 1.0) / scaling.states(name))
        origin = np.ceil(lb[name] / step - tolerances.WHOLE) * step
        count = np.floor((ub[name] - origin) / step + tolerances.WHOLE)
        wanted = np.where(whole[name], count > 1, bool(precision) & (lb[name] < ub[name]))
        wanted &= read[name]
        fits = (count >= 0) & (count < 2**_MOST_BITS)
        if (refused := np.flatnonzero(wanted & ~fits & ~whole[name])).size:
            k, unit = refused[0], scaling.states(name)[refused[0]]
            raise InputError(
                f"stage {name!r}: state {k} ranges from {lb[name][k] * unit} to {ub[name][k] * unit}, which "
                f"{_MOST_BITS} bits cannot cover at precision {precision}; give it "
                "tighter bounds or change the precision"
            )
        wanted &= fits
        bits = np.where(wanted, np.ceil(np.log2(np.where(wanted, count, 0).clip(1) + 1)), 0)
        origin = np.where(wanted, origin, 0.0)
        number = np.where(wanted & (start[name] > -np.inf), start[name] - origin, 0.0) / step
        rest = number - np.floor(number + tolerances.WHOLE).clip(0)
        rest[abs(rest) <= tolerances.WHOLE] = 0.0
        grids[name] = _Grid(origin, step, bits.astype(int), rest)
    return grids


def _with_bits(stage: Stage, side: str, grid: _Grid) -> Stage:
    if not (count := len(grid.owner)):
        return stage
    states = getattr(stage, side)
    expanded, row = np.unique(grid.owner, return_inverse=True)
    bits = len(stage.c) + np.arange(count)
    entries = np.append(np.ones(len(expanded)), -grid.step[grid.owner] * grid.place)
    places = np.append(np.arange(len(expanded)), row), np.append(states[expanded], bits)
    link = sp.coo_array((entries, places))
    padded = sp.hstack([stage.A, sp.csr_array((len(stage.b), count))])
    names = stage.row_names and [*stage.row_names, *(f"bits of {side}[{k}]" for k in expanded)]
    return replace(
        stage,
        c=np.pad(stage.c, (0, count)),
        A=sp.vstack([padded, link]),
        b=np.append(stage.b, grid.origin[expanded]),
        sense=np.append(stage.sense, ["=="] * len(expanded)),
        lb=np.pad(stage.lb, (0, count)),
        ub=np.append(stage.ub, ~grid.is_rest | (side == "state_in")),
        integrality=np.append(stage.integrality, np.ones(count)),
        column_names=None,
        row_names=names or None,
        state_in=np.append(stage.state_in, bits) if side == "state_in" else stage.state_in,
        state_out=np.append(stage.state_out, bits) if side == "state_out" else stage.state_out,
    )
