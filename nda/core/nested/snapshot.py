"""A nested run's state as plain values, and the cuts that a user starts it with."""

import hashlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from nda._support.archive import saved_number
from nda.core.decisions import Decisions
from nda.core.nested.carrying import carry_over
from nda.core.nested.graph import Graph, GraphNode, Listed
from nda.core.nodes import Name
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.scaling import Scaling
from nda.core.stage import numbers
from nda.cuts.pool import TOTAL
from nda.errors import InputError, warn
from nda.solvers.protocol import Array

_ARRAYS = "x", "state", "outcome", "probability", "cost"


class Saved(NamedTuple):
    """The state of a run, and the digest of the problem that it belongs to."""

    fingerprint: str
    state: dict[str, Any]
    problem: Problem


def fingerprint(problem: Problem, graph: Graph, options: Options, real: Any = Real) -> str:
    """A digest of everything that saved cuts and bounds depend on. `real` numbers count by value."""
    parts: list[Any] = [problem.fingerprint(), options.precision, options.future_bound]
    parts = [float(part) if isinstance(part, int | float) else part for part in parts]
    listed = [] if options.risk is None else [options.risk]
    if listed and not hasattr(options.risk, "reweigh"):
        listed = [node.risk for node in graph.nodes.values() if node.risk]
    for risk in listed:
        settings = {k: float(v) if isinstance(v, real) else v for k, v in _settings(risk).items()}
        parts += [type(risk).__name__, sorted(settings.items())]
    if graph.is_sample_average:
        drawn = np.concatenate([node.outcomes.ravel() for level in graph.levels for node in level])
        parts += [options.sampling_settings().outcomes, drawn.tolist()]
    return "nested:" + hashlib.sha256(repr(parts).encode()).hexdigest()


def fingerprints(problem: Problem, graph: Graph, options: Options) -> list[str]:
    """The digest, and that of release 0.2, which told a numpy number in a risk measure from a plain one."""
    return [fingerprint(problem, graph, options, real) for real in (Real, int)]


def take_earlier_cuts(graph: Graph, start: Saved, options: Options) -> dict[GraphNode, Array]:
    """Give the graph what still holds of another problem's cuts. Returns trial states to try again."""
    same = Graph(Scaling(start.problem), options, start.state["factor"], parts=start.state["parts"])
    is_alike = start.fingerprint in fingerprints(start.problem, same, options)
    if is_alike and start.problem.maximize == graph.given.maximize:
        check_risk(start.state, same)
        trials = carry_over(graph_from(start.state, same.scaling, options), graph)
        has_cuts = any(node.pool.size for node in graph.nodes.values())
        if trials and not has_cuts:
            warn(
                "No cut of start is known to hold for this problem, so only its trial states are used."
            )
        if trials or has_cuts:
            return trials
    raise InputError(
        "start is the result of another problem, risk measure, precision, future_bound or sample, "
        "and has neither cuts nor states that fit; to carry cuts over that you know to be valid, "
        "pass {node: (nu, pi)}"
    )


def check_risk(saved: dict[str, Any], graph: Graph) -> None:
    """Refuse a state whose risk measures weigh costs otherwise."""
    probe = np.asarray(saved.get("risk", graph.risk_probe))
    if probe.shape != graph.risk_probe.shape or not np.allclose(probe, graph.risk_probe, 1e-9, 0):
        raise InputError("the run to be continued had a risk measure with other settings")


def _settings(plug_in: Any) -> dict[str, Any]:
    """An object's attributes, however its class stores them."""
    if hasattr(plug_in, "_asdict"):
        return plug_in._asdict()
    declared = (vars(kind).get("__slots__", ()) for kind in type(plug_in).__mro__)
    slots = [name for names in declared for name in np.atleast_1d(names).tolist()]
    named = {n: getattr(plug_in, n) for n in slots if n[:2] != "__" and hasattr(plug_in, n)}
    return named | getattr(plug_in, "__dict__", {})


