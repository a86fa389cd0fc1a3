"""What is known of each period's cost at the states met so far."""

import functools
import time
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.cancellation import is_halted
from nda.core.expansion import tasks
from nda.core.expansion.protocol import Expansion
from nda.core.progress import Counters, Progress
from nda.core.stage import Stage
from nda.errors import TimeUp
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job, Memory
from nda.solvers.protocol import Array, Backend, Limits

Place = tuple[int, Array]  # a period, and its number of new units by asset
Search = Generator[list[Place], None, Any]  # yields the places that it needs costed

_MOST_WATCHED = 40  # probed states that a period's relaxation is fitted to
_MOST_NEAREST = 12  # states costed again when a cut may raise their cost
_MOST_CARRIED = 100  # states costed again when a relaxation changes
_NOISE = 1e-9  # share of a cut's largest entry


@dataclass(frozen=True, eq=False)
class OperatingCut:
    """`omitted cost + weights @ x >= height`, made at a `state`.

    It can raise that state's cost by `rise`, less its `fading` for each entry in which another differs.
    """

    weights: Array
    height: float
    state: Array
    rise: float
    fading: Array
    least: float = 0.0  # that the omitted cost can be

    def reaches(self, states: Array) -> Array:
        """Whether it can raise the cost of each state."""
        return abs(states - self.state) @ self.fading < (1 - _NOISE) * self.rise


def with_cuts(stage: Stage, cuts: Sequence[OperatingCut]) -> Stage:
    """A relaxation with a last column for the omitted cost, and the cuts on it.

    The rows are scaled to entries of at most 1, and cleared of noise. Else each LP takes many times as long.
    """
    weights = np.array([cut.weights for cut in cuts])
    heights = np.array([cut.height for cut in cuts])
    largest = 2.0 ** np.ceil(np.log2(abs(weights).max(axis=1, keepdims=True).clip(1e-9)))
    worst = np.where(weights > 0, stage.ub, stage.lb)
    noise = (abs(weights) < _NOISE * largest) & (abs(worst) < tolerances.FAR)
    heights -= (weights * np.where(noise, worst, 0.0)).sum(axis=1)
    unit = largest.min()
    return Stage(
        np.append(stage.c, unit),
        sp.bmat([[stage.A, None], [sp.csr_array(weights * ~noise / largest), unit / largest]]),
        np.append(stage.b, heights / largest[:, 0]),
        np.append(stage.sense, [">="] * len(cuts)),
        lb=np.append(stage.lb, min(cut.least for cut in cuts) / unit),
        ub=np.append(stage.ub, np.inf),
        state_in=stage.state_in,
        offset=stage.offset,
    )


def begins_with(stage: Stage, first: Stage) -> bool:
    """Whether a stage is another one, with any further rows and columns after its own."""
    rows, columns = first.A.shape
    sizes = {"c": columns, "lb": columns, "ub": columns, "b": rows, "sense": rows}
    return (
        all(np.array_equal(getattr(stage, n)[:k], getattr(first, n)) for n, k in sizes.items())
        and np.array_equal(stage.state_in, first.state_in)
        and stage.offset == first.offset
        and not stage.A[:rows, columns:].count_nonzero()
        and not (stage.A[:rows, :columns] != first.A).nnz
    )


