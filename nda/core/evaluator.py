"""Turns the passes' questions into jobs, and remembers the answers."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda.core.executors.dispatch import BRIEF, Dispatcher
from nda.core.executors.protocol import Job
from nda.core.feasibility import Refusal
from nda.core.graph import Site
from nda.core.separation import separate
from nda.core.subproblem import Answers, Mode, Report, Subproblem
from nda.cuts.pool import FEASIBILITY
from nda.cuts.protocol import CutFamily
from nda.solvers.protocol import Array, Limits

_MOST_CACHED = 1_000_000  # values of MIP answers per node
_FIRST_SHARE = 0.4  # of the time left, for a first-stage MIP while no plan has been costed
Box = tuple[Array, Array]  # limits on an outgoing state
Asked = Mapping[Site, Mapping[bytes, Array]]  # incoming states by site, keyed by their bytes


@dataclass
class Work:
    """A number of solves, and the seconds that they spent in the back end, summed over workers."""

    solves: int = 0
    seconds: float = 0.0


@dataclass
class Counters:
    """Work by family ("forward" and "simulation" count as families) and by stage."""

    by_family: dict[str, Work] = field(default_factory=lambda: defaultdict(Work))
    by_stage: dict[Any, Work] = field(default_factory=lambda: defaultdict(Work))

    def add(self, family: str, stage: Any, solves: int, seconds: float) -> None:
        """Count some work."""
        for work in (self.by_family[family], self.by_stage[stage]):
            work.solves += solves
            work.seconds += seconds

    @property
    def solver_seconds(self) -> float:
        """All time spent in the back end."""
        return sum(work.seconds for work in self.by_family.values())


@dataclass(slots=True)
class Request:
    """Solve `picks[k]` of a site at `states[state_of[k]]`, for each `k`."""

    site: Site
    states: Array
    state_of: Array
    picks: Array
    mode: Mode


class Evaluator:
    """Solves sites on the workers. An infeasible state is cut off at every parent at once."""

    def __init__(self, dispatcher: Dispatcher, limits: Limits) -> None:
        self.dispatcher, self.limits = dispatcher, limits
        self.counters = Counters()
        self.activity = "forward"
        self.learns = True
        self.needs_plan = False
        self.radius = 100.0
        self.feasibility_cuts = 0
        self.boxed = False
        self.dead_end = ""  # the last infeasibility that no cut could remove
        self.infeasible = ""  # why the first stage has no solution

    def mode(self, site: Site, relax: bool, box: Box | None = None) -> Mode:
        """How to solve a site; an LP always counts as relaxed."""
        is_first, limits = site.parents[0][0].name is None, self.limits
        keep = site.keeps_x and not (relax and site.is_integer and not is_first)
        if self.needs_plan and is_first and site.links and site.is_integer and not relax:
            limits = replace(limits, deadline=time.time() + _FIRST_SHARE * limits.seconds_left)
        return Mode(relax or not site.is_integer, limits, keep, self.radius, box)

    def complete(
        self,
        asked: Asked,
        relax: Callable[[Site], bool],
        boxes: Mapping[Any, Box] | None = None,
    ) -> dict[Site, dict[bytes, Answers]]:
        """Every outcome of each site at each state, from the cache where it still holds."""
        found: dict[Site, dict[bytes, Answers]] = {}
        requests, missing = [], []
        for site, states in asked.items():
            mode = self.mode(site, relax(site), boxes.get(site.name) if boxes else None)
            cache = self._cache(site, mode) if mode.box is None else {}
            fresh = [key for key in states if key in cache and cache[key][1] <= self.limits.gap]
            found[site] = {key: cache[key][0] for key in fresh}
            if keys := [key for key in states if key not in found[site]]:
                count = len(site.picks)
                stacked = np.array([states[key] for key in keys])
                state_of = np.arange(len(keys)).repeat(count)
                picks = site.picks if len(keys) == 1 else np.tile(site.picks, (len(keys), 1))
                requests.append(Request(site, stacked, state_of, picks, mode))
                missing.append((keys, cache))
        for request, (keys, cache), answers in zip(requests, missing, self.solve(requests)):
            site, count = request.site, len(request.site.picks)
            weight = count * (2 + len(site.spec.node.stage.c))
            if request.mode.relax or len(cache) * weight > _MOST_CACHED:
                for key in cache.keys() - asked[site].keys():  # LPs are cheap, and states many
                    del cache[key]
            for k, key in enumerate(keys):
                part = found[site][key] = answers[k * count : (k + 1) * count]
                if not self.boxed and self.limits.seconds_left > 0:
                    cache[key] = part, 0.0 if request.mode.relax else self.limits.gap
        return found

    def _cache(self, site: Site, mode: Mode) -> dict[bytes, tuple[Answers, float]]:
        if site.cache_version != site.pool.version:
            site.cache, site.cache_version = {True: {}, False: {}}, site.pool.version
        return site.cache[mode.relax]

    def solve(self, requests: list[Request]) -> list[Answers]:
        """Answer some requests side by side."""
        jobs, efforts = [], [_effort(r.site, r.mode.relax) for r in requests]
        for r, effort in zip(requests, efforts):
            shares = []
            for slot, rows in self._shares(r.site, len(r.picks)):
                first, last = r.state_of[rows.start], r.state_of[rows.stop - 1]
                args = r.states[first : last + 1], r.state_of[rows] - first, r.picks[rows], r.mode
                shares.append((slot, args, effort * (rows.stop - rows.start)))
            jobs.append((r.site, shares))
        results = self._run(Subproblem.solve_all, jobs, max(efforts, default=0) < BRIEF)
        answers = [Answers.joined(parts) for parts in results]
        for request, answer in zip(requests, answers):
            if request.site.links:
                request.site.tidy(answer.state)
        return answers

    def separate(
        self, family: CutFamily, asked: Asked, cuts: dict[Site, dict[bytes, tuple[Array, Array]]]
    ) -> None:
        """Replace the finite Benders cuts of each site, state and outcome by the family's."""
        jobs, places = [], []
        for site, states in asked.items():
            count, cache = len(site.picks), self._cache(site, self.mode(site, relax=False))
            known = np.full((len(states), count, 2), np.inf)
            for k, key in enumerate(states):
                if key in cache and cache[key][1] <= self.limits.gap:
                    known[k] = np.column_stack([cache[key][0].bound, cache[key][0].value])
            nu, pi = (np.concatenate(parts) for parts in zip(*(cuts[site][k] for k in states)))
            usable = np.flatnonzero(np.isfinite(nu))
            stacked, shares = np.array(list(states.values())), []
            for slot, rows in self._shares(site, len(usable)):
                own = usable[rows]
                at = stacked[own // count], site.picks[own % count]
                args = family, self.limits, *at, nu[own], pi[own], known.reshape(-1, 2)[own]
                shares.append((slot, args, _effort(site, not site.is_integer) * len(own)))
            jobs.append((site, shares))
            places.append((usable, nu, pi))
        results = self._run(separate, jobs, brief=False)
        for (site, states), (usable, nu, pi), parts in zip(asked.items(), places, results):
            if parts:
                nu[usable], pi[usable] = (np.concatenate(arrays) for arrays in zip(*parts))
            pieces = zip(np.split(nu, len(states)), np.split(pi, len(states)))
            cuts[site] = dict(zip(states, pieces))

    def _shares(self, site: Site, count: int) -> list[tuple[int, slice]]:
        """Even runs of a site's solves, each with the slot of the worker that gets it."""
        pieces = min(self.dispatcher.width(), count)
        return [
            (site.index + k, slice(k * count // pieces, (k + 1) * count // pieces))
            for k in range(pieces)
        ]

    def _run(
        self, function: Callable[..., Any], shares: list[tuple[Site, list[Any]]], brief: bool
    ) -> list[list[Any]]:
        jobs = [
            Job(f"stage {site.name!r}", function, args, site, slot, effort)
            for site, parts in shares
            for slot, args, effort in parts
        ]
        results = iter(self.dispatcher.run(jobs, brief=brief) if jobs else ())
        return [[self._take(site, *next(results)) for _ in parts] for site, parts in shares]

    def _take(self, site: Site, result: Any, report: Report) -> Any:
        self.counters.add(self.activity, site.name, report.solves, report.seconds)
        self.boxed |= report.boxed
        for refusal in report.refusals if self.learns else ():
            self._cut_off(site, refusal)
        return result

    def _cut_off(self, site: Site, refusal: Refusal) -> None:
        cause = _cause(site, refusal)
        if all(parent.name is None for parent, _ in site.parents):
            self.infeasible = cause
        elif refusal.cut is None:
            self.dead_end = cause
        for parent, link in site.parents if refusal.cut is not None else ():
            nu, slope = refusal.cut or (0.0, np.zeros(0))
            size = abs(slope).max(initial=0.0)
            size = size if size > 1e-9 * abs(nu) else abs(nu)
            pi = np.zeros(len(parent.pool.domain.lb))
            pi[link.edge.states] = slope / size
            self.feasibility_cuts += parent.pool.add(nu / size, pi, FEASIBILITY, cause)
            if parent.name is None and parent.pool.value(parent.pool.domain.lb) == math.inf:
                self.infeasible = cause


def _cause(site: Site, refusal: Refusal) -> str:
    """The stage, outcome and rows at fault, the deepest first."""
    causes = [part for cut in refusal.cuts for part in site.pool.causes[int(cut)].split("; ")]
    if len(refusal.rows) or not causes:
        names = [site.spec.node.stage.row_name(row) for row in refusal.rows[:8].tolist()]
        rows = f"rows {', '.join(names)}" + ", ..." * (len(refusal.rows) > 8)
        outcome = ", ".join(map(str, refusal.pick.tolist())) or "0"
        causes.append(f"stage {site.name!r}, outcome {outcome}, {rows if names else 'its bounds'}")
    return "; ".join(list(dict.fromkeys(causes))[:6])


def _effort(site: Site, relax: bool) -> float:
    """A rough time for one solve. It steers where work is done, and never what comes of it."""
    return 1e-4 + 2e-7 * site.size if relax else 5e-3 + 1e-5 * site.size
