"""Following a policy on real or fresh series, one step at a time and without looking ahead."""

import contextlib
from dataclasses import fields, replace
from typing import Any

import numpy as np

from nda.core.decisions import Decisions, Simulation
from nda.core.nodes import Name, Node
from nda.core.outcomes import difference
from nda.core.processes.dependence import Build, Dependence, built
from nda.core.processes.history import paths_of
from nda.core.processes.lattice import nearest
from nda.core.simulation.policy import Policy
from nda.errors import InputError, warn
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array


def replay(policy: Policy, values: Any, duals: bool, build: Build | None) -> Simulation:
    """See `Result.replay`."""
    problem, series = policy.problem, policy.problem.series
    if series is None:
        raise InputError(
            "replay needs a problem that a fitted process has made; for other problems, "
            "simulate(problem=...) takes other data"
        )
    names, steps = series["names"], series["steps"]
    if set(names) <= set(map(str, getattr(values, "columns", ()))):
        values = values.rename(columns=str)[names]
    values = paths_of("values", values, len(names))
    if values.shape[1] > len(steps) and not problem.is_cyclic:
        raise InputError(f"values has {values.shape[1]} steps, but the problem has {len(steps)}")
    paths, totals, found = (
        np.arange(len(values)),
        np.zeros(len(values)),
        dict[Name, list[Decisions]](),
    )
    states, weight, outside, forced = np.tile(problem.initial_state, (len(values), 1)), 1.0, 0, 0
    leaving = problem.children[None]
    # A step of None is the end value, which counts if the paths get that far.
    for t in [
        *range(values.shape[1]),
        *([None] * (values.shape[1] == len(steps) and not problem.is_cyclic)),
    ]:
        if not (leaving and len(paths)):
            break
        weight, states, now = (
            weight * leaving[0].discount,
            states[:, leaving[0].states],
            values[paths, t or 0],
        )
        nodes, places, is_outside = [leaving[0].child], 0 * paths, np.zeros(len(paths), bool)
        if t is not None:
            step, low, high = (series[key][t % len(steps)] for key in ("steps", "low", "high"))
            nodes, places = step["nodes"], nearest(now, step["centres"], high - low)
            is_outside = ((now < low) | (now > high)).any(axis=1)
        after = np.zeros((len(paths), len(problem.nodes[nodes[0]].stage.state_out)))
        for place in np.unique(places):
            name, own = nodes[place], places == place
            node = problem.nodes[name] if t is None else _observed(policy, name, t, now[own], build)
            with contextlib.closing(Dispatcher()) as dispatcher:
                made, is_forced = policy.decide_each(name, node, states[own], duals, dispatcher)
            made = replace(
                made, path=paths[own], stage=np.full(own.sum(), len(steps) if t is None else t)
            )
            found.setdefault(name, []).append(
                replace(made, probability=np.full(own.sum(), 1 / len(values)))
            )
            totals[paths[own]] += weight * made.cost
            after[own], is_outside[own] = made.state_out, is_outside[own] | is_forced
            forced += int(is_forced.sum())
        alive, outside = np.isfinite(totals[paths]), outside + int(is_outside.sum())
        paths, states, leaving = paths[alive], after[alive], problem.children[nodes[0]]
    if forced:
        warn(f"In {forced} steps, no decision kept every trained outcome feasible.")
    return Simulation(totals, {name: _joined(own) for name, own in found.items()}, outside, forced)


def _observed(policy: Policy, name: Name, t: int, values: Array, build: Build | None) -> Node:
    """A node with an outcome for each row of values."""
    steps = (policy.problem.series or {})["steps"]
    own, stage = Dependence(**steps[t % len(steps)]["dependence"]), policy.problem.nodes[name].stage
    if own.is_linear.all():
        return Node(stage, [own.factor(values)])
    if build is None:
        raise InputError(
            f"in step {t}, {own.place(stage, own.is_linear.argmin())} is not linear in the values, so "
            "replay needs your function too: pass build="
        )
    stages = built(build, t % len(steps), values)
    return Node(stages[0], [difference(np.full(len(values), 1 / len(values)), stages)])


def _joined(parts: list[Decisions]) -> Decisions:
    """A node's decisions in the order of the paths."""
    order = np.argsort(np.concatenate([np.asarray(own.path) for own in parts]), kind="stable")
    names = [
        own.name for own in fields(Decisions) if isinstance(getattr(parts[0], own.name), np.ndarray)
    ]
    joined: Any = {n: np.concatenate([getattr(own, n) for own in parts])[order] for n in names}
    return replace(parts[0], **joined)
