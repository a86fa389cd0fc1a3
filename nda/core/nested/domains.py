"""What is known before solving: the states' domains, and floors on cost."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.cuts.protocol import Domain
from nda.errors import Unreliable
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.checks.rescue import near_bounds
from nda.solvers.protocol import Array, Backend, Limits, Program

_MOST_PROBES = 2000  # LPs spent on one node to bound its states


def has_integer_recourse(problem: Problem) -> bool:
    """Whether some node that has a parent is a MIP; if not, Benders cuts are exact."""
    later = {edge.child for edge in problem.edges if edge.parent is not None}
    return any(problem.nodes[name].stage.integrality.any() for name in later)


def find_domains(
    problem: Problem, backend: Backend | None
) -> tuple[dict[Name, Domain], dict[Name | None, Domain]]:
    """Each node's incoming and outgoing domain. With a back end, LPs fill in missing bounds."""
    start = problem.initial_state
    incoming: dict[Name, Domain] = {}
    entering: dict[Name, list[Any]] = {name: [] for name in problem.nodes}
    for edge in problem.edges:
        entering[edge.child].append(edge)
    given = Domain(start, start, start == np.round(start), np.zeros(len(start), bool))
    outgoing: dict[Name | None, Domain] = {None: given}
    handed_on: dict[Any, Array] = {}
    for name, node in problem.nodes.items():
        # A parent that has no domain yet closes a cycle, and is known by its own bounds alone.
        ends = []
        for edge in entering[name]:
            if (key := (edge.parent, edge.states.tobytes())) not in handed_on:
                out = outgoing.get(edge.parent) or _own_domain(problem.nodes[edge.parent])
                handed_on[key] = np.array([out.lb, out.ub, out.integer])[:, edge.states]
            ends.append(handed_on[key])
        lb, ub, integer = np.array(ends).transpose(1, 0, 2)
        whole, no_bits = np.asarray(integer.all(axis=0)), np.zeros(lb.shape[1], bool)
        incoming[name] = Domain(lb.min(axis=0), ub.max(axis=0), whole, no_bits)
        outgoing[name] = _outgoing(node, incoming[name], backend)
    return incoming, outgoing


def column_bounds(node: Node, incoming: Domain) -> tuple[Array, Array]:
    """Bounds that hold for each column in every outcome."""
    lb = node.outcomes.extremes(node.stage, Kind.lb)[0]
    ub = node.outcomes.extremes(node.stage, Kind.ub)[1]
    lb[node.stage.state_in], ub[node.stage.state_in] = incoming.lb, incoming.ub
    return lb, ub


def _own_domain(node: Node) -> Domain:
    endless = np.full(len(node.stage.state_in), np.inf)
    no = np.zeros(len(node.stage.state_in), bool)
    return _outgoing(node, Domain(-endless, endless, no, no), None)


def _outgoing(node: Node, incoming: Domain, backend: Backend | None) -> Domain:
    out = node.stage.state_out
    lb, ub = (bounds[out] for bounds in column_bounds(node, incoming))
    integer = node.stage.integrality[out]
    if backend is not None and len(out):
        integer = _implied_integers(node, incoming)[out]
        lb, ub = _probed(node, incoming, backend, 1, lb), _probed(node, incoming, backend, -1, ub)
    lb = np.where(integer, np.ceil(lb - tolerances.INTEGRALITY), lb) + 0.0
    ub = np.where(integer, np.floor(ub + tolerances.INTEGRALITY), ub) + 0.0
    return Domain(lb, np.maximum(lb, ub), integer, np.zeros(len(out), bool))


def _implied_integers(node: Node, incoming: Domain) -> Array:
    """Integer columns, and those that a whole-numbered equation ties to integer columns."""
    stage, random = node.stage, node.outcomes
    integer = stage.integrality.copy()
    integer[stage.state_in] = incoming.integer
    fractional = stage.A.copy()
    fractional.data = fractional.data % 1
    whole = (stage.sense == "==") & (stage.b % 1 == 0) & (fractional.sum(axis=1) == 0)
    uneven = np.concatenate([np.zeros(0, bool), *((t % 1 != 0).any(axis=0) for t in _finite(node))])
    whole[random.row[(random.kind == Kind.A) | ((random.kind == Kind.b) & uneven)]] = False
    sizes = abs(stage.A[np.flatnonzero(whole)])
    while True:
        # A sum of exactly 1 over the other columns means one column, with coefficient +-1.
        deciding = (sizes @ ~integer) == 1
        found = ((deciding @ sizes) > 0) & ~integer
        if not found.any():
            return integer
        integer |= found