def graph_state(graph: Graph) -> dict[str, Any]:
    """The cuts, and the form of the problem that they belong to."""
    return {
        "factor": graph.factor,
        "spelled": graph.binary is not None,
        "scaled": graph.scaling.problem is not graph.given,
        "parts": graph.parts,
        "pools": graph.snapshot(),
    }


def graph_from(
    state: dict[str, Any], scaling: Scaling, options: Options, listed: Listed | None = None
) -> Graph:
    """The graph that `graph_state` describes."""
    if state["spelled"] and not state.get("scaled"):  # other units could need other bits
        scaling = Scaling(scaling.given, wanted=False)
    if not 0 < abs(factor := saved_number(state, "factor")) < np.inf:
        raise ValueError("its factor on costs is 0 or infinite")
    graph = Graph(scaling, options, factor, parts=state["parts"], listed=listed)
    graph = graph.expanded() if state["spelled"] else graph
    graph.restore(state["pools"])
    return graph


def decisions_state(problem: Problem, decisions: Mapping[Name, Decisions]) -> list[dict[str, Any]]:
    """A plan as arrays."""
    place = {name: k for k, name in enumerate(problem.nodes)}
    return [
        {"node": place[name]} | {key: getattr(own, key) for key in _ARRAYS}
        for name, own in decisions.items()
    ]


def decisions_from(problem: Problem, state: list[dict[str, Any]]) -> dict[Name, Decisions]:
    """The plan that `decisions_state` describes."""
    nodes, decisions = list(problem.nodes.items()), {}
    for entry in state:
        name, node = nodes[entry["node"]]
        arrays = {key: entry[key] for key in _ARRAYS}
        if {len(own) for own in arrays.values()} != {entry["x"].size // len(node.stage.c)}:
            raise ValueError(f"its decisions do not fit stage {name!r}")
        decisions[name] = Decisions(
            **arrays,
            column_names=node.stage.column_names,
            state_out=entry["x"][:, node.stage.state_out],
        )
    return decisions


def with_given_cuts(graph: Graph, cuts: Any) -> Graph:
    """The graph with the user's cuts, and on the binary expansion if they have slopes for that."""
    if not isinstance(cuts, Mapping):
        raise InputError("start must be a Result, or map node names to (nu, pi) arrays")
    for name, pair in cuts.items():
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise InputError(f"start[{name!r}] must be a pair (nu, pi)")
        nu = np.atleast_1d(numbers(f"start[{name!r}]: nu", pair[0]))
        pi = np.atleast_2d(numbers(f"start[{name!r}]: pi", pair[1]))
        size = len(graph.scaling.states(graph.named(name).name))
        graph = graph.expanded() if pi.shape[-1] > size else graph
        node = graph.named(name)
        units = graph.units(node)
        if len(nu) and not node.edges:
            raise InputError(
                f"start[{name!r}]: nothing follows this stage, so it has no cuts; "
                "Problem.with_end gives the last state a value"
            )
        if len(nu) and pi.shape not in ((*nu.shape, size), (*nu.shape, len(units))):
            raise InputError(f"start[{name!r}] needs pi of shape {(len(nu), size)}, not {pi.shape}")
        for intercept, slope in zip(nu, pi):
            slope = np.pad(slope, (0, len(units) - len(slope))) * units
            node.pool.add(intercept * graph.factor, slope * graph.factor, TOTAL)
    return graph


def add_future_bound(graph: Graph, bound: float | None) -> None:
    """Bound every node's cost-to-go by a constant, if there is one."""
    if bound is None:
        return
    if bound * graph.factor == np.inf:
        raise InputError(f"future_bound={bound} is not valid: it says that nothing is feasible")
    for node in graph.nodes.values():
        if node.edges and node.name is not None and np.isfinite(bound):
            node.pool.add(bound * graph.factor, np.zeros(len(node.pool.domain.lb)), TOTAL)
