"""Writing StochOptFormat 1.0."""

import json
import math
import os
from typing import Any

import numpy as np

from nda._support.text import write_text
from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem, check_problem
from nda.core.stage import Stage
from nda.errors import InputError, as_path
from nda.io.limits import MOST_NODES
from nda.solvers.protocol import Array

_MOST_OUTCOMES = 1_000_000  # of one node; the format lists them all
_SETS = {"<=": ("LessThan", "upper"), "==": ("EqualTo", "value"), ">=": ("GreaterThan", "lower")}


def write_sof(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Save a problem as StochOptFormat 1.0, compressed if the name ends in .gz.

    The format has no blocks, and all of a node's children read the same states. Outcomes that
    differ in more than right-hand sides become nodes of their own.
    """
    check_problem(problem)
    path = as_path("path", path)
    reads: dict[Name | None, Array] = {}
    for parent, edges in problem.children.items():
        reads[parent] = edges[0].states if edges else np.zeros(0, int)
        if any(edge.block and len(edges) > 1 for edge in edges) or any(
            not np.array_equal(edge.states, reads[parent]) for edge in edges
        ):
            raise InputError(
                f"StochOptFormat cannot hold what follows stage {parent!r}: blocks, or children "
                "that read different states; write_mps saves the extensive form"
            )
        if sum(edge.probability * edge.discount for edge in edges) > 1 + 1e-9:
            raise InputError(
                f"StochOptFormat cannot hold a discount above 1, after stage {parent!r}"
            )
    width = max(len(states) for states in reads.values())
    subproblems: dict[str, Any] = {}
    nodes: dict[str, Any] = {}
    shares: dict[Name, dict[str, float]] = {}
    for name, node in problem.nodes.items():
        shares[name] = {}
        for label, share, stage, rows, realisations in _variants(name, node):
            while label in nodes:
                label += "'"
            shares[name][label] = share
            subproblems[label] = _subproblem(stage, reads[name], width, rows, problem.maximize)
            nodes[label] = {"subproblem": label} | ({"realizations": realisations} if rows else {})

    def successors(parent: Name | None) -> dict[str, float]:
        found: dict[str, float] = {}
        for edge in problem.children[parent]:
            for label, share in shares[edge.child].items():
                found[label] = min(
                    found.get(label, 0) + edge.probability * edge.discount * share, 1
                )
        return found

    sizes = {None: 1} | {name: len(labels) for name, labels in shares.items()}
    if sum(sizes[edge.parent] * sizes[edge.child] for edge in problem.edges) > 10 * MOST_NODES:
        raise InputError(f"the file would have more than {10 * MOST_NODES:,} edges")
    for name, labels in shares.items():
        for label in labels if problem.children[name] else ():
            nodes[label]["successors"] = successors(name)
    start = np.pad(problem.initial_state[reads[None]], (0, width - len(reads[None])))
    root = {"state_variables": {f"s{k}": v for k, v in enumerate(start.tolist())}}
    document = {
        "version": {"major": 1, "minor": 0},
        "root": root | {"successors": successors(None)},
        "nodes": nodes,
        "subproblems": subproblems,
    }
    write_text(path, json.dumps(document, indent=1, allow_nan=False))


def _variants(name: Name, node: Node) -> Any:
    """A node's subproblems: label, probability, stage, random rows, and their realisations."""
    random = node.outcomes
    in_rhs = bool((random.kind == Kind.b).all())
    if random.count > (limit := _MOST_OUTCOMES if in_rhs else MOST_NODES):
        raise InputError(f"stage {name!r} has more than {limit:,} outcomes, too many to list")
    picks, probabilities = random.support()
    values = random.values(picks)
    if in_rhs:
        rows = random.row.tolist()
        realisations = [
            {"probability": p, "support": {f"#rhs{row}": v for row, v in zip(rows, outcome)}}
            for p, outcome in zip(probabilities.tolist(), values.tolist())
        ]
        yield str(name), 1.0, node.stage, rows, realisations
        return
    for k, (share, outcome) in enumerate(zip(probabilities.tolist(), values)):
        yield f"{name}/{k}", share, random.realised(node.stage, outcome), [], []


def _subproblem(stage: Stage, read: Array, width: int, random: list[int], maximize: bool) -> Any:
    """States get variables of their own, since every node must have the same number of them."""
    names = list(stage.column_names or ())
    if not names or any(name.startswith("#") for name in names):
        names = [f"x{k}" for k in range(len(stage.c))]
    constraints = []

    def constrain(function: dict[str, Any], kind: str, **limits: float) -> None:
        constraints.append({"function": function, "set": {"type": kind, **limits}})

    for row, (first, last) in enumerate(zip(stage.A.indptr, stage.A.indptr[1:])):
        terms = {names[j]: v for j, v in zip(stage.A.indices[first:last], stage.A.data[first:last])}
        terms |= {f"#rhs{row}": -1.0} if row in random else {}
        kind, side = _SETS[stage.sense[row]]
        constrain(_affine(terms), kind, **{side: 0.0 if row in random else stage.b[row]})
        if stage.row_names is not None:
            constraints[-1]["name"] = stage.row_names[row]  # type: ignore[assignment]
    for name, lb, ub, integer in zip(names, stage.lb, stage.ub, stage.integrality):
        variable = {"type": "Variable", "name": name}
        for kind, side, bound in (("GreaterThan", "lower", lb), ("LessThan", "upper", ub)):
            if math.isfinite(bound):
                constrain(variable, kind, **{side: bound})
        if integer:
            constrain(variable, "Integer")
    states, extra = {}, [f"#rhs{row}" for row in random]
    for k in range(width):
        states[f"s{k}"] = ends = {"in": f"#in{k}", "out": f"#out{k}"}
        if k < len(stage.state_in):
            ends["in"] = names[stage.state_in[k]]
        if k >= len(read):
            constrain({"type": "Variable", "name": ends["out"]}, "EqualTo", value=0.0)
        elif (column := stage.state_out[read[k]]) in stage.state_in:
            constrain(_affine({ends["out"]: 1.0, names[column]: -1.0}), "EqualTo", value=0.0)
        else:
            ends["out"] = names[column]
        extra += [name for name in ends.values() if name.startswith("#")]
    objective = _affine({name: c for name, c in zip(names, stage.c) if c}, stage.offset)
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in names + extra],
        "objective": {"sense": "max" if maximize else "min", "function": objective},
        "constraints": constraints,
    }
    return {
        "state_variables": states,
        "random_variables": extra[: len(random)],
        "subproblem": model,
    }


def _affine(terms: dict[str, float], constant: float = 0.0) -> dict[str, Any]:
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}