def _finite(node: Node) -> list[Array]:
    return [np.nan_to_num(table, posinf=0, neginf=0) for table in node.outcomes.tables]


def _probed(node: Node, incoming: Domain, backend: Backend, sign: int, bounds: Array) -> Array:
    """Replace infinite lower (sign 1) or upper (-1) bounds by what the rows allow."""
    missing = np.flatnonzero(np.isinf(bounds))
    if not 0 < len(missing) * node.outcomes.count <= _MOST_PROBES:
        return bounds
    least = np.full(len(missing), np.inf)
    for program, _ in _programs(node, incoming):
        model = CheckedModel(backend, replace(program, c=0 * program.c))
        for k, column in enumerate(node.stage.state_out[missing, None]):
            if least[k] > -np.inf:
                model.set_costs(column, np.full(1, float(sign)))
                least[k] = min(least[k], _least(model))
                model.set_costs(column, np.zeros(1))
    bounds = bounds.copy()
    bounds[missing] = sign * least
    return bounds


def _least(model: CheckedModel) -> float:
    try:
        return model.solve(Limits(), relax=True).bound
    except Unreliable:
        return -np.inf


def own_floors(
    problem: Problem, incoming: dict[Name, Domain], factor: float, backend: Backend
) -> Array:
    """A lower bound on the own cost of the start and of each node, times `factor`.

    It comes from bounds and from rows among the states, except on a cycle, where cuts have nothing
    else to start from.
    """
    own = []
    for name, node in problem.nodes.items():
        with np.errstate(invalid="ignore"):
            corners = [
                np.where(costs == 0, 0.0, factor * costs * bound)
                for costs in node.outcomes.extremes(node.stage, Kind.c)
                for bound in near_bounds(*column_bounds(node, incoming[name]))
            ]
        offset = np.min(factor * np.array(node.outcomes.extremes(node.stage, Kind.offset)))
        own.append(np.min(corners, axis=0).sum() + offset)
        if node.stage.c[node.stage.state_in].any() and not node.factors:
            own[-1] = max(own[-1], _least_on_states(node, incoming[name], factor, backend))
        if own[-1] == -np.inf and problem.is_cyclic:
            own[-1] = _least_cost(node, incoming[name], factor, backend)
    return np.array([0.0, *own])


def _least_on_states(node: Node, incoming: Domain, factor: float, backend: Backend) -> float:
    """A floor that also heeds the rows among the states alone, as in `price * (after - before)`."""
    stage, is_state = node.stage, np.zeros(len(node.stage.c), bool)
    is_state[stage.state_in] = is_state[stage.state_out] = True
    rows = np.flatnonzero(abs(stage.A) @ ~is_state == 0)
    lb, ub = near_bounds(*column_bounds(node, incoming))
    c, whole = factor * stage.c, stage.program()
    with np.errstate(invalid="ignore"):
        rest = np.where(c == 0, 0.0, np.minimum(c * lb, c * ub))[~is_state].sum()
    if not len(rows) or rest == -np.inf:
        return -np.inf
    A, no = stage.A[rows][:, is_state], np.zeros(is_state.sum(), bool)
    small = Program(
        c[is_state], A, whole.b[rows], whole.sense[rows], lb[is_state], ub[is_state], no
    )
    least = _least(CheckedModel(backend, small))
    return least + rest + factor * stage.offset if least < np.inf else -np.inf


def _least_cost(node: Node, incoming: Domain, factor: float, backend: Backend) -> float:
    """The least that a node's own LP costs in any outcome, at any state."""
    least = np.inf if node.outcomes.count <= _MOST_PROBES else -np.inf
    for program, offset in _programs(node, incoming) if least > 0 else ():
        model = CheckedModel(backend, replace(program, c=factor * program.c))
        least = min(least, _least(model) + factor * offset)
    return least if least < np.inf else -np.inf


def _programs(node: Node, incoming: Domain) -> Iterator[tuple[Program, float]]:
    """Each outcome's program with its incoming state free, and its offset."""
    for values in node.outcomes.values(node.outcomes.support()[0]):
        stage = node.outcomes.realised(node.stage, values)
        lb, ub = stage.lb.copy(), stage.ub.copy()
        lb[stage.state_in], ub[stage.state_in] = incoming.lb, incoming.ub
        yield replace(stage.program(), lb=lb, ub=ub), stage.offset
