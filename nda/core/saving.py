"""Result files: a result and its problem, in an archive without pickle. See docs/formats.md."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support.archive import DAMAGE, read_archive, write_archive
from nda.core.nodes import Edge, Node
from nda.core.outcomes import factors_from
from nda.core.problem import Problem
from nda.core.risk import CVaR
from nda.core.stage import Stage, sense_symbols
from nda.errors import InputError
from nda.solvers import get_backend
from nda.solvers.protocol import Backend

FORMAT = 3  # of the file


def write_result(plain: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Save what `Result.__getstate__` gives."""
    path = _file(path)
    if (policy := plain["_policy"]) is not None:
        policy = policy | {
            "problem": _plain_problem(policy["problem"]),
            "digest": policy["problem"].fingerprint(),
            "solver": policy["solver"] if isinstance(policy["solver"], str) else "highs",
            "risk": policy["risk"] is not None,
            "listed": list(policy["listed"].items()),
        }
    try:
        write_archive(path, {"holds": "result", "format": FORMAT}, plain | {"_policy": policy})
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror})") from None
    except TypeError as error:
        raise InputError(f"{path}: a node's name must be a number or text ({error})") from None


def read_result(path: str | os.PathLike[str], solver: str | Backend | None, build: Any) -> Any:
    """The result that `build` makes of a file's plain values."""
    path = _file(path)
    if solver is not None:
        get_backend(solver)

    def check(header: dict[str, Any]) -> None:
        if "fingerprint" in header:
            raise ValueError("it is a checkpoint, which solve(checkpoint=...) resumes")
        if header["holds"] == "plan":
            raise ValueError("it is a plan, which gtcep.load_plan opens")
        if header["holds"] != "result" or header["format"] > FORMAT:
            raise ValueError(f"it has format {header['format']}, which needs a newer nda")

    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        plain = read_archive(path, check)
        plain["decisions"] = [[_name(name), own] for name, own in plain["decisions"]]
        counters = plain["counters"]
        counters["by_stage"] = [[_name(name), *work] for name, *work in counters["by_stage"]]
        if (policy := plain["_policy"]) is not None:
            policy["problem"] = _problem_from(policy["problem"])
            if policy.pop("digest", None) not in (None, policy["problem"].fingerprint()):
                raise ValueError("its problem is not the one that it was saved with")
            policy["solver"], policy["listed"] = solver or policy["solver"], dict(policy["listed"])
            # Following a policy needs to know only that its cuts were made under some risk measure.
            policy["risk"] = CVaR(1.0) if policy["risk"] else None
        return build(plain)
    except DAMAGE as error:
        raise InputError(
            f"{path}: this is not a saved result, or it is damaged ({error})"
        ) from None


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
        raise InputError(f"path must name a file, not {path!r}")
    return Path(path)


def _name(name: Any) -> Any:
    """JSON has turned tuples into lists."""
    return tuple(map(_name, name)) if isinstance(name, list) else name


def _plain_problem(problem: Problem) -> dict[str, Any]:
    place = {name: k for k, name in enumerate((None, *problem.nodes))}
    edges = [
        (place[e.parent], place[e.child], e.probability, e.discount, e.block, len(e.states))
        for e in problem.edges
    ]
    return {
        "names": list(problem.nodes),
        "nodes": [_plain_node(node) for node in problem.nodes.values()],
        "edges": np.array(edges, float),
        "states": np.concatenate([edge.states for edge in problem.edges]),
        "initial_state": problem.initial_state,
        "maximize": problem.maximize,
        "series": problem.series,
    }


def _plain_node(node: Node) -> dict[str, Any]:
    stage, random = node.stage, node.outcomes
    own = {field.name: getattr(stage, field.name) for field in fields(stage)}
    own |= {"A": [stage.A.data, stage.A.indices, stage.A.indptr], "sense": stage.program().sense}
    names = "probabilities", "tables", "kind", "row", "column"
    return {"stage": own, "outcomes": {name: getattr(random, name) for name in names}}


def _problem_from(plain: dict[str, Any]) -> Problem:
    names: list[Any] = [None, *map(_name, plain["names"])]
    table = plain["edges"]
    states = np.split(plain["states"].astype(np.int32), table[:, 5].cumsum()[:-1].astype(int))
    edges = [
        Edge(names[int(i)], names[int(j)], p, discount=discount, block=bool(block), states=read)
        for (i, j, p, discount, block, _), read in zip(table.tolist(), states)
    ]
    nodes = dict(zip(names[1:], map(_node_from, plain["nodes"]), strict=True))
    start, maximize = plain["initial_state"], plain["maximize"]
    problem = Problem(nodes, edges, initial_state=start, maximize=maximize)
    problem.series = plain.get("series")
    for edge, saved in zip(problem.edges, edges, strict=True):
        # Rescaling them to a sum of 1 again can change a last digit, and with it the fingerprint.
        object.__setattr__(edge, "probability", saved.probability)
    return problem


def _node_from(plain: dict[str, Any]) -> Node:
    own, random = plain["stage"], plain["outcomes"]
    A = sp.csr_array(tuple(own["A"]), shape=(len(own["b"]), len(own["c"])))
    A.check_format(full_check=True)
    stage = Stage(**own | {"A": A, "sense": sense_symbols(own["sense"])})
    node = Node(stage, factors_from(**random))
    node.outcomes.probabilities = random["probabilities"]  # to the last digit, as for edges
    return node
