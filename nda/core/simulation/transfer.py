"""A trained graph's cuts on data that it has not seen: another problem, or one node's."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.nested.graph import Graph, GraphNode
from nda.core.nodes import Name, Node
from nda.core.problem import Problem
from nda.cuts.pool import FEASIBILITY
from nda.cuts.protocol import Domain
from nda.errors import InputError

_SOFT_PRICE = 1000  # times the largest cost or slope, so that a cut is broken only where it must be


def on_problem(graph: Graph, problem: Problem) -> Graph:
    """The graph with another problem's stages, outcomes and edges. It serves only to follow paths."""
    _check_shape(graph.given, problem)
    other = copy.copy(graph)
    other.given, other.scaling = problem, graph.scaling.applied_to(problem)
    scaled = other.scaling.problem
    other.problem = scaled if graph.binary is None else graph.binary.applied_to(scaled)
    other.start = copy.copy(graph.start)
    other.nodes = {None: other.start}
    for name, node in other.problem.nodes.items():
        other.nodes[name] = _with_data(graph.nodes[name], node)
        other.nodes[name].parents = []
    for own in other.nodes.values():
        own.connect(other.problem.children[own.name], other.nodes)
    other.levels = [[other.nodes[name] for name in level] for level in problem.levels]
    return other


def on_node(graph: Graph, name: Name, node: Node) -> GraphNode:
    """One of the graph's nodes with other data, which are in the user's units."""
    node = graph.scaling.node(name, node)
    node = node if graph.binary is None else graph.binary.node(name, node)
    return _with_data(graph.nodes[name], node)


def without_ranges(state: dict[str, Any], graph: Graph) -> dict[str, Any] | None:
    """A run's state without its cells, kinks and bits, which cover only the states that it could reach.

    None if it has none.
    """
    if graph.binary is None and all(node.pool.is_convex for node in graph.nodes.values()):
        return None
    pools = []
    for name, own in zip(graph.nodes, state["pools"]):
        size = len(graph.scaling.states(name))
        kept = np.flatnonzero(~own["cuts"][:, 1 + size :].any(axis=1))
        causes, places = dict(own["causes"]), enumerate(kept.tolist())
        pools.append(
            {key: own[key][kept] for key in ("target", "active")}
            | {"cuts": own["cuts"][kept, : 1 + size], "states": own["states"][:, :size]}
            | {"causes": [(k, causes[old]) for k, old in places if old in causes]}
        )
    return state | {
        "spelled": False,
        "scaled": graph.scaling.problem is not graph.given,
        "pools": pools,
    }


def with_soft_cuts(node: GraphNode) -> tuple[GraphNode, float]:
    """The node with a last column by which its feasibility cuts may be broken, and that column's price."""
    pool, own, other = node.pool, node.spec.node, copy.copy(node)
    stage, soft = own.stage, pool.target == FEASIBILITY
    price = _SOFT_PRICE * max(
        abs(stage.c * node.spec.factor).max(), abs(pool.pi[~soft]).max(initial=1)
    )
    rows = np.zeros((soft.sum(), len(stage.c) + 1))
    rows[:, stage.state_out], rows[:, -1] = -pool.pi[soft], 1
    stage = replace(
        stage,
        c=np.append(stage.c, price / node.spec.factor),
        A=sp.vstack([sp.hstack([stage.A, sp.csr_array((len(stage.b), 1))]), sp.csr_array(rows)]),
        b=np.append(stage.b, pool.nu[soft]),
        sense=np.append(stage.sense, [">="] * len(rows)),
        lb=np.append(stage.lb, 0),
        ub=np.append(stage.ub, np.inf),
        integrality=np.append(stage.integrality, 0),
        column_names=None,
        row_names=None,
    )
    other.spec = replace(node.spec, node=Node(stage, own.outcomes.multiplied(1.0)))
    other.pool = copy.deepcopy(pool)
    other.pool.active[soft] = False
    return other, price


def _with_data(trained: GraphNode, node: Node) -> GraphNode:
    size, other = len(node.stage.state_in), copy.copy(trained)
    anywhere = Domain(np.full(size, -np.inf), np.full(size, np.inf), *np.zeros((2, size), bool))
    other.spec = replace(trained.spec, node=node, incoming=anywhere)
    return other


def _check_shape(trained: Problem, other: Problem) -> None:
    if not isinstance(other, Problem):
        raise InputError(f"problem must be an nda.Problem, not {type(other).__name__}")
    if other.maximize != trained.maximize:
        raise InputError("problem must have the same sense as the one that was trained")
    for name in other.nodes:
        if name not in trained.nodes:
            raise InputError(f"problem has a stage {name!r}, and the policy has none of that name")
        mine, theirs = _shape(trained, name), _shape(other, name)
        for what, expected in mine.items():
            if None not in (expected, theirs[what]) and theirs[what] != expected:
                found = f": {theirs[what]}, and not {expected}" * isinstance(expected, int)
                raise InputError(f"stage {name!r} differs from the policy's in {what}{found}")
    reads = {(edge.parent, edge.child): edge.states.tolist() for edge in trained.edges}
    for edge in other.edges:
        if reads.get((edge.parent, edge.child), edge.states.tolist()) != edge.states.tolist():
            raise InputError(f"stage {edge.child!r} reads other states than the policy's does")
    if lost := [n for n in other.nodes if trained.children[n] and not other.children[n]]:
        missing = trained.children[lost[0]][0].child
        raise InputError(f"problem ends at stage {lost[0]!r}, and lacks the policy's {missing!r}")


def _shape(problem: Problem, name: Name) -> dict[str, object]:
    stage = problem.nodes[name].stage
    return {
        "its number of columns": len(stage.c),
        "its number of rows": len(stage.b),
        "state_in": stage.state_in.tolist(),
        "state_out": stage.state_out.tolist(),
        "integrality": stage.integrality.tolist(),
        "column_names": stage.column_names,
        "row_names": stage.row_names,
    }
