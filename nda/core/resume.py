"""Starting a nested run from what is already known, and keeping its state for the next."""

import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nda.core.graph import Graph, sampling_of
from nda.core.policy import site_named
from nda.core.result import Decisions, Result
from nda.core.stage import numbers
from nda.cuts.pool import TOTAL
from nda.errors import InputError

if TYPE_CHECKING:
    from nda.core.run import Nested

_ARRAYS = "x", "state", "outcome", "probability", "cost"


def begin(run: "Nested") -> None:
    """Take in the checkpoint or earlier result, the given cuts, and the given bound."""
    options, start = run.options, run.options.start
    saved = options.checkpoint and options.checkpoint.load(fingerprint(run))
    if saved:
        _restore(run, saved)
    elif isinstance(start, Result):
        policy = start._trained()
        if policy.fingerprint != fingerprint(run):
            raise InputError(
                "start is the result of another problem, risk measure, precision, future_bound or "
                "sample; to carry cuts over that you know to be valid, pass {node: (nu, pi)}"
            )
        _restore(run, policy.state)
    elif start is not None:
        _add_given_cuts(run.graph, start)
    for site in run.graph.sites.values() if options.future_bound is not None else ():
        if site.links and site.name is not None:
            least = (options.future_bound or 0.0) * run.graph.factor
            site.pool.add(least, np.zeros(len(site.pool.domain.lb)), TOTAL)


def _add_given_cuts(graph: Graph, cuts: Any) -> None:
    if not isinstance(cuts, Mapping):
        raise InputError("start must be a Result, or map node names to (nu, pi) arrays")
    for name, pair in cuts.items():
        site = site_named(graph, name)
        size = len(site.pool.domain.lb)
        if len(pair) != 2:
            raise InputError(f"start[{name!r}] must be a pair (nu, pi)")
        nu = np.atleast_1d(numbers(f"start[{name!r}]: nu", pair[0]))
        pi = np.atleast_2d(numbers(f"start[{name!r}]: pi", pair[1]))
        if len(nu) and (not site.links or nu.ndim != 1 or pi.shape != (len(nu), size)):
            raise InputError(
                f"start[{name!r}] needs a stage that has a future, and pi of shape "
                f"{(len(nu), size)}, not {pi.shape}"
            )
        for intercept, slope in zip(nu, pi):
            site.pool.add(intercept * graph.factor, slope * graph.factor, TOTAL)


def check_same_shape(old: Graph, new: Graph) -> None:
    """Refuse a relaxation whose cuts would not fit the problem."""

    def shape(graph: Graph) -> list[Any]:
        states = [len(node.stage.state_out) for node in graph.given.nodes.values()]
        links = [(site.name, site.chance.round(12).tolist()) for site in graph.sites.values()]
        edges = [(e.parent, e.child, e.discount, e.states.tolist()) for e in graph.given.edges]
        return [graph.given.maximize, graph.given.initial_state.tolist(), states, links, edges]

    if shape(old) != shape(new):
        raise InputError("the relaxation must have the problem's graph, states and probabilities")


def fingerprint(run: "Nested") -> str:
    """A digest of everything that saved cuts and bounds depend on."""
    options, risk = run.options, run.options.risk
    parts: list[Any] = [run.problem.fingerprint(), options.precision, options.future_bound]
    parts = [float(part) if isinstance(part, int | float) else part for part in parts]
    if risk is not None:
        settings = {k: float(v) if isinstance(v, int) else v for k, v in vars(risk).items()}
        parts += [type(risk).__name__, sorted(settings.items())]
    if run.graph.thinned:
        picks = np.concatenate([site.picks.ravel() for level in run.graph.levels for site in level])
        parts += [sampling_of(options).outcomes, picks.tolist()]
    return "nested:" + hashlib.sha256(repr(parts).encode()).hexdigest()


def snapshot(run: "Nested") -> dict[str, Any]:
    """The state of a run, as arrays and plain values."""
    names = list(run.problem.nodes)
    return {
        "progress": run.progress.snapshot(),
        "factor": run.graph.factor,
        "bound": run.bound,
        "value": run.value,
        # A run that had nothing left to try starts its phases anew, since the options may differ.
        "phase": None if run.progress.status in ("stalled", "sampled") else run.phases[0].name,
        "region": dict(vars(run.region)),
        "phase_start": run.phase_start,
        "spelled": run.graph.spelling is not None,
        "parts": run.graph.parts,
        "radius": run.evaluator.radius,
        "rng": run.rng.bit_generator.state,
        "pools": run.graph.snapshot(),
        "decisions": [
            {"node": names.index(name)} | {key: getattr(decisions, key) for key in _ARRAYS}
            for name, decisions in run.decisions.items()
        ],
    }


def _restore(run: "Nested", saved: dict[str, Any]) -> None:
    run.progress.restore(saved["progress"])
    run.progress.factor = saved["factor"]
    run.graph = Graph(run.problem, run.options, saved["factor"], parts=saved["parts"])
    run.use_graph(coarse=False, spelled=saved["spelled"])
    run.graph.restore(saved["pools"])
    run.bound, run.value, run.evaluator.radius = saved["bound"], saved["value"], saved["radius"]
    run.rng.bit_generator.state = saved["rng"]
    nodes = list(run.problem.nodes.items())
    for entry in saved["decisions"]:
        name, node = nodes[entry["node"]]
        arrays = {key: entry[key] for key in _ARRAYS}
        run.decisions[name] = Decisions(**arrays, column_names=node.stage.column_names)
    history, phases = run.progress.history, [phase.name for phase in run.phases]
    run.phase_start = len(history)
    if saved["phase"] in phases:
        vars(run.region).update(saved["region"])
        del run.phases[: phases.index(saved["phase"])]
        run.phase_start = saved["phase_start"]
    run.progress.check_gap()
