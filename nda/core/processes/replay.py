"""Following a policy on real or fresh series, one step at a time and without looking ahead."""

import contextlib
import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from nda.core.decisions import Decisions, Simulation
from nda.core.extensive.method import solve_aside
from nda.core.nodes import Edge, Name, Node
from nda.core.outcomes import difference, same_layout
from nda.core.problem import Problem
from nda.core.processes.dates import dated
from nda.core.processes.dependence import Build, Dependence, built
from nda.core.processes.history import by_name, paths_of, table_of
from nda.core.processes.lags import node_of
from nda.core.processes.lattice import nearest
from nda.core.progress import Status
from nda.core.simulation.policy import Policy
from nda.core.stage import Stage
from nda.errors import InputError, warn
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Asked:
    """The options of `Result.replay`."""

    duals: bool
    build: Build | None
    carry: bool
    foresight: bool


@dataclass(eq=False)
class _Record:
    """What the paths have done so far. `stages` has what each has met, with the edge that led there."""

    totals: Array
    stages: list[list[tuple[Edge, Stage]]]
    decisions: dict[Name, list[Decisions]] = field(default_factory=dict)
    outside: int = 0
    forced: int = 0


def replay(policy: Policy, given: Any, asked: Asked) -> Simulation:
    """See `Result.replay`."""
    problem = policy.problem
    values = _paths(problem, given, asked.carry)
    record = _Record(np.zeros(len(values)), [[] for _ in values])
    paths, starts = np.arange(len(values)), np.tile(problem.initial_state, (len(values), 1))
    for some in paths[:, None] if asked.carry else [paths]:
        ends = _follow(policy, values, some, starts[some], asked, record)
        if asked.carry and some[0] + 1 < len(paths):
            starts[some + 1] = _carried(ends, starts.shape[1], some[0])
    if record.forced:
        warn(f"In {record.forced} steps, no decision kept every trained outcome feasible.")
    decisions = {name: _joined(own) for name, own in record.decisions.items()}
    best = [_foreseen(policy, *own) for own in zip(record.stages, starts) if asked.foresight]
    foresight = np.array(best) if asked.foresight else None
    return Simulation(record.totals, decisions, record.outside, record.forced, foresight)


def _paths(problem: Problem, given: Any, carry: bool) -> Array:
    """The user's values by path, step and series."""
    if (series := problem.series) is None:
        raise InputError(
            "replay needs a problem that a fitted process has made; for other problems, "
            "simulate(problem=...) takes other data"
        )
    size, steps = len(series["names"]), len(series["steps"])
    if isinstance(given, list | tuple) and any(hasattr(own, "iloc") for own in given):
        given = [_in_order(f"values[{k}]", own, series) for k, own in enumerate(given)]
    elif hasattr(given, "iloc"):
        given = _in_order("values", given, series)
    values = paths_of("values", given, size)
    if values.shape[1] <= steps or problem.is_cyclic:
        return values
    if not (carry and len(values) == 1 and values.shape[1] % steps == 0):
        raise InputError(
            f"values has {values.shape[1]} steps, but the problem has {steps}; with carry=True, "
            "one record may hold several whole horizons"
        )
    return values.reshape(-1, steps, size)


def _in_order(argument: str, table: Any, series: dict[str, Any]) -> Array:
    values = table_of(argument, by_name(argument, table, series["names"]))[0]
    period, first = series.get("calendar") or (None, None)
    if (record := dated(argument, values, getattr(table, "index", None), period)) is None:
        return values
    record.refuse_gaps(argument)
    if record.seasons is not None and record.seasons[0] != first:
        raise InputError(
            f"{argument} begins at {record.text(0)}, in season {record.seasons[0]}, but the policy "
            f"begins in season {first}"
        )
    return record.values


def _carried(ends: Array, size: int, path: int) -> Array:
    if not len(ends):
        raise InputError(f"path {path} has no feasible decision, and so no state to carry on")
    if ends.shape[1] != size:
        raise InputError(f"carry needs the last step to hand on {size} states, not {ends.shape[1]}")
    return ends


