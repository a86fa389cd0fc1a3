"""What is known before solving: the states' domains, floors on cost, and the scale of costs."""

import logging
import math
from dataclasses import replace

import numpy as np

from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.cuts.protocol import Domain
from nda.solvers import solve_with_retries
from nda.solvers.protocol import Array, Backend, Limits

logger = logging.getLogger("nda")
_MOST_PROBES = 2000  # LPs spent on one node to bound its states
_WIDEST_RANGE = 1e10  # of coefficients, before the solvers' tolerances swallow the small ones


def has_integer_recourse(problem: Problem) -> bool:
    """Whether some node that has a parent is a MIP; if not, Benders cuts are exact."""
    return any(
        edge.parent is not None and problem.nodes[edge.child].stage.integrality.any()
        for edge in problem.edges
    )


def find_domains(
    problem: Problem, backend: Backend | None
) -> tuple[dict[Name, Domain], dict[Name | None, Domain]]:
    """Each node's incoming and outgoing domain. With a back end, LPs fill in missing bounds."""
    start = problem.initial_state
    incoming: dict[Name, Domain] = {}
    outgoing: dict[Name | None, Domain] = {
        None: Domain(start, start, start == np.round(start), np.zeros(len(start), bool))
    }
    for name in (None, *problem.nodes):
        if name is not None:
            outgoing[name] = _outgoing(problem.nodes[name], incoming[name], backend)
        out = outgoing[name]
        for edge in problem.children[name]:
            new = Domain(*(array[edge.states] for array in vars(out).values()))
            old = incoming.get(edge.child, new)
            incoming[edge.child] = Domain(
                np.minimum(old.lb, new.lb),
                np.maximum(old.ub, new.ub),
                old.integer & new.integer,
                new.spelled,
            )
    return incoming, outgoing


def column_bounds(node: Node, incoming: Domain) -> tuple[Array, Array]:
    """Bounds that hold for each column in every outcome."""
    lb = node.outcomes.extremes(node.stage, Kind.lb)[0]
    ub = node.outcomes.extremes(node.stage, Kind.ub)[1]
    lb[node.stage.state_in], ub[node.stage.state_in] = incoming.lb, incoming.ub
    return lb, ub


def _outgoing(node: Node, incoming: Domain, backend: Backend | None) -> Domain:
    out = node.stage.state_out
    lb, ub = (bounds[out] for bounds in column_bounds(node, incoming))
    integer = node.stage.integrality[out]
    if backend is not None and len(out):
        integer = _implied_integers(node, incoming)[out]
        lb, ub = _probed(node, incoming, backend, 1, lb), _probed(node, incoming, backend, -1, ub)
    lb = np.where(integer, np.ceil(lb - 1e-6), lb) + 0.0
    ub = np.where(integer, np.floor(ub + 1e-6), ub) + 0.0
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
    for values in node.outcomes.values(node.outcomes.support()[0]):
        program = node.outcomes.realised(node.stage, values).program()
        lb, ub = program.lb.copy(), program.ub.copy()
        lb[node.stage.state_in], ub[node.stage.state_in] = incoming.lb, incoming.ub
        model = backend(replace(program, c=0 * program.c, lb=lb, ub=ub))
        for k, column in enumerate(node.stage.state_out[missing, None]):
            if least[k] > -np.inf:
                model.set_costs(column, np.full(1, float(sign)))
                least[k] = min(least[k], solve_with_retries(model, Limits(), relax=True).bound)
                model.set_costs(column, np.zeros(1))
    bounds = bounds.copy()
    bounds[missing] = sign * least
    return bounds


def find_floors(problem: Problem, incoming: dict[Name, Domain], factor: float) -> dict[Name, float]:
    """A lower bound on each node's cost times `factor`, its future included, from bounds alone."""
    floors: dict[Name, float] = {}
    for name in reversed(problem.nodes):
        node = problem.nodes[name]
        with np.errstate(invalid="ignore"):
            corners = [
                np.where(costs == 0, 0.0, factor * costs * bound)
                for costs in node.outcomes.extremes(node.stage, Kind.c)
                for bound in column_bounds(node, incoming[name])
            ]
        offset = np.min(factor * np.array(node.outcomes.extremes(node.stage, Kind.offset)))
        future = sum(e.probability * e.discount * floors[e.child] for e in problem.children[name])
        floors[name] = float(np.min(corners, axis=0).sum() + offset + future)
    return floors


def cost_scale(problem: Problem) -> tuple[float, float]:
    """A power of two that brings costs near 1, and the smallest cost. Warns of bad scaling."""
    nodes = problem.nodes.values()
    costs = abs(np.concatenate([c for n in nodes for c in n.outcomes.extremes(n.stage, Kind.c)]))
    costs = costs[costs > 0]
    for what, sizes in (
        ("costs", costs),
        ("matrix entries", abs(np.concatenate([node.stage.A.data for node in nodes]))),
    ):
        if len(sizes) and sizes.max() > _WIDEST_RANGE * sizes.min():
            logger.warning(
                "The problem is badly scaled: its %s range from %.3g to %.3g. Change units if "
                "solves fail or the gap will not close.",
                *(what, sizes.min(), sizes.max()),
            )
            break
    return scale_of(costs), float(costs.min()) if len(costs) else 1.0


def scale_of(costs: Array) -> float:
    """A power of two near the typical cost that keeps the smallest above solvers' tolerances."""
    sizes = abs(costs[costs != 0])
    if not len(sizes):
        return 1.0
    typical = math.exp(np.log(sizes).mean())
    return 2.0 ** round(math.log2(max(min(typical, 100 * sizes.min()), 1e-7 * sizes.max())))
