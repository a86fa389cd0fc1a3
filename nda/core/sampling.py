"""Following the policy along single paths: sampled forward passes and simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from nda.core.evaluator import Box, Evaluator, Request
from nda.core.graph import Graph, Site
from nda.core.options import Sampler
from nda.core.passes import Pass, relaxes
from nda.core.subproblem import Answers
from nda.errors import InputError
from nda.solvers.protocol import Array


class Paths(Protocol):
    """Says where each of `count` paths goes."""

    count: int

    def edges(self, site: Site, paths: Array) -> Array:
        """Which of the site's alternatives each path takes."""

    def picks(self, site: Site, paths: Array) -> Array:
        """The outcome that each path sees at the site."""


@dataclass
class RandomPaths:
    """Paths drawn from the problem's own distribution."""

    count: int
    sampler: Sampler
    rng: np.random.Generator

    def edges(self, site: Site, paths: Array) -> Array:
        if len(site.alternatives) <= 1:
            return np.zeros(len(paths), int)
        return self.sampler(site.alternatives, len(paths), self.rng)

    def picks(self, site: Site, paths: Array) -> Array:
        factors = site.spec.node.outcomes.probabilities
        picks = np.empty((len(paths), len(factors)), np.int32)
        for k, probabilities in enumerate(factors):
            picks[:, k] = self.sampler(probabilities, len(paths), self.rng)
        return picks


class GivenPaths:
    """Paths that each map node names to outcomes, or list one outcome per stage of a chain."""

    def __init__(self, graph: Graph, scenarios: Sequence[Any]) -> None:
        self.count, self._scenarios = len(scenarios), []
        names = list(graph.problem.nodes)
        for k, scenario in enumerate(scenarios):
            if not isinstance(scenario, Mapping):
                if not len(scenario) == len(names) == len(graph.levels):
                    raise InputError(
                        f"scenarios[{k}] must map node names to outcomes or, for a chain, list an "
                        f"outcome for each of the {len(graph.levels)} stages"
                    )
                scenario = dict(zip(names, scenario))
            if unknown := scenario.keys() - set(names):
                raise InputError(f"scenarios[{k}] names no node: {unknown.pop()!r}")
            self._scenarios.append(scenario)

    def edges(self, site: Site, paths: Array) -> Array:
        names = [link.child.name for link in site.links if not link.edge.block]
        choices = np.zeros(len(paths), int)
        for row, k in enumerate(paths.tolist() if len(names) > 1 else ()):
            named = [j for j, name in enumerate(names) if name in self._scenarios[k]]
            if len(named) != 1:
                raise InputError(f"scenarios[{k}] must name exactly one of the nodes {names}")
            choices[row] = named[0]
        return choices

    def picks(self, site: Site, paths: Array) -> Array:
        sizes = [len(p) for p in site.spec.node.outcomes.probabilities]
        picks = np.zeros((len(paths), len(sizes)), np.int32)
        for row, k in enumerate(paths.tolist() if sizes else ()):
            pick = np.atleast_1d(self._scenarios[k].get(site.name, -1))
            if (
                pick.dtype.kind not in "iu"
                or len(pick) != len(sizes)
                or not all(0 <= choice < size for choice, size in zip(pick, sizes))
            ):
                raise InputError(
                    f"scenarios[{k}] needs an outcome for stage {site.name!r}: one index for each "
                    f"factor, below {sizes}"
                )
            picks[row] = pick
        return picks


@dataclass(slots=True, eq=False)
class Stop:
    """The paths that came to a site, with their incoming states, outcomes and decisions."""

    paths: Array
    states: Array
    picks: Array
    answers: Answers


def walk(
    graph: Graph,
    evaluator: Evaluator,
    paths: Paths,
    relax: str = "none",
    *,
    keep: bool = False,
    boxes: Mapping[Any, Box] | None = None,
) -> tuple[Array, dict[Site, Stop]]:
    """Each path's discounted cost (inf if it met a dead end), and what happened at each site."""
    totals, stops = np.zeros(paths.count), {}
    arrivals: dict[Site, list[tuple[Array, Array, Array]]] = {}

    def leave(site: Site, ids: Array, states: Array, weights: Array) -> None:
        taken = paths.edges(site, ids)
        for k, link in enumerate(site.links):
            go = slice(None) if link.edge.block else taken == k
            if len(chosen := ids[go]):
                arrival = chosen, states[go][:, link.edge.states], weights[go] * link.edge.discount
                arrivals.setdefault(link.child, []).append(arrival)

    start = np.tile(graph.problem.initial_state, (paths.count, 1))
    leave(graph.start, np.arange(paths.count), start, np.ones(paths.count))
    for level in graph.levels:
        requests, groups = [], []
        for site in (site for site in level if site in arrivals):
            came = arrivals.pop(site)
            ids, states, weights = came[0] if len(came) == 1 else map(np.concatenate, zip(*came))
            picks, mode = (
                paths.picks(site, ids),
                evaluator.mode(site, relaxes(relax)(site), (boxes or {}).get(site.name)),
            )
            distinct, state_of, outcomes, spread = _distinct(states, picks)
            requests.append(
                Request(
                    site, distinct, state_of, outcomes, replace(mode, keep=True) if keep else mode
                )
            )
            groups.append((site, ids, states, weights, picks, spread))
        for group, solved in zip(groups, evaluator.solve(requests)):
            site, ids, states, weights, picks, spread = group
            stops[site] = Stop(ids, states, picks, answers := solved[spread])
            alive = answers.cost < np.inf
            np.add.at(totals, ids, np.where(totals[ids] == np.inf, 0, weights * answers.cost))
            if site.links:
                leave(site, ids[alive], answers.state[alive], weights[alive])
    return np.where(np.isnan(totals), np.inf, totals), stops


def _distinct(states: Array, picks: Array) -> tuple[Array, Array, Array, Array | slice]:
    """The distinct pairs of state and outcome, as a request takes them, and how to spread them."""
    if len(picks) == 1:
        return states, np.zeros(1, int), picks, slice(None)
    _, first, spread = np.unique(
        np.hstack([states, picks]), axis=0, return_index=True, return_inverse=True
    )
    new = np.append(True, (np.diff(states[first], axis=0) != 0).any(axis=1))
    return states[first][new], np.cumsum(new) - 1, picks[first], spread.ravel()


def sampled_forward(graph: Graph, evaluator: Evaluator, paths: Paths, relax: str) -> Pass:
    """Trial states along some paths."""
    found = Pass({})
    for site, stop in walk(graph, evaluator, paths, relax)[1].items():
        for state in stop.answers.state[stop.answers.cost < np.inf] if site.links else ():
            found.trial(site, state)
    return found
