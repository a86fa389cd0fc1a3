"""The cuts as a policy, and passes as decisions, in the user's own variables, sign and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda.core.evaluator import Box, Evaluator
from nda.core.executors.dispatch import Dispatcher
from nda.core.graph import Graph, Site
from nda.core.nodes import Name
from nda.core.options import check_number, monte_carlo
from nda.core.passes import Pass, Trial
from nda.core.result import Decisions, Simulation
from nda.core.sampling import GivenPaths, Paths, RandomPaths, walk
from nda.core.stage import vector
from nda.core.subproblem import Answers
from nda.errors import InputError
from nda.solvers.protocol import Array, Limits


@dataclass(frozen=True, eq=False)
class Policy:
    """A run's graph and cuts, and the `state` from which another run can continue."""

    graph: Graph
    gap: float
    fingerprint: str
    state: dict[str, Any]
    first: dict[Name, Box]

    def cuts(self, node: Name) -> tuple[Array, Array]:
        """See `Result.cuts`."""
        nu, pi = site_named(self.graph, node).pool.combined()
        return nu / self.graph.factor, pi / self.graph.factor

    def future_cost(self, node: Name, state: Any) -> float:
        """See `Result.future_cost`."""
        graph, pool = self.graph, site_named(self.graph, node).pool
        state = vector("state", state, len(graph.given.nodes[node].stage.state_out))
        if graph.spelling is not None:
            state = graph.spelling.spell(node, state)
        return pool.value(state) / graph.factor

    def simulate(
        self, count: int, scenarios: Sequence[Any] | None, seed: int, workers: int
    ) -> Simulation:
        """See `Result.simulate`."""
        check_number("paths", count if scenarios is None else len(scenarios), 1, whole=True)
        check_number("seed", seed, 0, whole=True)
        check_number("workers", workers, 1, whole=True)
        paths: Paths = RandomPaths(count, monte_carlo, np.random.default_rng([seed, 2]))
        if scenarios is not None:
            paths = GivenPaths(self.graph, scenarios)
        evaluator = Evaluator(Dispatcher(workers), Limits(self.gap))
        evaluator.learns = False
        try:
            totals, stops = walk(self.graph, evaluator, paths, keep=True, boxes=self.first)
        finally:
            evaluator.dispatcher.close()
        decisions: dict[Any, Decisions] = {}
        for site, stop in stops.items():
            order = np.argsort(stop.paths, kind="stable")
            shares = np.full(len(order), 1 / paths.count)
            rows = stop.answers[order], stop.states[order], stop.picks[order], shares
            decisions[site.name] = _decisions(self.graph, site, *rows, stop.paths[order])
        return Simulation(totals / self.graph.factor, decisions)


def pinned_first(graph: Graph, decisions: Mapping[Name, Decisions]) -> dict[Name, Box]:
    """Hold the first stage to the reported decision: others can tie with it under the cuts."""
    name = graph.given.levels[0][0]
    if name not in decisions or len(decisions[name].x) > 1:
        return {}
    state = decisions[name].x[0, graph.given.nodes[name].stage.state_out]
    return {name: (state, state)}


def site_named(graph: Graph, name: Name) -> Site:
    """The site of a node that the user names."""
    if name is None or name not in graph.sites:
        names = ", ".join(map(repr, list(graph.problem.nodes)[:8]))
        raise InputError(f"there is no stage {name!r}; the names begin {names}")
    return graph.sites[name]


def decisions_of(graph: Graph, found: Pass) -> dict[Name, Decisions]:
    """The decisions of a forward pass, for the nodes that keep theirs."""
    reach: dict[Trial | None, float] = dict.fromkeys(found.trials[graph.start].values(), 1.0)
    decisions: dict[Any, Decisions] = {}
    for site, visits in found.visits.items():
        chance = dict.fromkeys(visits, 0.0)
        for parent, link in site.parents:
            for trial in found.trials.get(parent, {}).values():
                chance[trial.state[link.edge.states].tobytes()] += (
                    reach[trial] * link.edge.probability
                )
        for key, visit in visits.items():
            for after, probability in zip(visit.after, site.probabilities.tolist()):
                reach[after] = reach.get(after, 0.0) + chance[key] * probability
        if site.keeps_x and visits:
            answers = Answers.joined([visit.answers for visit in visits.values()])
            states = np.repeat([visit.state for visit in visits.values()], len(site.picks), axis=0)
            picks = np.tile(site.picks, (len(visits), 1))
            shares = np.outer(list(chance.values()), site.probabilities).ravel()
            decisions[site.name] = _decisions(graph, site, answers, states, picks, shares)
    return decisions


def first_decisions(graph: Graph, evaluator: Evaluator) -> dict[Name, Decisions]:
    """What the policy does in the first stage."""
    state, decisions = graph.problem.initial_state, {}
    for link in graph.start.links:
        site, read = link.child, state[link.edge.states]
        answers = evaluator.complete({site: {read.tobytes(): read}}, lambda _: False)[site]
        if site.keeps_x and (found := answers[read.tobytes()]).cost.max() < np.inf:
            states, shares = np.tile(read, (len(site.picks), 1)), graph.start.chance[link.rows]
            decisions[link.edge.child] = _decisions(graph, site, found, states, site.picks, shares)
    return decisions


def _decisions(
    graph: Graph,
    site: Site,
    answers: Answers,
    states: Array,
    picks: Array,
    probability: Array,
    path: Array | None = None,
) -> Decisions:
    stage = graph.given.nodes[site.spec.name].stage
    x = answers.x[:, : len(stage.c)]
    x = np.where(stage.integrality, np.round(x), x) + 0.0
    x[answers.cost == np.inf] = np.nan
    states, cost = states[:, : len(stage.state_in)], answers.cost / graph.factor
    return Decisions(x, states, picks, probability, cost, path, stage.column_names)