class PeriodRelaxation:
    """One period: its relaxation, and costs by state, holding costs included.

    `solved` has the relaxation's cost and slope; `probed` has the finest relaxation's cost and
    the probe. Both are keyed by the bytes of the numbers of units, and both count what cuts add.
    `uncut` is the stage without its cuts, and `fit` has the arguments that made it.
    `window` has the least and the most units that searches at prices may choose.
    """

    def __init__(self, expansion: Expansion, index: int, backend: Backend) -> None:
        self.expansion, self.index, self._backend = expansion, index, backend
        self.key: Hashable = ("period", index)
        self.period = expansion.periods[index]
        self.most = expansion.units(expansion.allowed[index])
        self.window = 0 * self.most, self.most
        self.cuts: list[OperatingCut] = []
        self.cut_at: set[Hashable] = set()
        self.fit: tuple[list[Array], Array] = [], np.zeros(0)
        self.stage = self.uncut = self.period.relaxation(*self.fit)
        self.version = 0
        self.added: dict[bytes, float] = {}  # by cuts, to each probed state's cost
        self.solved: dict[bytes, tuple[float, Array]] = {}
        self.probed: dict[bytes, tuple[float, Array]] = {}

    def build(self) -> Callable[[Memory], tasks.WarmRelaxation]:
        """As a `Resident`."""
        return functools.partial(tasks.WarmRelaxation, self._backend)

    def changes(self, since: Any) -> tuple[int, Any]:
        """As a `Resident`."""
        return self.version, None if since == self.version else self.stage

    def listed(
        self, known: dict[bytes, tuple[float, Array]], prices: Array, *, anywhere: bool = False
    ) -> tuple[Array, Array]:
        """The units of known states in the window and their costs with prices, cheapest first."""
        units = np.frombuffer(b"".join(known), np.int64).reshape(len(known), len(self.most))
        costs = np.array([cost for cost, _ in known.values()])
        costs = costs + self.expansion.state(units) @ prices
        order = np.argsort(costs, kind="stable")
        least, most = self.window
        if not anywhere:
            order = order[((least <= units[order]) & (units[order] <= most)).all(axis=1)]
        return units[order], costs[order]

    def floors(self, units: Array, known: Array) -> Array:
        """The least that the relaxation can cost at some states, by its tangents at known ones."""
        to_state = self.expansion.state
        costs, slopes = map(np.array, zip(*(self.solved[each.tobytes()] for each in known)))
        heights = np.where(costs < np.inf, costs - (slopes * to_state(known)).sum(axis=1), -np.inf)
        return (to_state(units) @ slopes.T + heights).max(axis=1)

    def watched(self, prices: Array, tolerance: float) -> tuple[list[bytes], list[Array], Array]:
        """The cheapest probed states, their probes, and what a relaxation may miss at each.

        A state that costs more than the best by some amount may be missed by that much more.
        """
        units, costs = self.listed(self.probed, prices)
        units, costs = units[np.isfinite(costs)], costs[np.isfinite(costs)]
        keys = [each.tobytes() for each in units[:_MOST_WATCHED]]
        probes = [self.probed[key][1] for key in keys]
        return keys, probes, tolerance + costs[:_MOST_WATCHED] - costs[:1]

    def refit(self, prices: Array, tolerance: float) -> list[Array]:
        """Refine the relaxation if it makes a probed state look too cheap; return states to cost."""
        keys, probes, allowances = self.watched(prices, tolerance)
        errors = [self.probed[key][0] - self.solved[key][0] for key in keys]
        # A refit loses the cuts, which also make up for a part of the error.
        if self.version and (errors <= allowances + bool(self.cuts) * tolerance).all():
            return []
        stage = self.period.relaxation(probes, allowances)
        if stage.A.shape == self.uncut.A.shape and begins_with(stage, self.uncut):
            return []
        carried = self.listed(self.solved, prices)[0][:_MOST_CARRIED]
        self.stage = self.uncut = stage
        self.fit, self.version = (probes, allowances), self.version + 1
        self.solved, self.cuts, self.cut_at = {}, [], set()  # a cut holds for one fit only
        for key, added in list(self.added.items()):
            self.add(key, -added)
        return [*carried, *self.listed(self.probed, prices, anywhere=True)[0]]

    def cut(self, cut: OperatingCut) -> list[Array]:
        """Add a cut, and forget the costs that it may raise; return the states to cost again."""
        self.cuts.append(cut)
        self.stage, self.version = with_cuts(self.uncut, self.cuts), self.version + 1
        units, _ = self.listed(self.solved, 0 * cut.state, anywhere=True)
        reached = units[cut.reaches(self.expansion.state(units))]
        distances = abs(self.expansion.state(reached) - cut.state).sum(axis=1)
        reached = reached[np.argsort(distances, kind="stable")]
        for each in reached:
            del self.solved[each.tobytes()]
        probed = [each for each in reached if each.tobytes() in self.probed]
        return [*reached[: _MOST_NEAREST if cut.fading.any() else _MOST_CARRIED], *probed]

    def add(self, key: bytes, amount: float) -> None:
        """Count a rise that cuts have caused at a probed state, so that it hides no other error."""
        if np.isfinite(amount):
            cost, probe = self.probed[key]
            self.probed[key] = cost + amount, probe
            self.added[key] = self.added.get(key, 0.0) + amount


