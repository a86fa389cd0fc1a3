"""The coordinator's picture of a problem: per node its outcomes, its cuts and its children."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nda.core.binarize import Spelling
from nda.core.domains import column_bounds, find_domains, find_floors, has_integer_recourse
from nda.core.model import CutChanges, Spec
from nda.core.nodes import Edge, Name, Node
from nda.core.options import Options, Sampling, latin_hypercube
from nda.core.problem import Problem
from nda.core.risk import RiskMeasure
from nda.core.subproblem import Answers, Subproblem
from nda.cuts.pool import CutPool
from nda.cuts.protocol import Domain
from nda.errors import InputError
from nda.solvers import get_backend
from nda.solvers.protocol import Array

MOST_SOLVES = 100_000  # in a pass that visits everything, and so the most outcomes of a node
_MOST_LISTED = 5_000_000  # outcomes of a node, when sampling is turned off
_MOST_PARTS = 128  # of a future cost, unless the user asks for more
_MOST_KEPT = 250_000  # decision values that a pass keeps for a node of many LPs
_KEYS = itertools.count()


@dataclass(frozen=True, eq=False)
class Link:
    """An edge, and where its child's outcomes lie among all that can follow the parent."""

    edge: Edge
    child: "Site"
    rows: slice


class Site:
    """One node, or the start (`name` None). What can follow it is listed link by link."""

    spec: Spec
    pool: CutPool
    picks: Array
    probabilities: Array
    out_bounds: list[Array]

    def __init__(self, name: Name | None, index: int) -> None:
        self.name, self.index = name, index
        self.links: list[Link] = []
        self.parents: list[tuple[Site, Link]] = []
        self.is_integer = self.keeps_x = False
        self.size = 0
        self.cache: dict[bool, dict[bytes, tuple[Answers, float]]] = {True: {}, False: {}}
        self.cache_version = 0
        self.key: Hashable = next(_KEYS)

    def connect(self, edges: list[Edge], sites: Mapping[Name | None, "Site"]) -> None:
        """Link the children, whose outcomes are known."""
        ends = np.cumsum([0, *(len(sites[edge.child].picks) for edge in edges)]).tolist()
        for edge, first, last in zip(edges, ends, ends[1:]):
            self.links.append(link := Link(edge, sites[edge.child], slice(first, last)))
            link.child.parents.append((self, link))
        sizes = np.diff(ends)
        self.alternatives = np.array([edge.probability for edge in edges if not edge.block])
        self.chance = np.concatenate(
            [[], *(link.edge.probability * link.child.probabilities for link in self.links)]
        )
        self.discount = np.repeat([edge.discount for edge in edges], sizes)
        # The alternatives are one lottery, and each block is another.
        blocks = np.cumsum([edge.block for edge in edges], dtype=int)
        self.lottery = np.repeat(blocks - (len(self.alternatives) == 0), sizes)

    def weigh(self, costs: Array, risk: RiskMeasure | None) -> Array:
        """The weight of each outcome that can follow, discount included, given their costs."""
        chance = self.chance
        if risk is not None:
            chance, ranks = chance.copy(), np.nan_to_num(costs * self.discount)
            for lottery in range(self.lottery[-1] + 1):
                members = self.lottery == lottery
                chance[members] = risk.reweigh(self.chance[members], ranks[members])
        return chance * self.discount

    def expect(self, costs: Array, risk: RiskMeasure | None) -> float:
        """The future cost, from the cost of each outcome that can follow."""
        if (costs == np.inf).any():
            return math.inf
        weights = self.weigh(costs, risk)
        return float(weights[weights > 0] @ costs[weights > 0])

    def divide(self, parts: int, risk: RiskMeasure | None) -> Array:
        """Split the future cost into parts, each with its own cuts; return their weights."""
        count = len(self.chance)
        if risk is not None:
            self.part = self.lottery
            return np.ones(self.part.max(initial=-1) + 1)
        self.part = np.arange(count) * min(parts, count) // max(count, 1)
        return np.bincount(self.part, self.chance * self.discount)

    def tidy(self, states: Array) -> None:
        """Rid outgoing states of solver noise, in place."""
        if (integer := self.pool.domain.integer).any():
            whole = np.round(states)
            np.copyto(states, whole, where=integer & (abs(states - whole) < 1e-5))
        np.minimum(np.maximum(states, self.out_bounds[0]), self.out_bounds[1], out=states)
        states += 0.0  # no negative zero, which has other bytes

    def __getstate__(self) -> dict[str, Any]:
        # Links are rebuilt by the graph: pickle would follow them until the stack overflows.
        return vars(self) | {"links": [], "parents": [], "cache": {True: {}, False: {}}}

    def build(self) -> Callable[[], Subproblem]:
        """As a `Resident`."""
        return functools.partial(Subproblem, self.spec)

    def changes(self, since: Any) -> tuple[Any, CutChanges | None]:
        """As a `Resident`: the cuts to drop and add."""
        pool = self.pool
        version, known = since or (0, np.zeros(0, bool))
        if version == pool.version:
            return (version, known), None
        active, had = pool.active.copy(), np.zeros(pool.size, bool)
        had[: len(known)] = known
        new, dropped = (active & ~had).nonzero()[0], (had & ~active).nonzero()[0]
        changes = CutChanges(dropped, new, pool.nu[new], pool.pi[new], pool.target[new])
        return (pool.version, active), changes


