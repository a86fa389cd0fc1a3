"""Whole sampled passes on each worker, with the cuts exchanged between iterations.

One stage of a sampled pass is too little work to be worth a message. So each worker keeps a replica
of the graph, and follows paths of its own.
"""

import functools
import math
import pickle
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nda.core.nested import loop, snapshot
from nda.core.nested.backward import Cutting, backward
from nda.core.nested.control import Hook, Step
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.forward import forward
from nda.core.nested.graph import Graph, GraphNode, Listed
from nda.core.nested.record import IterationRecord, Pass
from nda.core.nested.training import Training
from nda.core.options import Options, leaves_paths_open
from nda.core.passes import FullPass, SampledPass
from nda.core.progress import Counters, add_work
from nda.core.scaling import Scaling
from nda.core.speedups import segments
from nda.core.speedups.segments import Border
from nda.cuts.pool import FEASIBILITY
from nda.cuts.protocol import is_tangent
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job, Memory
from nda.solvers.protocol import Array

WORTH_STARTING = 0.3  # nominal seconds of work, before which a run stays in one process
_MOST_SHARED = 32  # new cuts of one node that go to every replica; more would swamp the network
News = list[tuple[Any, ...]]  # for each node, what `CutPool.since` gives


class Replication(Hook):
    """Hands sampled passes to the replicas, once that pays."""

    team: "Replicas | None" = None

    def replace_passes(self, step: Step, record: IterationRecord) -> bool:
        run, chooser, dispatcher = self.run, step.forward, self.run.evaluator.dispatcher
        # A MIP is slow enough to be worth a message, and cells cannot be merged.
        relaxed = step.request.relax == "all" and is_tangent(step.cutting.family)
        if run.options.forward or chooser == FullPass() or (run.graph.is_integer and not relaxed):
            return False
        started = not step.opens_phase and run.evaluator.work > WORTH_STARTING
        if started and isinstance(chooser, SampledPass):
            if self.team is None or self.team.graph is not run.graph:
                self.team = Replicas(run.graph, run.options)
            if (count := dispatcher.width(self.team.effort)) > 1:
                if not leaves_paths_open(run.options.sampling_settings()):
                    chooser = replace(chooser, paths=math.ceil(chooser.paths / count))
                self.team.passes(run, replace(step, forward=chooser), record, count)
                return True
        # Until replicas start, messages by stage would be slow, and scatter the dual pools.
        with dispatcher.keeping_brief_jobs(True):
            loop.passes(run, step, record)
        return True

    def before_iteration(self, step: Step) -> Step:
        if self.team is not None and self.team.phase != step.phase:
            self.team = None
        return step


class Replicas:
    """The coordinator's side. Its own graph gets every replica's cuts."""

    def __init__(self, graph: Graph, options: Options) -> None:
        self.graph, self.rounds, self.phase = graph, 0, ""
        self.news: dict[int | None, bytes] = {}  # of the last round, pickled once, by its replica
        self.options = Options(
            solver=options.solver,
            risk=options.risk,
            precision=options.precision,
            sampling=options.sampling,
            strategy=replace(options.strategy, relaxation=None, heuristic=None, selection=None),
        )
        adds_paths = leaves_paths_open(options.sampling_settings())
        self._splits = options.strategy.stretches and adds_paths
        # The effort sets the number of replicas. One that adds paths does not shorten an iteration,
        # so only one pass counts. Paths that the user has fixed are shared among all workers.
        self.effort = 0.0 if adds_paths else math.inf
        self._residents: list[_Resident] = []
        self._segments: list[range] = []
        self._borders: dict[int, Border] = {}  # where each replica goes on from the one before

    def passes(self, run: Training, step: Step, record: IterationRecord, count: int) -> None:
        """Run so many forward and backward passes, side by side."""
        evaluator, cutting, jobs, self.phase = run.evaluator, step.cutting, [], step.phase
        if count != len(self._residents):
            self._divide(count)
        for own, seed in zip(self._residents, run.rng.integers(2**62, size=count).tolist()):
            given = step.request, step.forward, cutting, seed, self._borders.get(own.place, {})
            jobs.append(Job("a sampled pass", _Replica.passes, given, own, own.place, math.inf))
        reports = evaluator.dispatcher.run(jobs)
        self.rounds, self.news = self.rounds + 1, dict(enumerate(news for news, *_ in reports))
        for place, (_, border, found, counters, work) in enumerate(reports):
            self._borders[place + 1] = border
            record.boxed |= found.boxed
            record.uncut = found.uncut or record.uncut
            record.infeasible = found.infeasible or record.infeasible
            record.cuts += found.cuts
            record.path_costs += found.path_costs
            add_work(evaluator.counters, counters)
            evaluator.work += work
        self.effort = max(self.effort, *(work for *_, work in reports))
        merged = _merge(self.graph, list(self.news.values()), set(self.graph.nodes.values()))
        if max(len(cuts) for cuts, *_ in merged) > _MOST_SHARED:
            self.news = {None: pickle.dumps([_highest(*news) for news in merged])}
        self.graph.select(cutting.selection, self.graph.levels[0])  # the only ones solved here

    def _divide(self, count: int) -> None:
        """Give so many replicas a segment each, in turn. Those whose segment changes start anew."""
        wanted = segments.segments_of(self.graph, count if self._splits else 1)
        kept = self._residents[:count] if wanted == self._segments else []
        new = [_Resident(self, k, wanted[k % len(wanted)]) for k in range(len(kept), count)]
        self._residents, self._segments, self._borders = kept + new, wanted, {}