class Relaxations:
    """All periods' relaxations, and the workers that explore them."""

    def __init__(
        self,
        expansion: Expansion,
        backend: Backend,
        dispatcher: Dispatcher,
        clock: Limits | Progress,
        counters: Counters,
    ) -> None:
        self.expansion, self.backend, self.dispatcher = expansion, backend, dispatcher
        self._clock, self.counters = clock, counters
        self._search_until = clock.deadline
        count = len(expansion.periods)
        self.periods = [PeriodRelaxation(expansion, k, backend) for k in range(count)]

    @property
    def deadline(self) -> float:
        """The run's, which may move."""
        return self._clock.deadline

    def allow(self, share: float) -> None:
        """Give the searches that follow a share of the time that is left."""
        self._search_until = time.time() + share * (self.deadline - time.time())

    @property
    def hurried(self) -> bool:
        """Whether searches should return what they have."""
        return time.time() > self._search_until

    def cost(self, period: int, units: Array) -> float:
        """The relaxation's cost at a state that has been solved."""
        return self.periods[period].solved[units.tobytes()][0]

    def solve(self, places: Iterable[Place]) -> None:
        """Cost states on their periods' relaxations."""
        jobs, batches, width = [], [], self.dispatcher.width()
        for relaxation, units in self._new(places, "solved"):
            for k, batch in enumerate(np.array_split(units, min(width, len(units)))):
                args = self.expansion.state(batch), Limits(deadline=self.deadline)
                effort = len(batch) * 2e-7 * relaxation.stage.A.nnz
                label, slot = f"period {relaxation.index}", relaxation.index + k
                jobs.append(Job(label, tasks.WarmRelaxation.cost, args, relaxation, slot, effort))
                batches.append((relaxation, batch))
        answers = self.run("search", jobs, [relaxation.index for relaxation, _ in batches])
        for (relaxation, batch), (values, slopes) in zip(batches, answers):
            holding = self.expansion.holding[relaxation.index]
            values = values + self.expansion.state(batch) @ holding
            for units, value, slope in zip(batch, values.tolist(), slopes + holding):
                relaxation.solved[units.tobytes()] = value, slope

    def probe(self, places: Sequence[Place]) -> int:
        """Cost states on their periods' finest relaxations too; return how many were new."""
        self.solve(places)
        wanted = [(t, units) for t, batch in self._new(places, "probed") for units in batch]
        states = [self.expansion.state(units) for _, units in wanted]
        jobs = [
            Job(f"period {own.index}", tasks.probe, (own.period, state, self.backend), effort=0.02)
            for (own, _), state in zip(wanted, states)
        ]
        answers = self.run("probe", jobs, [relaxation.index for relaxation, _ in wanted])
        for (relaxation, units), state, (value, probe) in zip(wanted, states, answers):
            value += self.expansion.holding[relaxation.index] @ state
            relaxation.probed[units.tobytes()] = value, probe
            relaxation.add(units.tobytes(), self.added_by_cuts(relaxation.index, units))
        return len(wanted)

    def added_by_cuts(self, period: int, units: Array) -> float:
        """By how much cuts raise the cost of a state that has been solved."""
        relaxation, state = self.periods[period], self.expansion.state(units)
        if not any(cut.reaches(state) for cut in relaxation.cuts):
            return 0.0
        uncut = tasks.solve_at(relaxation.uncut, state, self.backend, Limits()).answer.objective
        return float(self.cost(period, units) - uncut - self.expansion.holding[period] @ state)

    def tighten(self, cuts: Sequence[tuple[int, OperatingCut]]) -> bool:
        """Add cuts to their periods; return whether there were any."""
        before = {k: dict(self.periods[k].solved) for k, _ in cuts}
        self.solve([(k, units) for k, cut in cuts for units in self.periods[k].cut(cut)])
        for k, own in ((k, self.periods[k]) for k in before):
            for key in own.probed:
                own.add(key, own.solved[key][0] - before[k][key][0])
        return bool(cuts)

    def cheapest(
        self, prices: Array, margins: Array, periods: Iterable[int], count: int
    ) -> list[Place]:
        """Up to `count` known states of each period that cost the least, or at most a margin more."""
        places = []
        for k in periods:
            units, costs = self.periods[k].listed(self.periods[k].solved, prices[k])
            is_close = (costs <= costs[:1] + margins[k]) & (costs < np.inf)
            places += [(k, each) for each in units[is_close][:count]]
        return places

    def refit(self, prices: Array, tolerances: Array, periods: Sequence[int] | None = None) -> bool:
        """Fit the periods, all by default, to their probed states; return whether any changed."""
        refitted = self.periods if periods is None else [self.periods[k] for k in periods]
        changed = [
            (own.index, units)
            for own in refitted
            for units in own.refit(prices[own.index], tolerances[own.index])
        ]
        self.solve(changed)
        return bool(changed)

    def explore(self, searches: Sequence[Search]) -> list[Any]:
        """Run searches side by side, so that their questions share batches; return their results."""
        results: dict[int, Any] = {}
        while len(results) < len(searches):
            places = []
            for k, search in enumerate(searches):
                try:
                    places += [] if k in results else next(search)
                except StopIteration as end:
                    results[k] = end.value
            self.solve(places)
        return [results[k] for k in range(len(searches))]

    def run(self, activity: str, jobs: list[Job], periods: Sequence[int | None]) -> list[Any]:
        """The answers of some tasks, which are worthless if the deadline has cut them short."""
        results = self.dispatcher.run(jobs) if jobs else []
        for period, done in zip(periods, results):
            self.counters.add(activity, period, done.solves, done.seconds)
        if time.time() >= self.deadline or is_halted():
            raise TimeUp
        return [done.answer for done in results]

    def _new(self, places: Iterable[Place], known: str) -> list[tuple[PeriodRelaxation, Array]]:
        new: dict[int, dict[bytes, Array]] = {}
        for period, units in places:
            if (key := units.tobytes()) not in getattr(self.periods[period], known):
                new.setdefault(period, {})[key] = units
        return [(self.periods[k], np.array(list(found.values()))) for k, found in new.items()]
