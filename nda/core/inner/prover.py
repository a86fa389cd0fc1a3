"""The hook of `prove=True`: when to sweep, and which states to give values."""

import contextlib
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.inner import closure
from nda.core.inner.approximation import Approximation
from nda.core.inner.hull import Hull
from nda.core.nested.control import Hook, Step
from nda.core.nested.evaluator import Request
from nda.core.nested.layers import Layer
from nda.core.nested.paths import TRAINING_TAIL, Leaning, RandomPaths, walk
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.nested.tree import as_decisions
from nda.core.passes import SampledPass
from nda.core.progress import Status
from nda.core.rules import Patience
from nda.cuts.protocol import CutSelection
from nda.errors import InputError, TimeUp
from nda.solvers.protocol import Array, Limits

_FIRST_STATES, _GROWTH = 2, 4.0  # of a hull; each sweep solves all again, so they must be few
_CANDIDATES, _MOST_CANDIDATES = 3, 20_000  # sampled states for each one that is to be added
_EARLY = 0.25  # share of the trial states that a policy too poor to go by has left
_ROUNDS = 2  # in which they are chosen, as each changes the errors of the others
_EVEN = 0.05  # share of the greatest error that every state counts as having
_LEAST_SHARE, _MOST_SHARE = 0.25, 2.0  # work on the cuts, over that on the next sweep
_NOMINAL = 0.05  # share of the problem's own probabilities in those that paths are drawn by
_SPARE = 0.03  # of a time limit, left after the last sweep
_PATIENCE, _WORTH = 4, 0.1  # sweeps that a settled run gets, and the share that half must close
_MOST_IDLE_WORK = 600.0  # nominal seconds of a sweep, above which a run without limits ends


