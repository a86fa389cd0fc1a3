"""The forward pass over every scenario, and the backward pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.core.evaluator import Box, Evaluator
from nda.core.graph import Graph, Site
from nda.core.subproblem import Answers
from nda.cuts.benders import Benders
from nda.cuts.protocol import CutFamily
from nda.solvers.protocol import Array


@dataclass(slots=True, eq=False)
class Trial:
    """An outgoing state of a site, and what the policy costs from there on."""

    state: Array
    future: float = np.inf


@dataclass(slots=True, eq=False)
class Visit:
    """All outcomes of a site at one incoming state. `after` has None where one had no solution."""

    state: Array
    answers: Answers
    after: list[Trial | None]


@dataclass(eq=False)
class Pass:
    """Where a forward pass went. Paths that meet in one node and state are merged."""

    trials: dict[Site, dict[bytes, Trial]]
    visits: dict[Site, dict[bytes, Visit]] = field(default_factory=dict)
    value: float = np.inf

    def trial(self, site: Site, state: Array) -> Trial:
        """The trial for an outgoing state, made if it is new."""
        trials, key = self.trials.setdefault(site, {}), state.tobytes()
        if key not in trials:
            trials[key] = Trial(state)
        return trials[key]


def relaxes(which: str) -> Callable[[Site], bool]:
    """A `Round`'s `relax` as a test on sites."""
    return lambda site: which == "all" or (which == "leaves" and not site.links)


def forward(
    graph: Graph, evaluator: Evaluator, relax: str, boxes: Mapping[Any, Box] | None = None
) -> Pass:
    """Follow the policy through every scenario. `boxes` confines outgoing states, by node name."""
    found = Pass({})
    origin = found.trial(graph.start, graph.problem.initial_state)
    for level in graph.levels:
        asked: dict[Site, dict[bytes, Array]] = {site: {} for site in level}
        for site in level:
            for parent, link in site.parents:
                for trial in found.trials.get(parent, {}).values():
                    state = trial.state[link.edge.states]
                    asked[site][state.tobytes()] = state
        for site, solved in evaluator.complete(asked, relaxes(relax), boxes).items():
            found.visits[site] = {}
            for key, answers in solved.items():
                rows = zip(answers.state, answers.cost.tolist()) if site.links else ()
                after = [
                    found.trial(site, state) if cost < np.inf else None for state, cost in rows
                ]
                found.visits[site][key] = Visit(asked[site][key], answers, after)
    _add_up(graph, found)
    found.value = origin.future
    return found


def _add_up(graph: Graph, found: Pass) -> None:
    """Give each trial its future cost, from the last stage back."""
    totals: dict[Site, dict[bytes, Array]] = {}
    for site in reversed(graph.sites.values()):
        for trial in found.trials.get(site, {}).values():
            costs = [totals[k.child][trial.state[k.edge.states].tobytes()] for k in site.links]
            trial.future = site.expect(np.concatenate(costs), graph.risk)
        totals[site] = {}
        for key, visit in found.visits.get(site, {}).items():
            total = visit.answers.cost
            if site.links:
                future = np.array([np.inf if t is None else t.future for t in visit.after])
                total = np.where(future == np.inf, 0, total) + future
            totals[site][key] = total


def first_stage_bound(graph: Graph, evaluator: Evaluator, relax: str) -> float:
    """The proven bound with the present cuts. The next forward pass reuses these solves."""
    start, state = graph.start, graph.problem.initial_state
    solved = evaluator.complete(_children_states([start], {start: [state]}), relaxes(relax))
    bounds = [solved[k.child][state[k.edge.states].tobytes()].bound for k in start.links]
    return start.expect(np.concatenate(bounds), graph.risk)


def backward(
    graph: Graph, evaluator: Evaluator, found: Pass, family: CutFamily, tolerance: float
) -> int:
    """Cut at every trial state, last stage first; return how many cuts gained over `tolerance`."""
    added = 0
    for level in reversed(graph.levels[:-1]):
        states = {site: [t.state for t in found.trials.get(site, {}).values()] for site in level}
        asked = _children_states(level, states)
        cuts = {
            child: {key: (a.bound - a.slope @ asked[child][key], a.slope) for key, a in lp.items()}
            for child, lp in evaluator.complete(asked, relaxes("all")).items()
        }
        if not isinstance(family, Benders):
            evaluator.separate(family, asked, cuts)
        for site in level:
            for state in states[site]:
                pieces = [cuts[k.child][state[k.edge.states].tobytes()] for k in site.links]
                added += _add_cuts(graph, site, state, pieces, tolerance)
    return added


def _children_states(
    parents: list[Site], states: Mapping[Site, list[Array]]
) -> dict[Site, dict[bytes, Array]]:
    asked: dict[Site, dict[bytes, Array]] = {}
    for site in parents:
        for link in site.links:
            for state in states[site]:
                read = state[link.edge.states]
                asked.setdefault(link.child, {})[read.tobytes()] = read
    return asked


def _add_cuts(
    graph: Graph, site: Site, state: Array, pieces: list[tuple[Array, Array]], tolerance: float
) -> int:
    """Weigh the outcomes' cuts into one per part of the future cost; add those that separate."""
    pool = site.pool
    table = np.zeros((len(site.chance), 1 + len(state)))
    for link, (nu, pi) in zip(site.links, pieces):
        table[link.rows, 0], table[link.rows, 1 + link.edge.states] = nu, pi
    missing = ~np.isfinite(table[:, 0])
    table[missing] = 0
    table *= site.weigh(table[:, 0] + table[:, 1:] @ state, graph.risk)[:, None]
    starts = site.part.searchsorted(np.arange(len(pool.weights)))
    cuts = np.add.reduceat(table, starts) / pool.weights[:, None]
    heights = cuts[:, 0] + cuts[:, 1:] @ state
    separating = heights - pool.heights(state) > np.maximum(tolerance, 1e-10 * (abs(heights) + 1))
    separating[site.part[missing]] = False
    pool.states.append(state.copy())
    return sum(pool.add(cuts[k, 0], cuts[k, 1:], k) for k in separating.nonzero()[0].tolist())
