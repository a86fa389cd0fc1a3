"""The coordinator's picture of a problem: for each node its outcomes, its cuts and its children."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.nested.binary import BinaryExpansion
from nda.core.nested.domains import find_domains, has_integer_recourse, own_floors
from nda.core.nested.node.solves import NodeSolver
from nda.core.nested.node.spec import Spec
from nda.core.nested.node.speedups.dual_pool import DualPool
from nda.core.nodes import Edge, Name, Node
from nda.core.options import Options, speedups_of
from nda.core.passes import latin_hypercube
from nda.core.problem import Problem
from nda.core.risk import RiskMeasure, measures_by_node
from nda.core.scaling import Scaling
from nda.core.topology import totals
from nda.cuts.pool import CutChanges, CutPool
from nda.cuts.protocol import CutSelection, Domain
from nda.errors import InputError
from nda.executors.protocol import Memory
from nda.solvers import get_backend
from nda.solvers.protocol import Array

MOST_SOLVES = 100_000  # in a pass that visits everything, and so the most outcomes of a node
_MOST_LISTED = 5_000_000  # outcomes of a node, when sampling is turned off
_MOST_PARTS = 128  # of a cost-to-go, unless the user asks for more
_MOST_BINARY_PARTS = 1000  # where an average would hide what each outcome makes of fractions
_MANY_BINARIES = 20  # states, from which the first stage's MIP is hard
_MOST_KEPT = 250_000  # decision values that a pass keeps for a node of many LPs
_SHARE_FROM = 500  # nodes, from which a solver model for each would take much memory
_MOST_SWEEPS = 40  # over a cycle, in search of floors under risk
_WARM_UP_FROM = 1000  # solves per pass, from which sampled passes find the first cuts sooner
_BROAD_FROM = 32  # solves per pass, from which two stages gain by solving only some

Listed = Mapping[int, tuple[Array, Array]]  # outcomes and their probabilities, by a node's index


class GraphNode:
    """One node, or the start (`name` None). The outcomes that can follow are listed edge by edge."""

    spec: Spec
    pool: CutPool
    outcomes: Array
    probabilities: Array
    risk: RiskMeasure | None = None  # on what follows

    def __init__(self, name: Any, index: int) -> None:
        self.name, self.index = name, index
        self.key: Any = index  # of its model on the workers
        self.parents: list[tuple[GraphNode, Edge]] = []
        self.has_integers = self.keeps_x = False

    @property
    def is_integer(self) -> bool:
        """Whether the node is a MIP, by its own columns or by its cuts."""
        return self.has_integers or not self.pool.is_convex

    def connect(self, edges: list[Edge], nodes: Mapping[Any, "GraphNode"]) -> None:
        """Link the children, whose outcomes are known."""
        self.edges, self.children = edges, [nodes[edge.child] for edge in edges]
        for edge, child in zip(edges, self.children):
            child.parents.append((self, edge))
        sizes = [len(child.outcomes) for child in self.children]
        self.alternatives = np.array([edge.probability for edge in edges if not edge.block])
        self.chance = np.concatenate([[], *(child.probabilities for child in self.children)])
        self.chance *= np.repeat([edge.probability for edge in edges], sizes)
        self.discount = np.repeat([edge.discount for edge in edges], sizes)
        # The alternatives are one lottery, and each block is another.
        blocks = np.cumsum([edge.block for edge in edges], dtype=int)
        self.lottery = np.repeat(blocks - (len(self.alternatives) == 0), sizes)

    def weigh(self, costs: Array) -> Array:
        """The weight of each outcome that can follow, discount included, given their costs."""
        chance, risk = self.chance, self.risk
        if risk is not None:
            chance, ranks = chance.copy(), np.nan_to_num(costs * self.discount)
            for lottery in range(self.lottery[-1] + 1):
                members = self.lottery == lottery
                chance[members] = risk.reweigh(self.chance[members], ranks[members])
        return chance * self.discount

    def expect(self, costs: Array) -> float:
        """The cost-to-go, from the cost of each outcome that can follow."""
        if (costs == np.inf).any():
            return math.inf
        weights = self.weigh(costs)
        return float(weights[weights > 0] @ costs[weights > 0])

    def divide(self, parts: int, floors: Array, domain: Domain) -> None:
        """Split the cost-to-go into parts, each with its own cuts. `floors` are the children's."""
        count = len(self.chance)
        floors = self.discount * np.repeat(floors, [len(child.outcomes) for child in self.children])
        if self.risk is None:
            part = np.arange(count) * min(parts, count) // max(count, 1)
            weights = np.bincount(part, self.chance * self.discount)
            lowest = np.bincount(part, self.chance * floors) / weights
        else:
            part, weights = self.lottery, np.ones(self.lottery.max(initial=-1) + 1)
            np.minimum.at(lowest := np.full(len(weights), np.inf), part, floors)
        self.part_starts = part.searchsorted(np.arange(len(weights)))
        self.pool = CutPool(domain, weights, lowest)

    def build(self) -> Callable[[Memory], NodeSolver]:
        """As a `Resident`."""
        return functools.partial(NodeSolver, self.spec)

    def changes(self, since: Any) -> tuple[Any, CutChanges | None]:
        """As a `Resident`: the cuts to drop and add."""
        return self.pool.changes(since)