@dataclass(frozen=True, eq=False)
class _Resident:
    """One replica, as a `Resident`."""

    team: Replicas
    place: int
    segment: range

    @property
    def key(self) -> Hashable:
        return "replica", self.place

    def build(self) -> Callable[[Memory], "_Replica"]:
        graph = self.team.graph
        given = graph.scaling, self.team.options, graph.listed, self.segment
        return functools.partial(_Replica, *given)

    def changes(self, since: int | None) -> tuple[int, Any]:
        team = self.team
        if since != team.rounds - 1:
            return team.rounds, snapshot.graph_state(team.graph)
        return team.rounds, [news for k, news in team.news.items() if k != self.place]


class _Replica:
    """A graph and its solver models, on a worker."""

    def __init__(
        self, scaling: Scaling, options: Options, listed: Listed, segment: range, _: Memory
    ) -> None:
        self._scaling, self._options, self._listed = scaling, options, listed
        self._segment = segment
        self._evaluator = Evaluator(Dispatcher(inline=True), caching=options.strategy.cache)

    def update(self, changes: dict[str, Any] | list[bytes]) -> None:
        """Take over all of the coordinator's cuts, or the other replicas' latest."""
        if isinstance(changes, dict):
            self._graph = snapshot.graph_from(changes, self._scaling, self._options, self._listed)
        else:
            _merge(self._graph, changes, segments.nodes_of(self._graph, self._segment))

    def passes(
        self, request: Request, chooser: SampledPass, cutting: Cutting, seed: int, border: Border
    ) -> tuple[bytes, Border, IterationRecord, Counters, float]:
        """One forward and one backward pass."""
        graph, evaluator, record = self._graph, self._evaluator, IterationRecord()
        evaluator.counters, evaluator.work = Counters(), 0.0
        marks = [(node.pool.size, len(node.pool.states)) for node in graph.nodes.values()]
        on, rng = Pass(graph, evaluator, request, record), np.random.default_rng(seed)
        if len(self._segment) < len(graph.levels):
            trials, border = segments.follow(on, rng, chooser, self._segment, border)
        else:
            trials = forward(on, chooser, rng)
        backward(on, trials, cutting)
        news = [node.pool.since(*mark) for node, mark in zip(graph.nodes.values(), marks)]
        return pickle.dumps(news), border, record, evaluator.counters, evaluator.work


def _merge(graph: Graph, reports: list[bytes], nodes: Collection[GraphNode]) -> News:
    """Give some of the graph's nodes some replicas' news, and return those as one."""
    merged = []
    for node, *own in zip(graph.nodes.values(), *map(pickle.loads, reports)):
        cuts, targets, causes, states = zip(*own)
        joined = [cause for part in causes for cause in part]
        merged.append(news := (np.vstack(cuts), np.concatenate(targets), joined, np.vstack(states)))
        if node in nodes and (len(news[0]) or len(news[3])):
            node.pool.merge(*news)
    return merged


def _highest(cuts: Array, targets: Array, causes: list[str], states: Array) -> tuple[Any, ...]:
    """A node's news at some of its trial states: the highest cuts there, and all feasibility cuts."""
    states, kept = states[:: len(states) // _MOST_SHARED + 1], targets == FEASIBILITY
    heights = cuts[:, :1] + cuts[:, 1:] @ states.T
    for part in np.unique(targets[~kept]):
        kept[np.where((targets == part)[:, None], heights, -np.inf).argmax(axis=0)] = True
    return cuts[kept], targets[kept], causes, states