class Graph:
    """The sites of a problem. Costs are multiplied by `factor`.

    `thinned` says that some node is represented by a sample of its outcomes, and `sampled` that
    passes follow single paths.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        factor: float,
        *,
        spelling: Spelling | None = None,
        parts: list[int] | None = None,
    ) -> None:
        self.given, self.spelling, self.factor, self.risk = problem, spelling, factor, options.risk
        self.problem = problem = problem if spelling is None else spelling.problem
        backend = get_backend(options.solver)
        self.has_integer_recourse = has_integer_recourse(problem)
        probing = self.has_integer_recourse or options.precision is not None
        incoming, self.outgoing = find_domains(problem, backend if probing else None)
        if spelling is not None:
            spelling.mark(incoming)
        self.sites = {name: Site(name, k) for k, name in enumerate((None, *problem.nodes))}
        self.start = self.sites[None]
        self.levels = [[self.sites[name] for name in level] for level in problem.levels]
        self.thinned, self._spellable = False, True
        rng = np.random.default_rng([options.seed, 1])
        name: Name | None
        for name, node in problem.nodes.items():
            self._list_outcomes(self.sites[name], node, options, rng)
        for name, site in self.sites.items():
            site.connect(problem.children[name], self.sites)
        solves = self._count_solves(incoming)
        self.total_weight = self._total_weight()
        self.solves_per_pass = sum(solves.values())
        too_large = self.solves_per_pass > MOST_SOLVES and len(self.levels) > 2
        # Two stages gain nothing from sampled passes once their outcomes are a sample.
        asked = bool(options.sampling) and not (self.thinned and len(self.levels) <= 2)
        self.sampled = options.sampling is not False and (too_large or asked)
        self.parts = parts or [self._parts(options, solves[name]) for name in self.sites]
        floors = find_floors(problem, incoming, factor)
        for (name, site), count in zip(self.sites.items(), self.parts):
            weights = site.divide(count, self.risk)
            site.pool = CutPool(self.outgoing[name], weights, self._floors(site, weights, floors))
            if name is None:
                continue
            node = problem.nodes[name]
            site.spec = Spec(name, node, factor, incoming[name], weights, site.pool.floors, backend)
            site.is_integer, site.size = bool(node.stage.integrality.any()), node.stage.A.nnz
            site.out_bounds = [b[node.stage.state_out] for b in column_bounds(node, incoming[name])]
            cheap = not site.is_integer and solves[name] > 500  # solves next to which x weighs
            small = solves[name] * len(node.stage.c) <= _MOST_KEPT * (1 if cheap else 100)
            site.keeps_x = site in self.levels[0] or (small and not (self.sampled or self.thinned))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, site in self.sites.items():
            site.connect(self.problem.children[name], self.sites)

    def _list_outcomes(self, site: Site, node: Node, options: Options, rng: Any) -> None:
        count = node.outcomes.count
        if count <= (_MOST_LISTED if options.sampling is False else MOST_SOLVES):
            site.picks, site.probabilities = node.outcomes.support()
            return
        if options.sampling is False:
            raise InputError(
                f"stage {site.name!r} has {float(count):.3g} outcomes, and no more than "
                f"{_MOST_LISTED:,} can be listed; allow sampling"
            )
        size = sampling_of(options).outcomes
        drawn = np.column_stack(
            [latin_hypercube(p, size, rng) for p in node.outcomes.probabilities]
        )
        site.picks, repeats = np.unique(drawn, axis=0, return_counts=True)
        site.probabilities, self.thinned = repeats / size, True

    def _count_solves(self, incoming: dict[Name, Domain]) -> dict[Name | None, float]:
        """The most solves of each node in a full pass, in which equal states merge."""
        solves: dict[Name | None, float] = {None: 1.0}
        for name in self.problem.nodes:
            domain, site = incoming[name], self.sites[name]
            width = np.where(domain.spelled, 0, domain.ub - domain.lb)
            values = np.where(domain.integer | (width == 0), width + 1, np.inf)
            states = math.exp(min(np.log(values).sum(), 200))
            paths = sum(solves[parent.name] for parent, _ in site.parents)
            solves[name] = min(paths, round(states)) * len(site.picks)
        return solves

    def _total_weight(self) -> float:
        """The nodes' weights in the objective, summed; for a chain, its length."""
        weight = dict.fromkeys(self.sites, 0.0) | {None: 1.0}
        for edge in self.problem.edges:
            weight[edge.child] += weight[edge.parent] * edge.probability * edge.discount
        return sum(weight.values())

    def _parts(self, options: Options, solves: float) -> int:
        """Many parts pay at a node that is solved once a pass; elsewhere they swell the model."""
        asked = options.strategy.multicut
        if asked is None:
            return _MOST_PARTS if solves <= 1 else 1
        return _MOST_LISTED if asked is True else max(int(asked), 1)

    def _floors(self, site: Site, weights: Array, floors: dict[Name, float]) -> Array:
        each = np.zeros(len(site.part))
        for link in site.links:
            each[link.rows] = floors[link.edge.child]
        if self.risk is None:
            return np.bincount(site.part, site.chance * site.discount * each) / weights
        lowest = np.full(len(weights), np.inf)
        np.minimum.at(lowest, site.part, site.discount * each)
        return lowest

    def spelled(self, precision: float | None) -> Spelling | None:
        """The problem with its states in binary digits, if that changes anything."""
        if self._spellable and (spelling := Spelling(self.given, self.outgoing, precision)).digits:
            return spelling
        self._spellable = False
        return None

    def restore(self, pools: list[dict[str, Any]]) -> None:
        """Take over saved cuts."""
        for site, saved in zip(self.sites.values(), pools, strict=True):
            site.pool.restore(saved)

    def snapshot(self) -> list[dict[str, Any]]:
        """All cuts, by site."""
        return [site.pool.snapshot() for site in self.sites.values()]


def sampling_of(options: Options) -> Sampling:
    """The sampling settings in force."""
    return options.sampling if isinstance(options.sampling, Sampling) else Sampling()