def _follow(
    policy: Policy, values: Array, paths: Array, states: Array, asked: Asked, record: _Record
) -> Array:
    """Follow some paths from their states. Returns the states after the last step of the series."""
    problem, series = policy.problem, policy.problem.series or {}
    steps, weight, ends, leaving = series["steps"], 1.0, states, problem.children[None]
    # A step of None is the end value, which counts if the paths get that far.
    has_end = values.shape[1] == len(steps) and not problem.is_cyclic
    for t in [*range(values.shape[1]), *[None] * has_end]:
        if not (leaving and len(paths)):
            break
        edge, now = leaving[0], values[paths, t or 0]
        weight, states = weight * edge.discount, states[:, edge.states]
        nodes, places, is_outside = [edge.child], 0 * paths, np.zeros(len(paths), bool)
        if t is not None:
            step, low, high = (series[key][t % len(steps)] for key in ("steps", "low", "high"))
            nodes, places = step["nodes"], nearest(now, step["centres"], high - low)
            is_outside = ((now < low) | (now > high)).any(axis=1)
        after = np.zeros((len(paths), len(problem.nodes[nodes[0]].stage.state_out)))
        for place in np.unique(places):
            name, own = nodes[place], places == place
            node = (
                problem.nodes[name]
                if t is None
                else _observed(policy, name, t, now[own], asked.build)
            )
            with contextlib.closing(Dispatcher()) as dispatcher:
                made, is_forced = policy.decide_each(
                    name, node, states[own], asked.duals, dispatcher
                )
            stage = np.full(own.sum(), len(steps) if t is None else t)
            chance = np.full(own.sum(), 1 / len(values))
            made = replace(made, path=paths[own], stage=stage, probability=chance)
            record.decisions.setdefault(name, []).append(made)
            record.totals[paths[own]] += weight * made.cost
            record.forced += int(is_forced.sum())
            after[own], is_outside[own] = made.state_out, is_outside[own] | is_forced
            for k, path in enumerate(paths[own] if asked.foresight else ()):
                met = node.outcomes.values(np.full((1, len(node.factors)), k))[0]
                record.stages[path].append((edge, node.outcomes.realised(node.stage, met)))
        record.outside += int(is_outside.sum())
        alive = np.isfinite(record.totals[paths])
        paths, states, leaving = paths[alive], after[alive], problem.children[nodes[0]]
        ends = ends if t is None else states
    return ends


def _foreseen(policy: Policy, met: list[tuple[Edge, Stage]], start: Array) -> float:
    """The optimum of the stages that a path has met, all known in advance; NaN if there is none."""
    edges = [
        replace(edge, parent=t - 1 if t else None, child=t, probability=1.0)
        for t, (edge, _) in enumerate(met)
    ]
    stages, maximize = dict(enumerate(stage for _, stage in met)), policy.problem.maximize
    known = Problem(stages, edges, initial_state=start, maximize=maximize)
    best = solve_aside(known, policy.solver, math.inf, policy.gap)
    return best.upper / best.factor if best.status is Status.OPTIMAL else math.nan


def _observed(policy: Policy, name: Name, t: int, values: Array, build: Build | None) -> Node:
    """A node with an outcome for each row of values."""
    series, stage = policy.problem.series or {}, policy.problem.nodes[name].stage
    step = t % len(series["steps"])
    if build is None:
        if not (own := Dependence(**series["steps"][step]["dependence"])).is_linear.all():
            raise InputError(
                f"in step {t}, {own.place(stage, own.is_linear.argmin())} is not linear in the "
                "values, so replay needs your function too: pass build="
            )
        return Node(stage, [own.factor(values)])
    stages, (count, size) = built(build, step, values), values.shape
    node = Node(stages[0], [difference(np.full(count, 1 / count), stages)])
    if (order := (len(stage.state_in) - len(stages[0].state_in)) // size) > 0:
        low, high = series["low"][step], series["high"][step]
        ends = np.minimum(low, values.min(axis=0)), np.maximum(high, values.max(axis=0))
        node = node_of(build, step, series["names"], values, np.zeros((count, order, size)), ends)[
            0
        ]
    if not same_layout(stage, node.stage):
        raise InputError(f"build({step}, values) has other rows or columns than the policy's stage")
    return node


def _joined(parts: list[Decisions]) -> Decisions:
    """A node's decisions in the order of the paths."""
    order = np.argsort(np.concatenate([np.asarray(own.path) for own in parts]), kind="stable")
    names = [
        own.name for own in fields(Decisions) if isinstance(getattr(parts[0], own.name), np.ndarray)
    ]
    joined: Any = {n: np.concatenate([getattr(own, n) for own in parts])[order] for n in names}
    return replace(parts[0], **joined)