class Graph:
    """The nodes of a problem, in the solver's units. Costs are multiplied by `factor`.

    `is_sample_average` says that some node is represented by a sample of its outcomes, and
    `is_sampled` that passes follow single paths. `parts` and `listed` repeat an earlier graph's
    split of the cost-to-go and its samples.
    """

    def __init__(
        self,
        scaling: Scaling,
        options: Options,
        factor: float,
        *,
        binary: BinaryExpansion | None = None,
        parts: list[int] | None = None,
        listed: Listed | None = None,
    ) -> None:
        self.scaling, self.given, self.binary = scaling, scaling.given, binary
        self.factor, self._options = factor, options
        self.problem = problem = (binary or scaling).problem
        backend = get_backend(options.solver)
        self.has_integer_recourse = has_integer_recourse(problem)
        probing = self.has_integer_recourse or options.precision is not None
        incoming, self._outgoing = find_domains(problem, backend if probing else None)
        if binary is not None:
            binary.mark(incoming)
        self.nodes = {name: GraphNode(name, k) for k, name in enumerate((None, *problem.nodes))}
        self.start = self.nodes[None]
        self.layers: dict[bool, Any] = {}  # kept here by `layers_of`
        self.levels = [[self.nodes[name] for name in level] for level in problem.levels]
        self.listed, self._can_expand = dict(listed or {}), binary is None
        self.is_sample_average = self._list_outcomes(np.random.default_rng([options.seed, 1]))
        measures = measures_by_node(options.risk, problem)
        for name, node in self.nodes.items():
            node.connect(problem.children[name], self.nodes)
            node.risk = measures.get(name) if node.edges else None
        solves = self._count_solves(incoming)
        self.solves_per_pass = sum(solves.values())
        self.is_sampled = self._decide_on_sampling()
        self.is_deep = len(self.levels) > 2 and self.solves_per_pass > _WARM_UP_FROM
        is_wide = len(self.levels) == 2 and self.solves_per_pass > _BROAD_FROM
        self.is_broad = is_wide and self.has_integer_recourse
        self.is_binary_first = self._is_binary_first()
        self.parts = parts or [self._parts(node, solves[n]) for n, node in self.nodes.items()]
        floors = self._floors(own_floors(problem, incoming, factor, backend))
        speedups = speedups_of(options.strategy)
        pools = speedups.dual_pool and (self.is_sampled or self.is_deep or self.is_broad)
        shares = speedups.share_models and len(self.nodes) > _SHARE_FROM
        speedups = replace(speedups, dual_pool=pools, share_models=shares)
        for (name, node), count in zip(self.nodes.items(), self.parts):
            below = np.array([floors[edge.child] for edge in node.edges])
            node.divide(count, below, self._outgoing[name])
            if name is not None:
                own, pool = problem.nodes[name], node.pool
                future = pool.weights, pool.floors
                node.spec = Spec(
                    name, own, factor, incoming[name], *future, backend, speedups, pool.domain
                )
                node.has_integers = bool(own.stage.integrality.any())
                node.keeps_x = self._keeps_x(node, solves[name])
        for node in self.levels[0]:
            node.keeps_x = True
        self.is_integer = any(node.has_integers for node in self.nodes.values())

    def __del__(self) -> None:
        # Neighbours refer to each other, which would keep their cuts until a full collection.
        for node in vars(self).get("nodes", {}).values():
            node.parents, node.children = [], []

    def _list_outcomes(self, rng: np.random.Generator) -> bool:
        """Give each node its outcomes, or a sample of them; return whether any has a sample."""
        has_sample, may_sample = False, self._options.wants_sampling() is not False
        for name, own in self.problem.nodes.items():
            node, count = self.nodes[name], own.outcomes.count
            if count > MOST_SOLVES and node.index not in self.listed:
                if not may_sample and count > _MOST_LISTED:
                    raise InputError(
                        f"stage {name!r} has about 1e{len(str(count)) - 1} outcomes, and no more than "
                        f"{_MOST_LISTED:,} can be listed; allow sampling"
                    )
                size = self._options.sampling_settings().outcomes
                drawn = _drawn(own, size, rng) if may_sample else own.outcomes.support()
                self.listed[node.index] = drawn
            listed = self.listed.get(node.index)
            node.outcomes, node.probabilities = listed or own.outcomes.support()
            has_sample |= len(node.outcomes) < count
        return has_sample

    def _count_solves(self, incoming: dict[Name, Domain]) -> dict[Name | None, float]:
        """The most solves of each node in a full pass, in which equal states merge."""
        solves: dict[Name | None, float] = {None: 1.0}
        for name in self.problem.nodes:
            domain, node = incoming[name], self.nodes[name]
            width = np.where(domain.spelled, 0, domain.ub - domain.lb)
            values = np.where(domain.integer | (width == 0), width + 1, np.inf)
            states = math.exp(min(np.log(values).sum(), 200))
            paths = sum(solves.get(parent.name, math.inf) for parent, _ in node.parents)
            solves[name] = min(paths, round(states)) * len(node.outcomes)
        return solves

    def _is_binary_first(self) -> bool:
        """Whether one certain decision on many binaries is followed by a last stage, without risk."""
        options, (first, *others) = self._options, self.levels[0]
        is_open = options.schedule() is None and options.forward is None and not self.is_sampled
        if not (is_open and options.strategy.binary_first and options.strategy.relaxation is None):
            return False
        domain, is_single = self._outgoing[first.name], not others and len(first.outcomes) == 1
        is_binary = domain.integer.all() and (domain.lb >= 0).all() and (domain.ub <= 1).all()
        is_plain = len(self.levels) == 2 and first.risk is None and self.binary is None
        return bool(is_single and is_plain and is_binary and len(domain.lb) > _MANY_BINARIES)

    def _decide_on_sampling(self) -> bool:
        wanted = self._options.wants_sampling()
        if self.problem.is_cyclic and wanted is False:
            raise InputError("a problem with a cycle has endless paths, so they must be sampled")
        too_large = self.solves_per_pass > MOST_SOLVES and len(self.levels) > 2
        # Two stages gain nothing from sampled passes once their outcomes are a sample.
        asked = bool(wanted) and not (self.is_sample_average and len(self.levels) <= 2)
        return wanted is not False and (too_large or asked or self.problem.is_cyclic)

    def _floors(self, own: Array) -> dict[Any, float]:
        """A lower bound on each node's cost with its future, from those on the nodes' own costs."""
        floors = dict(zip(self.nodes, totals(list(self.nodes), self.problem.edges, own).tolist()))
        # A measure can lie below the mean. Floors hold if none is above what the next ones give.
        for sweep in range(_MOST_SWEEPS if self._options.risk is not None else 0):
            before = dict(floors)
            for node in (node for node in reversed(self.nodes.values()) if node.edges):
                sizes = [len(child.outcomes) for child in node.children]
                below = np.repeat([floors[child.name] for child in node.children], sizes)
                least, old = own[node.index] + node.expect(below), floors[node.name]
                if least < old - tolerances.ROUNDING * abs(old):
                    overshoot = 2.0**sweep * (old - least) if self.problem.is_cyclic else 0.0
                    floors[node.name] = least - overshoot
            if floors == before:
                return floors
        return floors if self._options.risk is None else dict.fromkeys(floors, -math.inf)

    @functools.cached_property
    def risk_probe(self) -> Array:
        """What the risk measures make of some fixed costs. Two that differ here are not the same."""
        rng, nodes = np.random.default_rng(0), [n for n in self.nodes.values() if n.risk]
        return np.array([n.expect(row) for n in nodes for row in rng.random((3, len(n.chance)))])

    def _parts(self, node: GraphNode, solves: float) -> int:
        """Many parts pay at a node that is solved once a pass; elsewhere they swell the model."""
        asked = self._options.strategy.multicut
        if asked is None:
            on_paths = self.is_sampled and len(self.levels) > 2
            most = _MOST_BINARY_PARTS if self.is_binary_first else _MOST_PARTS
            most = max(most, sum(edge.block for edge in node.edges))
            return most if solves <= 1 and not on_paths else 1
        return _MOST_LISTED if asked is True else max(int(asked), 1)

    def _keeps_x(self, node: GraphNode, solves: float) -> bool:
        # Next to a small LP, x weighs. A last stage can be solved again, but earlier ones can tie.
        cheap = not (node.is_integer or node.edges) and solves > 500
        small = solves * len(node.spec.node.stage.c) <= _MOST_KEPT * (1 if cheap else 100)
        return (small or solves <= 1) and not self.is_sample_average

    @functools.cached_property
    def total_weight(self) -> float:
        """The nodes' weights in the objective, summed; for a chain, its length."""
        return float(totals(list(self.nodes), self.problem.edges, np.ones(len(self.nodes)))[0])

    @functools.cached_property
    def breadth(self) -> float:
        """How many outcomes can follow a node that has a future, on average."""
        return float(np.mean([len(node.chance) for node in self.nodes.values() if node.edges]))

    @functools.cached_property
    def has_discrete_states(self) -> bool:
        """Whether every state that a node reads is a bounded integer, or has one value."""
        domains = [node.spec.incoming for level in self.levels for node in level]
        whole = (d.spelled | (d.integer & (d.ub - d.lb < np.inf)) | (d.lb == d.ub) for d in domains)
        return all(own.all() for own in whole)

    @functools.cached_property
    def has_dual_pools(self) -> bool:
        """Whether some node can bound its outcomes by earlier duals."""
        return any(DualPool.suits(node.spec) for level in self.levels[1:] for node in level)

    def thinned(self, step: int) -> Problem | None:
        """The problem with one in `step` of its second stage's outcomes; None if those are few."""
        problem, nodes, rng = self.given, {}, np.random.default_rng([self._options.seed, 3])
        for own in self.levels[1]:
            if (count := len(own.outcomes)) > step:
                drawn = np.sort(latin_hypercube(own.probabilities, count // step, rng))
                node = problem.nodes[own.name]
                nodes[own.name] = Node(node.stage, [node.outcomes.sample(own.outcomes[drawn])])
        return problem.with_nodes(nodes) if nodes else None

    def named(self, name: Name) -> GraphNode:
        """The node that the user names."""
        name = self.given.name_of(name)
        if name is None or not isinstance(name, Hashable) or name not in self.nodes:
            names = ", ".join(map(repr, list(self.problem.nodes)[:8]))
            raise InputError(f"there is no stage {name!r}; the names begin {names}")
        return self.nodes[name]

    def units(self, node: GraphNode) -> Array:
        """The user's size of one of each outgoing state, its binary expansion included."""
        units = self.scaling.states(node.name)
        return np.append(units, np.ones(len(node.pool.domain.lb) - len(units)))

    def to_user(self, node: GraphNode, states: Array) -> Array:
        """Outgoing states, along the last axis, in the user's units and without their binary expansion."""
        units = self.scaling.states(node.name)
        return states[..., : len(units)] * units

    def from_user(self, node: GraphNode, states: Array) -> Array:
        """The reverse of `to_user`."""
        states = states / self.scaling.states(node.name)
        return states if self.binary is None else self.binary.expand(node.name, states)

    def user_cuts(self, node: GraphNode) -> tuple[Array, Array]:
        """The cuts on a node's whole cost-to-go, in the user's sign and units."""
        nu, pi = node.pool.combined()
        return nu / self.factor, pi / self.factor / self.units(node)

    def incoming(self, node: GraphNode, state: Array) -> Array:
        """A node's incoming state, from the user's units."""
        state = state / self.scaling.columns(node.name)[self.given.nodes[node.name].stage.state_in]
        return state if self.binary is None else self.binary.expand(node.name, state, incoming=True)

    def moved_to(self, scaling: Scaling, binary: BinaryExpansion | None = None) -> "Graph":
        """The same cuts on another form of the problem: a relaxation, or its binary expansion."""
        kept: Any = {"parts": self.parts, "listed": self.listed}
        other = Graph(scaling, self._options, self.factor, binary=binary, **kept)
        if scaling is not self.scaling and other._shape() != self._shape():
            raise InputError(
                "the relaxation must have the problem's graph, states and probabilities"
            )
        other.restore(self.snapshot())
        return other

    def expanded(self) -> "Graph":
        """The same cuts on the states' binary expansion; this graph, if that would change nothing."""
        precision = self._options.precision
        if self._can_expand and (self.has_integer_recourse or precision):
            if (binary := BinaryExpansion(self.scaling, self._outgoing, precision)).bits:
                return self.moved_to(self.scaling, binary)
            self._can_expand = False
        return self

    def _shape(self) -> list[Any]:
        states = [len(node.stage.state_out) for node in self.given.nodes.values()]
        chances = [(node.name, node.chance.round(12).tolist()) for node in self.nodes.values()]
        edges = [(e.parent, e.child, e.discount, e.states.tolist()) for e in self.given.edges]
        return [self.given.maximize, self.given.initial_state.tolist(), states, chances, edges]

    def select(self, selection: CutSelection | None, nodes: Sequence[GraphNode] = ()) -> None:
        """Let a selection choose the cuts that stay in the models of some nodes, or of all."""
        if selection is not None:
            for node in nodes or self.nodes.values():
                node.pool.select(selection)

    def snapshot(self) -> list[dict[str, Any]]:
        """All cuts, by node, with states in the user's units."""
        return [node.pool.snapshot(self.units(node)) for node in self.nodes.values()]

    def restore(self, pools: list[dict[str, Any]]) -> None:
        """Take over a snapshot."""
        for node, saved in zip(self.nodes.values(), pools, strict=True):
            node.pool.restore(saved, self.units(node))


def _drawn(node: Node, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    drawn = np.column_stack([latin_hypercube(p, size, rng) for p in node.outcomes.probabilities])
    outcomes, repeats = np.unique(drawn, axis=0, return_counts=True)
    return outcomes, repeats / size
