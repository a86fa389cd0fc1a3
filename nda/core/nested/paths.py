"""Following the policy along single paths, for sampled forward passes and for simulation."""

from collections.abc import Collection, Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nda.core.nested.evaluator import Batch, Evaluator, Request
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers, Ended
from nda.core.passes import Sampler, monte_carlo
from nda.errors import InputError, TimeUp
from nda.solvers.protocol import Array

# The weight down to which a path around a cycle is followed for certain.
TRAINING_TAIL, SIMULATION_TAIL = 0.3, 0.01


class Paths(Protocol):
    """Says where each of `count` paths goes."""

    count: int

    def edges(self, node: GraphNode, paths: Array) -> Array:
        """Which of the node's alternatives each path takes."""

    def outcomes(self, node: GraphNode, paths: Array) -> Array:
        """The outcome that each path sees at the node."""

    def reweighed(self, paths: Array, stages: Array, weights: Array) -> Array:
        """On a cycle, the weight with which each path goes on; 0 ends it."""


class Guide(Protocol):
    """Knows better decisions than the cuts do, at some nodes."""

    def hand_on(self, parent: GraphNode, k: int, paths: Array) -> None:
        """Take note that some paths go along a node's edge number `k`."""

    def answers(
        self, node: GraphNode, paths: Array, states: Array, outcomes: Array
    ) -> Answers | None:
        """The decisions of some paths at a node; None leaves them to the cuts."""