class Prover(Hook):
    """Alternates training with ever larger sweeps, and gives time to the bound that moves faster."""

    def __init__(self, run: Training) -> None:
        super().__init__(run)
        if run.graph.has_integer_recourse or run.options.precision is not None:
            raise InputError(
                "prove needs a convex future cost, and integers after the first stage, or a "
                "precision, do not give one; with sampling=False, visiting every scenario proves a bound"
            )
        if run.graph.is_sample_average:
            raise InputError(
                "prove must solve every outcome of a stage, and one has too many; "
                "nda.optimality_gap gives a confidence interval instead"
            )
        self._inner: Approximation | None = None
        self._selection: CutSelection | None = None
        self._saved: list[Hull] = []
        self._count, self._sampler = float(_FIRST_STATES), Leaning({}, {})
        self._patience = Patience(_WORTH, _PATIENCE)
        self._mark, self._due, self._is_last = (0.0, -math.inf), 0.0, False  # work and bound
        self._work, self._seconds, self._fall = (
            0.0,
            0.0,
            math.inf,
        )  # for each state of the last sweep

    def before_iteration(self, step: Step) -> Step:
        self._selection = step.cutting.selection
        if (
            self._sampler.outcomes
            and isinstance(step.forward, SampledPass)
            and not self.run.options.forward
        ):
            return replace(step, forward=replace(step.forward, sampler=self._sampler))
        return step

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        run, left = self.run, self._seconds_left()
        if run.progress.status or step.phase in ("relaxed LP", "relaxed") or self._is_last:
            return
        spent, size = run.evaluator.work - self._mark[0], self._count * _GROWTH
        rise = (run.bounds.bound - self._mark[1]) / max(spent, 1e-9) if self._work else 0.0
        share = np.clip(rise / max(self._fall / _GROWTH**2, 1e-300), _LEAST_SHARE, _MOST_SHARE)
        # A sweep that leaves no time for a larger one is put off, and then takes all that is left.
        if self._work and left < self._seconds * size * _GROWTH * 2:
            self._due = self._due or time.time() + left * share / (1 + share)
            if time.time() >= self._due and left > self._seconds * self._count:
                self._is_last = True
                self._sweep(left / self._seconds, record)
        elif spent >= share * self._work * size:
            self._sweep(size, record)

    def _seconds_left(self) -> float:
        return (
            self.run.progress.deadline - time.time() - _SPARE * (self.run.options.time_limit or 0)
        )

    def goes_on(self) -> bool:
        """The cuts have settled: sweep, and return whether the run is still getting somewhere."""
        run, size = self.run, self._count * _GROWTH
        if not self._is_last:
            self._is_last = (
                bool(self._work) and self._seconds_left() < self._seconds * size * _GROWTH
            )
            self._sweep(
                self._seconds_left() / self._seconds if self._is_last else size, IterationRecord()
            )
        limited = run.options.time_limit is not None or run.options.max_iterations is not None
        pays = self._patience.pays() or self._is_last
        return pays and (limited or self._work * self._count < _MOST_IDLE_WORK)

    def finish(self) -> None:
        progress, is_stale = self.run.progress, self.run.bounds.bound > self._mark[1]
        if progress.status in (Status.ITERATION_LIMIT, Status.STOPPED) and (
            is_stale or not self._work
        ):
            with contextlib.suppress(TimeUp):
                self._sweep(
                    self._count * (_GROWTH if self._work else _GROWTH**2), IterationRecord()
                )
            progress.check_gap()

    def _sweep(self, size: float, record: IterationRecord) -> None:
        run = self.run
        run.use(relaxed=False, binary=False)
        run.graph.select(self._selection)  # which replicas have so far done for themselves
        inner, before = self._approximation(), run.bounds.value
        work, started = run.evaluator.work, time.time()
        self._add_states(inner, int(size), record)
        size = max(len(hull.states) for hull in inner.hulls.values())
        for attempt in range(3):
            is_open = attempt or run.problem.is_cyclic or not inner.has_corners
            if run.bounds.value == math.inf and is_open:
                closure.close(inner, record)
            if run.problem.is_cyclic and run.bounds.value == math.inf:
                inner.guess()
            if (value := inner.sweep(self._seconds_left)) < run.bounds.value:
                run.bounds.offer(value, self._first_decisions(inner))
            if not run.problem.is_cyclic and (attempt or value < math.inf):
                break
        self._count = max(size, min(self._count * _GROWTH, _MOST_CANDIDATES))
        self._work = (run.evaluator.work - work) / self._count
        self._seconds = (time.time() - started) / self._count
        self._fall = (before - run.bounds.value if before < math.inf else math.inf) / (
            self._work * self._count
        )
        self._mark, self._sampler = (run.evaluator.work, run.bounds.bound), _leaning(inner)
        self._patience.note(len(self._patience.log), run.progress.lower, run.progress.upper)

    def _approximation(self) -> Approximation:
        if self._inner is None or self._inner.graph is not self.run.graph:
            inner = Approximation(self.run)
            for (layer, _), saved in zip(list(inner.hulls.items()), self._saved):
                units = inner.graph.scaling.states(layer.parents[0].name)
                states, rays = saved.states / units, saved.rays / units
                inner.hulls[layer] = Hull(states, saved.values, rays, saved.slopes)
            if not self._saved:
                inner.seed()
            self._inner = inner
        return self._inner

    def _candidates(
        self, inner: Approximation, size: int, record: IterationRecord
    ) -> dict[Layer, list[Array]]:
        """States that the policy reaches: the later trial states, and those of enough fresh paths."""
        run, reached = self.run, dict[Layer, list[Array]]()
        for node, (layer, _) in inner.places.items():
            if layer is not inner.root:
                states = node.pool.states
                reached.setdefault(layer, []).append(states[int(_EARLY * len(states)) :])
        known = np.median([max(map(len, own)) for own in reached.values()] or [0])
        count = max(min(_CANDIDATES * size, _MOST_CANDIDATES) - int(known), size // 2, 1)
        count = math.ceil(count / (4 if run.problem.is_cyclic else 1))
        paths = RandomPaths(count, self._sampler, run.rng, TRAINING_TAIL)
        limits = Limits(run.options.gap, 0.0, run.progress.deadline)
        request = Request("proof", limits, radius=run.radius)
        for node, stop in walk(run.graph, run.evaluator, paths, request)[1].items():
            record.learn(node, stop.answers)
            if node.edges:
                reached[inner.places[node][0]].append(stop.answers.state[stop.answers.decided])
        return reached

    def _add_states(self, inner: Approximation, size: int, record: IterationRecord) -> None:
        """Fill each hull up with sampled states, the more likely the worse it describes them."""
        run = self.run
        reached = self._candidates(inner, size, record)
        least = run.options.gap * abs(run.bounds.bound) / run.graph.total_weight / 10
        for layer, parts in reached.items():
            hull = inner.hulls[layer]
            states, visits = np.unique(np.vstack(parts), axis=0, return_counts=True)
            some = run.rng.permutation(len(states))[: _CANDIDATES * size]
            states, visits = states[some], visits[some]
            for rounds in range(_ROUNDS, 0, -1):
                if (
                    not len(states)
                    or (wanted := math.ceil((size - len(hull.states)) / rounds)) <= 0
                ):
                    break
                errors = inner.errors(layer, states)
                own = errors - min(errors.min(), tolerances.FAR)  # what more states here can remove
                worst = own[np.isfinite(own)].max(initial=tolerances.NOISE)
                weights = visits * (np.minimum(own, worst) / worst + _EVEN)
                order = np.argsort(run.rng.exponential(size=len(states)) / weights)
                order = order[errors[order] > (least if math.isfinite(least) else 0.0)]
                hull.add(states[order[:wanted]])
                states, visits = states[order[wanted:]], visits[order[wanted:]]

    def _first_decisions(self, inner: Approximation) -> dict[Any, Any]:
        graph, decisions = inner.graph, {}
        for edge, node, found in zip(graph.start.edges, graph.start.children, inner.first):
            size, state = len(node.spec.node.stage.c), graph.problem.initial_state[edge.states]
            future = found.x[:, size:] @ inner.bounded(node).stage.c[size:] * graph.factor
            given = (
                np.tile(state, (len(node.outcomes), 1)),
                node.outcomes,
                edge.probability * node.probabilities,
            )
            decisions[node.name] = as_decisions(
                graph, node, replace(found, cost=found.cost - future), *given
            )
        return decisions

    def snapshot(self) -> dict[str, Any]:
        if self._inner is None:
            return {"inner": [vars(hull) for hull in self._saved]}
        saved = []
        for layer, hull in self._inner.hulls.items():
            units = self._inner.graph.scaling.states(layer.parents[0].name)
            saved.append(
                {
                    key: own * (units if key in ("states", "rays") else 1)
                    for key, own in vars(hull).items()
                }
            )
        return {"inner": saved}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._saved = [Hull.from_saved(hull) for hull in saved.get("inner", [])]
        self._count = max([self._count, *(len(hull.states) / _GROWTH for hull in self._saved)])


def _leaning(inner: Approximation) -> Leaning:
    """Probabilities that follow the risk measure, as the states that matter under it are rare."""
    edges, outcomes = {}, dict[int, Array]()
    for node, weights in inner.leaning.items():
        weights = (1 - _NOMINAL) * weights + _NOMINAL * node.chance
        parts = np.split(weights, np.cumsum([len(child.outcomes) for child in node.children])[:-1])
        edges[node.index] = np.array([own.sum() for own in parts[: len(node.alternatives)]])
        for child, own in zip(node.children, parts):
            outcomes[child.index] = outcomes.get(child.index, 0.0) + own
    return Leaning(edges, outcomes)
