"""Turns the passes' questions into jobs for the workers, and remembers the answers."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nda._support import tolerances
from nda.core.nested.cut_duals import CutDuals
from nda.core.nested.graph import GraphNode
from nda.core.nested.node.separation import Aim, separate
from nda.core.nested.node.solves import NodeSolver
from nda.core.nested.node.spec import FIRST_RADIUS, Answers, Box, Ended, Infeasibility, Mode
from nda.core.progress import Counters
from nda.cuts.protocol import CutFamily
from nda.executors.dispatch import BRIEF, Dispatcher
from nda.executors.protocol import Job
from nda.solvers.checks.checked import effort
from nda.solvers.protocol import Array, Limits

_MOST_CACHED = 1_000_000  # values of MIP answers per node
Asked = Mapping[GraphNode, Mapping[bytes, Array]]  # incoming states by node, keyed by their bytes
Planes = dict[GraphNode, dict[bytes, tuple[Array, Array]]]  # there, `nu` and `pi` of each outcome
# By node, state and outcome, the cuts beyond the first: rows of `nu`, `pi` and `bend`.
Further = dict[tuple[GraphNode, bytes], dict[int, Array]]
_Shares = list[tuple[GraphNode, list[Any]]]  # for each node, the slot, arguments and effort of jobs


@dataclass(frozen=True)
class Request:
    """How a pass wants its nodes solved. `activity` is what the work is counted as.

    `relax` is as in `Round`. `boxes` confines outgoing states, by node name. A first-stage MIP may
    take `first_share` of the time left. The other fields are as in `Mode`.
    """

    activity: str
    limits: Limits
    relax: str = "none"
    radius: float = FIRST_RADIUS
    boxes: Mapping[Any, Box] = field(default_factory=dict)
    first_share: float = 1.0
    keep: bool = False
    exhaustive: bool = False
    solved: int | None = None

    def mode(self, node: GraphNode, keep: bool = False) -> Mode:
        """How to solve one node; an LP always counts as relaxed."""
        relax = self.relax == "all" or (self.relax == "leaves" and not node.edges)
        is_first, limits = node.parents[0][0].name is None, self.limits
        is_plan = is_first or not (relax and node.is_integer)
        keep = self.keep or (keep and node.keeps_x and is_plan)
        if self.first_share < 1 and is_first and node.edges and node.is_integer and not relax:
            limits = replace(limits, deadline=time.time() + self.first_share * limits.seconds_left)
        solved = self.solved if self.solved and self.solved < len(node.outcomes) else None
        box = self.boxes.get(node.name)
        relax = relax or not node.is_integer
        return Mode(relax, limits, keep, self.radius, box, self.exhaustive, solved)


class Batch(NamedTuple):
    """Solve `outcomes[k]` of a node at `states[state_of[k]]`, for each `k`."""

    node: GraphNode
    states: Array
    state_of: Array
    outcomes: Array
    mode: Mode


class Evaluator:
    """Solves nodes on the workers, and counts the work. It changes no cut and no bound."""

    def __init__(self, dispatcher: Dispatcher, *, caching: bool = True) -> None:
        self.dispatcher, self.counters, self._caching = dispatcher, Counters(), caching
        self.iteration = 0  # for cut families to see
        self.work = 0.0  # nominal seconds, which unlike real ones are the same in every run
        self.cut_duals: CutDuals | None = (
            None  # which, if there is one, gets the duals of every solve
        )
        self._caches: dict[tuple[int, bool], tuple[Any, dict[bytes, tuple[Answers, float]]]] = {}

    def complete(self, asked: Asked, request: Request) -> dict[GraphNode, dict[bytes, Answers]]:
        """Every outcome of each node at each state, from the cache where that still holds."""
        found: dict[GraphNode, dict[bytes, Answers]] = {}
        batches, missing, gap = [], [], request.limits.gap
        for node, states in asked.items():
            mode = request.mode(node, keep=request.solved is None)
            cache = self._cache(node, mode.relax) if mode.box is None and not mode.solved else {}
            found[node] = {k: cache[k][0] for k in states if k in cache and cache[k][1] <= gap}
            if keys := [key for key in states if key not in found[node]]:
                stacked = np.array([states[key] for key in keys])
                state_of = np.arange(len(keys)).repeat(len(node.outcomes))
                outcomes = np.concatenate([node.outcomes] * len(keys))
                batches.append(Batch(node, stacked, state_of, outcomes, mode))
                missing.append((keys, cache))
        solved = self.solve(batches, request.activity)
        for (node, *_, mode), (keys, cache), answers in zip(batches, missing, solved):
            count = len(node.outcomes)
            if mode.relax or len(cache) * count * (2 + len(node.spec.node.stage.c)) > _MOST_CACHED:
                for key in cache.keys() - asked[node].keys():  # LPs are cheap, and states many
                    del cache[key]
            ended = answers.ended.reshape(-1, count)
            lasting = (ended == Ended.SOLVED.value).all(axis=1)
            if mode.relax and not mode.exhaustive:  # the passes cut such states off at once
                lasting |= (ended == Ended.INFEASIBLE.value).any(axis=1)
            for k, key in enumerate(keys):
                part = found[node][key] = answers[k * count : (k + 1) * count]
                if lasting[k] and (request.solved is None or not node.keeps_x):
                    cache[key] = part, 0.0 if mode.relax else gap
            if answers.infeasibilities:
                first = found[node][keys[0]]
                found[node][keys[0]] = replace(first, infeasibilities=answers.infeasibilities)
        return found

    def _cache(self, node: GraphNode, relax: bool) -> dict[bytes, tuple[Answers, float]]:
        made_for, cache = self._caches.get((node.index, relax), (None, {}))
        if made_for != (node, node.pool.version) or not self._caching:
            self._caches[node.index, relax] = (node, node.pool.version), (cache := {})
        return cache

    def solve(self, batches: list[Batch], activity: str) -> list[Answers]:
        """Answer some batches side by side."""
        jobs, brief = [], True
        for node, states, state_of, outcomes, mode in batches:
            each, shares = _effort(node, mode.relax), []
            mode = mode if self.cut_duals is None else replace(mode, duals=True)
            brief &= each < BRIEF
            most = 1 if mode.solved and len(states) == 1 else len(outcomes)
            for slot, rows in self._shares(node, most, len(outcomes), each):
                first, last = state_of[rows.start], state_of[rows.stop - 1]
                args = states[first : last + 1], state_of[rows] - first, outcomes[rows], mode
                shares.append((slot, args, each * (rows.stop - rows.start)))
            jobs.append((node, shares))
        results = self._run(NodeSolver.solve_all, jobs, activity, brief)
        answers = [Answers.joined(parts) for parts in results]
        for batch, answer in zip(batches, answers):
            _tidy(answer.state, batch.node.pool.domain.integer)
        if self.cut_duals is not None:
            self.cut_duals.note([(batch.node, answer) for batch, answer in zip(batches, answers)])
        return answers

    def separate(
        self,
        family: CutFamily,
        asked: Asked,
        planes: Planes,
        request: Request,
        aims: Mapping[GraphNode, Aim],
        estimates: Mapping[tuple[GraphNode, bytes], Array],
    ) -> tuple[Planes, dict[GraphNode, list[Infeasibility]], Further]:
        """The family's cuts in place of the finite Benders cuts, the infeasibilities it met, and
        its further cuts.
        """
        jobs, places, limits = [], [], request.limits
        for node, states in asked.items():
            count, cache = len(node.outcomes), self._cache(node, not node.is_integer)
            known = np.full((len(states), count, 5), np.inf)
            known[..., 3], known[..., 4] = node.probabilities, self.iteration
            for k, key in enumerate(states):
                known[k, :, 2] = estimates.get((node, key), -np.inf)
                if key in cache and cache[key][1] <= limits.gap:
                    known[k, :, :2] = np.column_stack([cache[key][0].bound, cache[key][0].value])
            nu, pi = (np.concatenate(parts) for parts in zip(*(planes[node][k] for k in states)))
            usable = np.flatnonzero(np.isfinite(nu))
            stacked, shares = np.array(list(states.values())), []
            each = _effort(node, not node.is_integer)
            for slot, rows in self._shares(node, len(usable), len(usable), each):
                own = usable[rows]
                at = stacked[own // count], node.outcomes[own % count]
                given = nu[own], pi[own], known.reshape(-1, 5)[own]
                args = family, limits, aims.get(node), *at, *given
                shares.append((slot, args, each * len(own)))
            jobs.append((node, shares))
            places.append((usable, nu, pi))
        better, infeasibilities, further = {}, {}, Further()
        results = self._run(separate, jobs, request.activity, brief=False)
        for (node, states), (usable, nu, pi), parts in zip(asked.items(), places, results):
            if parts:
                nu[usable], pi[usable] = (np.concatenate([p[k] for p in parts]) for k in (0, 1))
            by_state = zip(np.split(nu, len(states)), np.split(pi, len(states)))
            better[node] = dict(zip(states, by_state))
            infeasibilities[node] = [infeasibility for part in parts for infeasibility in part[2]]
            for row, rows in zip(usable.tolist(), (rows for part in parts for rows in part[3])):
                if len(rows):
                    state, outcome = divmod(row, len(node.outcomes))
                    further.setdefault((node, list(states)[state]), {})[outcome] = rows
        return better, infeasibilities, further

    def map(
        self,
        function: Callable[..., Any],
        node: GraphNode,
        request: Request,
        same: tuple,
        rows: tuple,
    ) -> Array:
        """Share out `function(solver, *same, *rows)`, which gives a row for each of those rows."""
        each, count = _effort(node, request.mode(node).relax), len(rows[0])
        shares = [
            (slot, (*same, *(array[own] for array in rows)), each * (own.stop - own.start))
            for slot, own in self._shares(node, count, count, each)
        ]
        return np.vstack(self._run(function, [(node, shares)], request.activity, each < BRIEF)[0])

    def _shares(
        self, node: GraphNode, most: int, count: int, each: float
    ) -> list[tuple[int, slice]]:
        """Up to `most` even runs of a node's solves, each with the slot of the worker that gets it."""
        pieces = min(self.dispatcher.width(each * count), most) if most > 1 else most
        ends = [k * count // max(pieces, 1) for k in range(pieces + 1)]
        return [(node.index + k, slice(ends[k], ends[k + 1])) for k in range(pieces)]

    def _run(
        self, function: Callable[..., Any], shares: _Shares, activity: str, brief: bool
    ) -> list[list[Any]]:
        jobs = [
            Job(f"stage {node.name!r}", function, args, node, slot, seconds)
            for node, parts in shares
            for slot, args, seconds in parts
        ]
        results = iter(self.dispatcher.run(jobs, brief=brief) if jobs else ())
        answers: list[list[Any]] = [[] for _ in shares]
        for (node, parts), own in zip(shares, answers):
            for _, (answer, solves, seconds, work) in zip(parts, results):
                self.counters.add(activity, node.name, solves, seconds)
                self.work += work
                own.append(answer)
        return answers


def _tidy(states: Array, integer: Array) -> None:
    """Rid outgoing states of solver noise, in place, so that equal states merge."""
    if integer.any():
        whole = np.round(states)
        np.copyto(states, whole, where=integer & (abs(states - whole) < tolerances.INTEGRALITY))
    states += 0.0  # no negative zero, which has other bytes


def _effort(node: GraphNode, relax: bool) -> float:
    return effort(len(node.spec.node.stage.A.data), relax=relax)