@dataclass(frozen=True, eq=False)
class Leaning:
    """A `Sampler` with weights of its own, by a node's index: on its alternatives, and its outcomes."""

    edges: Mapping[int, Array]
    outcomes: Mapping[int, Array]

    def __call__(self, probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
        return monte_carlo(probabilities, count, rng)


@dataclass
class RandomPaths:
    """Paths drawn from the problem's own distribution."""

    count: int
    sampler: Sampler
    rng: np.random.Generator
    tail: float = SIMULATION_TAIL
    horizon: int | None = None  # on a cycle, the number of stages of every path

    def edges(self, node: GraphNode, paths: Array) -> Array:
        own = self.sampler.edges if isinstance(self.sampler, Leaning) else {}
        return self.sampler(own.get(node.index, node.alternatives), len(paths), self.rng)

    def outcomes(self, node: GraphNode, paths: Array) -> Array:
        if isinstance(self.sampler, Leaning) and node.index in self.sampler.outcomes:
            return node.outcomes[
                self.sampler(self.sampler.outcomes[node.index], len(paths), self.rng)
            ]
        factors = node.spec.node.outcomes.probabilities
        outcomes = np.empty((len(paths), len(factors)), np.int32)
        for k, probabilities in enumerate(factors):
            outcomes[:, k] = self.sampler(probabilities, len(paths), self.rng)
        return outcomes

    def reweighed(self, paths: Array, stages: Array, weights: Array) -> Array:
        if self.horizon is not None:
            return np.maximum(weights, np.finfo(float).tiny) * (stages < self.horizon)
        # A light path ends at random, and those that go on stand in for it: the mean stays exact.
        survives = self.rng.random(len(paths)) * self.tail < weights
        return np.maximum(weights, self.tail) * survives


class GivenPaths:
    """Paths that each map node names to outcomes, or list their steps: outcomes, or names with those."""

    def __init__(self, graph: Graph, scenarios: Sequence[Any]) -> None:
        name_of = graph.problem.name_of
        scenarios = [
            {name_of(k): v for k, v in own.items()} if isinstance(own, Mapping) else own
            for own in scenarios
        ]
        self.count, self._scenarios = len(scenarios), scenarios
        self._steps, names = np.zeros(len(scenarios), int), graph.problem.nodes.keys()
        is_cyclic = graph.problem.is_cyclic
        self._is_chain = all(len(edges) <= 1 for edges in graph.problem.children.values())
        for k, scenario in enumerate(scenarios):
            if not isinstance(scenario, Sized) or isinstance(scenario, str):
                raise InputError(f"scenarios must be a list of paths, and {scenario!r} is no path")
            if isinstance(scenario, Mapping) and not is_cyclic:
                if unknown := scenario.keys() - names:
                    raise InputError(f"scenarios[{k}] names no node: {unknown.pop()!r}")
            elif is_cyclic and (
                isinstance(scenario, Mapping) or any(e.block for e in graph.problem.edges)
            ):
                raise InputError(
                    f"scenarios[{k}] must list its steps, and the cycle must have no blocks"
                )
            elif not is_cyclic and not (self._is_chain and len(scenario) == len(names)):
                raise InputError(
                    f"scenarios[{k}] must map node names to outcomes or, for a chain, list an "
                    f"outcome for each of the {len(graph.levels)} stages"
                )

    def _next(self, k: int, node: Any) -> Mapping[Any, Any]:
        """The outcomes by name that a path has for its next step, which in a chain is at `node`."""
        if isinstance(own := self._scenarios[k], Mapping):
            return own
        step = own[self._steps[k]]
        if isinstance(step, Mapping):
            return step
        is_pair = isinstance(step, tuple | list) and len(step) == 2
        if self._is_chain and not (is_pair and isinstance(step[0], str)):
            return {node: step}
        if not isinstance(name := step[0] if is_pair else step, Hashable):
            raise InputError(
                f"scenarios[{k}][{self._steps[k]}] must be a pair of a node's name and an outcome"
            )
        return {name: step[1] if is_pair else ()}

    def edges(self, node: GraphNode, paths: Array) -> Array:
        names = [edge.child for edge in node.edges if not edge.block]
        choices = np.zeros(len(paths), int)
        for row, k in enumerate(paths.tolist()):
            if (
                len(named := [j for j, name in enumerate(names) if name in self._next(k, None)])
                != 1
            ):
                raise InputError(f"scenarios[{k}] must name exactly one of the nodes {names}")
            choices[row] = named[0]
        return choices

    def outcomes(self, node: GraphNode, paths: Array) -> Array:
        outcomes = np.zeros((len(paths), len(node.spec.node.outcomes.probabilities)), np.int32)
        for row, k in enumerate(paths.tolist()):
            given = self._next(k, node.name)
            if node.name not in given and given is not self._scenarios[k]:
                raise InputError(
                    f"scenarios[{k}][{self._steps[k]}] can only be at node {node.name!r}"
                )
            outcomes[row] = checked_outcome(node, given.get(node.name, -1), f"scenarios[{k}]")
        self._steps[paths] += 1
        return outcomes

    def check_followed(self, stops: Mapping[GraphNode, "Stop"], totals: Array) -> None:
        """Refuse a path that names a node to which it does not lead."""
        visited = {node.name: set(stop.paths.tolist()) for node, stop in stops.items()}
        for k, own in enumerate(self._scenarios):
            missed = (
                [n for n in own if k not in visited.get(n, ())] if isinstance(own, Mapping) else []
            )
            if missed and np.isfinite(totals[k]):
                raise InputError(
                    f"scenarios[{k}] names node {missed[0]!r}, to which it does not lead"
                )

    def reweighed(self, paths: Array, stages: Array, weights: Array) -> Array:
        return weights * [self._steps[k] < len(self._scenarios[k]) for k in paths.tolist()]


def checked_outcome(node: GraphNode, given: Any, where: str) -> Array:
    """A user's choice of one index for each of a node's factors."""
    sizes = [len(p) for p in node.spec.node.outcomes.probabilities]
    try:
        outcome = np.atleast_1d(given)
    except ValueError:  # ragged
        outcome = np.zeros(0)
    if not sizes:
        return np.zeros(0, np.int32)
    fits = outcome.dtype.kind in "iu" and outcome.shape == (len(sizes),)
    if not (fits and (outcome >= 0).all() and (outcome < sizes).all()):
        raise InputError(
            f"{where} needs an outcome for stage {node.name!r}: one index for each factor, "
            f"below {sizes}"
        )
    return outcome.astype(np.int32)


@dataclass(slots=True, eq=False)
class Stop:
    """The paths that came to a node: their weights, incoming states, outcomes and decisions.

    `stages` has each path's stage, which on a cycle goes on rising.
    """

    paths: Array
    stages: Array
    weights: Array
    states: Array
    outcomes: Array
    answers: Answers


def walk(
    graph: Graph,
    evaluator: Evaluator,
    paths: Paths,
    request: Request,
    origin: Mapping[GraphNode, Array] | None = None,
    ends: Collection[GraphNode] = (),
    plan: Guide | None = None,
) -> tuple[Array, dict[GraphNode, Stop]]:
    """Each path's discounted cost, and what happened at each node.

    The cost is inf at an infeasible state. An `exhaustive` request that the clock stops raises
    `TimeUp`; any other gives NaN to the paths that it left without a decision. The paths may
    begin at the outgoing states of an `origin`, one each, and stop early at the nodes `ends`.
    Where a `plan` has decisions, they are taken.
    """
    totals, visits = np.zeros(paths.count), dict[GraphNode, list[Stop]]()
    arrivals: dict[GraphNode, list[tuple[Array, ...]]] = {}

    def leave(node: GraphNode, ids: Array, stages: Array, states: Array, weights: Array) -> None:
        if graph.problem.is_cyclic:
            weights = paths.reweighed(ids, stages, weights)
            ids, stages, states, weights = (a[weights > 0] for a in (ids, stages, states, weights))
        count = len(node.alternatives)
        taken = paths.edges(node, ids) if count > 1 else np.zeros(len(ids), int)
        for k in (*sorted(set(taken.tolist()) if count else ()), *range(count, len(node.edges))):
            edge, go = node.edges[k], taken == k if 1 < count > k else slice(None)
            if len(chosen := ids[go]):
                if plan is not None:
                    plan.hand_on(node, k, chosen)
                read, weight = states[go][:, edge.states], weights[go] * edge.discount
                arrivals.setdefault(node.children[k], []).append((chosen, stages[go], read, weight))

    start, first = {graph.start: np.tile(graph.problem.initial_state, (paths.count, 1))}, 0
    for node, states in (origin or start).items():
        ids = np.arange(first, first := first + len(states))
        leave(node, ids, 0 * ids, states, np.ones(len(ids)))
    while arrivals:
        for level in graph.levels:
            came = {node: arrivals.pop(node) for node in level if node in arrivals}
            for node, stop in _decide(evaluator, paths, request, came, plan).items():
                visits.setdefault(node, []).append(stop)
                answers, alive = stop.answers, stop.answers.decided
                lost = answers.ended == Ended.INFEASIBLE.value
                with np.errstate(invalid="ignore"):  # a ray, and then an infeasible state
                    np.add.at(totals, stop.paths, stop.weights * answers.cost)
                totals[stop.paths[lost]] = np.inf
                if node.edges and node not in ends:
                    going = stop.paths, stop.stages + 1, answers.state, stop.weights
                    leave(node, *(array[alive] for array in going))
    stops = {node: _joined(own) for node, own in visits.items()}
    for stop in stops.values() if np.isnan(totals).any() else ():
        totals[stop.paths[stop.answers.ended == Ended.INFEASIBLE.value]] = np.inf
    return totals, stops


def _decide(
    evaluator: Evaluator,
    paths: Paths,
    request: Request,
    came: Mapping[GraphNode, list[Any]],
    plan: Guide | None,
) -> dict[GraphNode, Stop]:
    """Solve the nodes of one stage for the paths that came to them."""
    batches, groups, stops = [], [], {}
    for node, parts in came.items():
        joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
        ids, stages, states, weights = joined
        outcomes = paths.outcomes(node, ids)
        if plan is not None and (planned := plan.answers(node, ids, states, outcomes)) is not None:
            stops[node] = Stop(ids, stages, weights, states, outcomes, planned)
            continue
        distinct, state_of, seen, spread = _distinct(states, outcomes)
        batches.append(Batch(node, distinct, state_of, seen, request.mode(node)))
        groups.append(((ids, stages, weights, states, outcomes), spread))
    results = evaluator.solve(batches, request.activity)
    for (node, *_), (arrays, spread), solved in zip(batches, groups, results):
        if request.exhaustive and np.isin(solved.ended, (Ended.OUT_OF_TIME, Ended.STOPPED)).any():
            raise TimeUp  # a MIP that the clock stopped says nothing about the policy
        answers = solved if spread is None else solved[spread]
        answers.infeasibilities = solved.infeasibilities
        stops[node] = Stop(*arrays, answers)
    return stops


def _distinct(states: Array, outcomes: Array) -> tuple[Array, Array, Array, Array | None]:
    """The distinct pairs of state and outcome, as a batch takes them, and how to spread them."""
    if len(outcomes) == 1:
        return states, np.zeros(1, int), outcomes, None
    pairs = np.hstack([states, outcomes])
    _, first, spread = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    new = np.append(True, (np.diff(states[first], axis=0) != 0).any(axis=1))
    return states[first][new], np.cumsum(new) - 1, outcomes[first], spread.ravel()


def _joined(stops: list[Stop]) -> Stop:
    if len(stops) == 1:
        return stops[0]
    parts = zip(*((s.paths, s.stages, s.weights, s.states, s.outcomes) for s in stops))
    paths, stages, weights, states, outcomes = map(np.concatenate, parts)
    answers = Answers.joined([stop.answers for stop in stops])
    return Stop(paths, stages, weights, states, outcomes, answers)
