"""Reading StochOptFormat 0.1 to 1.0."""

import math
from pathlib import Path

import numpy as np

from nda.core.nodes import Edge, Name, Node
from nda.core.problem import Problem
from nda.errors import InputError, warn
from nda.io.document import Value
from nda.io.limits import MOST_NODES, rescaled
from nda.io.sof.subproblem import Subproblem

_VERSIONS = (0, 1), (0, 2), (0, 3), (1, 0)


def read_sof(path: Path) -> Problem:
    """The problem in a StochOptFormat file."""
    file = Value.load(path)
    given = file.get("version")
    if (version := (given.get("major").number(), given.get("minor").number())) not in _VERSIONS:
        raise given.fault("nda reads StochOptFormat 0.1 to 1.0, not {:g}.{:g}".format(*version))
    root, listed = file.get("root"), dict(file.get("nodes").items())
    if not 0 < len(listed) <= MOST_NODES:
        raise file.get("nodes").fault(f"there must be 1 to {MOST_NODES:,} nodes")
    start = {
        name: (value if version >= (0, 3) else value.get("initial_value")).number()
        for name, value in root.get("state_variables").items()
    }
    subproblems: dict[str, Subproblem] = {}
    nodes: dict[Name, Node] = {}
    for name, node in listed.items():
        key = name if version == (0, 1) else node.get("subproblem").text()
        if key not in subproblems:
            source = node if version == (0, 1) else file.get("subproblems").get(key)
            subproblems[key] = Subproblem(source, list(start))
        nodes[name] = _node(node, subproblems[key])
    if overridden := next((s.overridden for s in subproblems.values() if s.overridden), None):
        warn(
            f"{overridden[0].where}: this bound fixes an incoming state or a random variable. As in "
            "SDDP.jl, the value that comes in overrides it; to make it a rule, "
            "write it as an affine constraint."
        )
    senses = {subproblem.sense for subproblem in subproblems.values()}
    if senses >= {"min", "max"}:
        raise file.get("nodes").fault("some subproblems minimise and others maximise")

    successors: dict[str | None, dict[str, Value]] = {None: {}, **{name: {} for name in listed}}
    if version == (0, 1):
        for edge in file.get("edges"):
            origin = edge.get("from").text()
            if (parent := None if origin == root.get("name").text() else origin) not in successors:
                raise edge.fault(f"there is no node {origin[:40]!r}")
            successors[parent][edge.get("to").text()] = edge.get("probability")
    else:
        for parent, node in (None, root), *listed.items():
            successors[parent] = dict(node.get("successors", {}).items())
    edges = _edges(successors)
    try:
        return Problem(nodes, edges, initial_state=list(start.values()), maximize="max" in senses)
    except InputError as error:
        raise file.get("nodes").fault(str(error)) from None


def _node(node: Value, subproblem: Subproblem) -> Node:
    realisations = list(node.get("realizations", []))
    if not subproblem.random:
        return Node(subproblem.stage)
    if not realisations:
        raise node.fault("the subproblem has random variables, but the node has no realizations")
    values = []
    for realisation in realisations:
        support = realisation.get("support")
        if unknown := {name for name, _ in support.items()} - set(subproblem.random):
            raise support.fault(f"{min(unknown)[:40]!r} is no random variable")
        values.append([support.get(name).number() for name in subproblem.random])
    chances = [realisation.get("probability").number() for realisation in realisations]
    exact = abs(math.fsum(chances) - 1) < 1e-10 and min(chances) >= 0
    probabilities = rescaled(chances, "" if exact else node.get("realizations").where)
    try:
        return Node(subproblem.stage, [subproblem.factor(probabilities, np.array(values))])
    except InputError as error:
        raise node.fault(str(error)) from None


def _edges(successors: dict[str | None, dict[str, Value]]) -> list[Edge]:
    """Edges whose probabilities sum to 1; what the file leaves short of 1 is a discount."""
    edges = []
    for parent, children in successors.items():
        for child, chance in children.items():
            if child not in successors:
                raise chance.fault(f"there is no node {child[:40]!r}")
            if chance.number() < 0:
                raise chance.fault("a probability is negative")
        chances = [chance.number() for chance in children.values()]
        if (total := math.fsum(chances)) > 1 + 1e-9:
            chances, total = rescaled(chances, next(iter(children.values())).where).tolist(), 1.0
        if total > 0:
            edges += [Edge(parent, c, p / total, discount=total) for c, p in zip(children, chances)]
    return edges
