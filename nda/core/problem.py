"""The problem graph, and its usual shapes: chains, cycles, lattices, trees, and a master with blocks."""

import functools
import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nda._support.labels import aligned, as_mapping, labels_of
from nda._support.names import family_of
from nda.core.nodes import Edge, Name, Node, Step, add_layer
from nda.core.outcomes import checked_probabilities
from nda.core.scenarios import two_stages
from nda.core.stage import LARGEST, Stage, indices, numbers, state_names, state_vector, vector
from nda.core.topology import check_cycles, find_levels
from nda.errors import InputError, check_flag, check_list, check_type
from nda.solvers.protocol import Array

_EDGES_AT_ONCE = 10_000


class Problem:
    """A graph of nodes, to be minimised in expectation or, with `maximize`, maximised.

    What has probability 0 never happens: it is left out, and need not be feasible. `levels` lists
    the nodes' names by stage. The graph may have cycles, if discounts and probabilities make each
    turn weigh less than the one before. `initial_state` is a vector, or maps the names of the first
    stage's `state_in` columns to values.
    """

    is_cyclic = False
    series: dict[str, Any] | None = (
        None  # what `replay` needs, if a fitted process made the problem
    )

    def __init__(
        self,
        nodes: Mapping[Any, Stage | Node],
        edges: Sequence[Edge],
        *,
        initial_state: Any = (),
        maximize: bool = False,
    ) -> None:
        check_list("edges", edges)
        check_flag("maximize", maximize)
        if not isinstance(nodes, Mapping) or not nodes:
            raise InputError("nodes must map at least one name to a Stage or a Node")
        given = {name: n if isinstance(n, Node) else Node(n) for name, n in nodes.items()}
        self.maximize = _sense(given, maximize)
        first = next((e for e in edges if isinstance(e, Edge) and e.parent is None), None)
        is_named = isinstance(as_mapping(initial_state), Mapping)
        if is_named and first is not None and first.child in given:
            stage = given[first.child].stage
            initial_state = state_vector("initial_state", initial_state, stage, "state_in")
        self.initial_state = np.atleast_1d(numbers("initial_state", initial_state))
        if self.initial_state.ndim != 1:
            raise InputError("initial_state must be a vector")
        leaving: dict[Name | None, list[Edge]] = {None: [], **{name: [] for name in given}}
        everything = functools.cache(lambda size: np.arange(size, dtype=np.int32))
        for edge in edges:
            checked = self._checked(edge, given, everything)
            leaving[edge.parent].append(checked)
        entered = {edge.child for edge in edges}
        if orphans := [name for name in given if name not in entered]:
            raise InputError(f"no edge leads to stage {orphans[0]!r}")
        if not leaving[None]:
            raise InputError(
                "no edge leads from the start; add Edge(None, name) for the first node"
            )
        leaving = {name: _possible(name, out) for name, out in leaving.items()}
        self.levels, self.is_cyclic = find_levels(leaving)
        self.nodes: dict[Name, Node] = {n: given[n] for level in self.levels for n in level}
        self.children = {name: leaving[name] for name in (None, *self.nodes)}
        self.edges = [edge for out in self.children.values() for edge in out]
        if self.is_cyclic:
            check_cycles([None, *self.nodes], self.edges)

    def _checked(self, edge: Edge, nodes: Mapping[Name, Node], everything: Any) -> Edge:
        if not isinstance(edge, Edge):
            raise InputError(f"edges must hold Edge objects, not {type(edge).__name__}")
        is_named = isinstance(edge.child, Hashable) and isinstance(edge.parent, Hashable)
        if (
            not is_named
            or edge.child not in nodes
            or (edge.parent is not None and edge.parent not in nodes)
        ):
            raise InputError(f"the edge from {edge.parent!r} to {edge.child!r} names no node")
        where = f"stage {edge.child!r}"
        if edge.parent is None:
            source, size = "initial_state", len(self.initial_state)
        else:
            source = f"state_out of stage {edge.parent!r}"
            size = len(nodes[edge.parent].stage.state_out)
        states = everything(size)  # one array for all edges, of which a lattice has very many
        if edge.states is not None and not (size and _is_same(edge.states, states)):
            parent = None if edge.parent is None else nodes[edge.parent].stage
            names = state_names(parent, "state_out") if parent else []
            states = indices(f"{where}: states", edge.states, size, names=names)
        elif edge.states is None and edge.parent is not None:
            states = _matched(nodes[edge.parent].stage, nodes[edge.child].stage, states)
        if len(states) != (reads := len(nodes[edge.child].stage.state_in)):
            raise InputError(
                f"{where}: state_in has {reads} entries, but {source} has {len(states)}"
            )
        discount = _number(f"{where}: discount", edge.discount)
        probability = _number(f"{where}: probability", edge.probability)
        if discount <= 0:
            raise InputError(f"{where}: discount must be above 0, not {discount}")
        if edge.block and probability != 1:
            raise InputError(f"{where}: a block has probability 1; weight it with discount")
        return Edge(
            edge.parent, edge.child, probability, discount=discount, block=edge.block, states=states
        )

    @classmethod
    def chain(
        cls,
        stages: Sequence[Step],
        *,
        initial_state: Any = (),
        maximize: bool = False,
        discount: Any = 1.0,
    ) -> "Problem":
        """Stages in a row, with outcomes independent from one to the next.

        Each is a `Stage`, a `Node`, or a list of `(probability, Stage)`. `discount` applies at each
        step, as one number or one per step. A node's name is its stage's, or else its position.
        """
        _require_stages(stages)
        nodes, edges, _ = _chain(stages, [1.0, *vector("discount", discount, len(stages) - 1)])
        return cls(nodes, edges, initial_state=initial_state, maximize=maximize)

    @classmethod
    def cycle(
        cls,
        stages: Sequence[Step],
        *,
        discount: Any,
        initial_state: Any = (),
        maximize: bool = False,
    ) -> "Problem":
        """An endless chain, whose last stage leads back to its first.

        `discount` applies at each step, the one back included: one number, or one for the step out
        of each stage. Their product must be below 1.
        """
        _require_stages(stages)
        discounts = vector("discount", discount, len(stages)).tolist()
        nodes, edges, last = _chain(stages, [1.0, *discounts[:-1]])
        first = [edge for edge in edges if edge.parent is None]
        edges += [
            Edge(p, e.child, e.probability, discount=discounts[-1]) for p in last for e in first
        ]
        return cls(nodes, edges, initial_state=initial_state, maximize=maximize)

    @classmethod
    def lattice(
        cls,
        stages: Sequence[Sequence[Step]],
        transitions: Sequence[Any],
        *,
        initial_state: Any = (),
        maximize: bool = False,
        discount: Any = 1.0,
    ) -> "Problem":
        """A Markov lattice: `stages[t][j]` is stage `t` in Markov state `j`, named "t.j".

        `transitions[t][i][j]` is the probability of that state after state `i` of the stage before;
        `transitions[0]` has one row.
        """
        _require_stages(stages)
        if not np.iterable(transitions) or len(transitions) != len(stages):
            raise InputError(f"transitions must have one matrix for each of {len(stages)} stages")
        discounts = [1.0, *vector("discount", discount, len(stages) - 1)]
        nodes: dict[Name, Node] = {}
        edges: list[Edge] = []
        before: Sequence[Mapping[Any, float]] = [{None: 1.0}]
        for t, steps in enumerate(stages):
            _require_stages(steps)
            states = labels_of(transitions[t - 1], "columns") if t else None
            given = aligned(f"transitions[{t}]", transitions[t], states)
            matrix = np.atleast_2d(numbers(f"transitions[{t}]", given))
            if matrix.shape != (shape := (len(before), len(steps))):
                raise InputError(f"transitions[{t}] must have shape {shape}, not {matrix.shape}")
            layers = [add_layer(f"{t}.{j}", step, nodes) for j, step in enumerate(steps)]
            edges += [
                Edge(parent, name, matrix[i, j] * share, discount=discounts[t])
                for i, j in np.ndindex(shape)
                for parent in before[i]
                for name, share in layers[j].items()
            ]
            before = layers
        return cls(nodes, edges, initial_state=initial_state, maximize=maximize)

    @classmethod
    def tree(
        cls,
        stages: Sequence[Stage | Node],
        parents: Sequence[int | None],
        probabilities: Any,
        *,
        initial_state: Any = (),
        maximize: bool = False,
        discount: float = 1.0,
    ) -> "Problem":
        """A scenario tree, with nodes named by position.

        Node `k` follows node `parents[k]` (None at the start) with `probabilities[k]`, given it.
        """
        check_list("parents", parents)
        _require_stages(stages)
        if len(parents) != len(stages):
            raise InputError(f"parents must have {len(stages)} entries, one per stage")
        chances = vector("probabilities", probabilities, len(stages))
        edges = [
            Edge(parent, k, chances[k], discount=1.0 if parent is None else discount)
            for k, parent in enumerate(parents)
        ]
        return cls(dict(enumerate(stages)), edges, initial_state=initial_state, maximize=maximize)

    @classmethod
    def blocks(
        cls,
        master: Stage | Node,
        blocks: Sequence[Stage | Node],
        *,
        states: Sequence[Any] | None = None,
        maximize: bool = False,
    ) -> "Problem":
        """A node "master" and blocks, named by position, that are all paid for.

        `states[k]` lists the positions in the master's `state_out` that block `k` reads.
        """
        check_list("blocks", blocks)
        check_list("states", () if states is None else states)
        if states is not None and len(states) != len(blocks):
            raise InputError(f"states must have {len(blocks)} entries, one per block")
        edges = [Edge(None, "master")] + [
            Edge("master", k, block=True, states=None if states is None else states[k])
            for k in range(len(blocks))
        ]
        nodes = dict[Any, Any]([("master", master), *enumerate(blocks)])
        return cls(nodes, edges, maximize=maximize)

    @classmethod
    def from_scenarios(cls, models: Any, first_stage: Any, probabilities: Any = None) -> "Problem":
        """Two stages, from one whole model for each scenario, in a list or by name.

        `first_stage` names the variables, or families of them, that are decided before the
        scenario is known. They are matched by name, and their cost counts once, at each scenario's
        own price. The scenarios are equally likely, unless `probabilities` has one for each.
        """
        first, seconds = two_stages(models, first_stage)
        if isinstance(models, Mapping) and hasattr(probabilities, "iloc"):
            is_named = labels_of(probabilities) or set(probabilities.index) == set(models)
            probabilities = dict(probabilities.items()) if is_named else probabilities
        if isinstance(probabilities, Mapping) and isinstance(models, Mapping):
            if lone := probabilities.keys() ^ models.keys():
                raise InputError(f"only one of probabilities and models has {lone.pop()!r}")
            probabilities = [probabilities[name] for name in models]
        given = 1 / len(seconds) if probabilities is None else probabilities
        chances = checked_probabilities(
            "probabilities", vector("probabilities", given, len(seconds))
        )
        return cls.chain([first, list(zip(chances, seconds))])

    def with_nodes(self, nodes: Mapping[Name, Node]) -> "Problem":
        """The same graph with some nodes replaced."""
        check_type("nodes", nodes, Mapping, "a mapping from names to nodes")
        start, maximize = self.initial_state, self.maximize
        return Problem(self.nodes | dict(nodes), self.edges, initial_state=start, maximize=maximize)

    def with_end(self, stage: Stage) -> "Problem":
        """The problem with one more stage after its last, undiscounted, such as `result.end_value`."""
        name = getattr(stage, "name", None) or "end"
        if self.is_cyclic or name in self.nodes:
            raise InputError(
                f"the problem has a cycle, or a stage named {name!r}, and so no open end"
            )
        edges = [*self.edges, *(Edge(last, name) for last in self.nodes if not self.children[last])]
        start, maximize = self.initial_state, self.maximize
        longer = Problem(self.nodes | {name: stage}, edges, initial_state=start, maximize=maximize)
        longer.series = self.series
        return longer

    def name_of(self, key: Any) -> Any:
        """A node's name. A stage that has one node also goes by its index, whatever its name."""
        if (
            isinstance(key, int | np.integer)
            and key not in self.nodes
            and 0 <= key < len(self.levels)
        ):
            return self.levels[key][0] if len(self.levels[key]) == 1 else key
        return key

    def copies(self) -> dict[Name, int]:
        """How often each node appears in the scenario tree, counting its outcomes."""
        if self.is_cyclic:
            raise InputError("a problem with a cycle has an endless tree, and so no extensive form")
        count: dict[Any, int] = {None: 1} | dict.fromkeys(self.nodes, 0)
        for edge in self.edges:
            count[edge.child] += count[edge.parent] * self.nodes[edge.child].outcomes.count
        return {name: count[name] for name in self.nodes}

    def fingerprint(self) -> str:
        """A digest of everything that decides the optimum."""
        digest = hashlib.sha256(_joined([self.maximize, self.initial_state]))
        place = {name: k for k, name in enumerate((None, *self.nodes))}
        for node in self.nodes.values():
            stage, random = node.stage, node.outcomes
            parts = [stage.A.data, stage.A.indices, stage.A.indptr, stage.program().sense]
            parts += [stage.c, stage.b, stage.lb, stage.ub, stage.integrality, stage.offset]
            parts += [stage.state_in, stage.state_out, random.kind, random.row, random.column]
            digest.update(_joined([*parts, *random.tables, *random.probabilities]))
        for first in range(0, len(self.edges), _EDGES_AT_ONCE):
            flat: list[float] = []
            for e in self.edges[first : first + _EDGES_AT_ONCE]:
                flat += [place[e.parent], place[e.child], e.probability, e.discount, e.block, 5]
                flat += [*e.states.tolist(), len(e.states)]
            digest.update(_rounded(np.array(flat)))
        return digest.hexdigest()

    def __repr__(self) -> str:
        return f"<Problem: {len(self.levels)} stages, {len(self.nodes)} nodes>"


def _chain(
    stages: Sequence[Step], discounts: Sequence[float]
) -> tuple[dict[Name, Node], list[Edge], list[Name | None]]:
    """The nodes and edges of stages in a row, and the names of the last stage's nodes."""
    nodes: dict[Name, Node] = {}
    edges: list[Edge] = []
    parents: list[Name | None] = [None]
    for position, step in enumerate(stages):
        layer = add_layer(position, step, nodes)
        edges += [
            Edge(parent, name, probability, discount=discounts[position])
            for parent in parents
            for name, probability in layer.items()
        ]
        parents = list(layer)
    return nodes, edges, parents


def _matched(parent: Stage, child: Stage, states: Array) -> Array:
    """The order in which a child reads all states: by name, if it has the same names or indices."""
    given, read = state_names(parent, "state_out"), state_names(child, "state_in")
    if given == read or len(given) != len(read):
        return states
    indexed = ([name[len(family_of(name)) :] for name in own] for own in (given, read))
    for out, into in ((given, read), tuple(indexed)):
        if len(set(out)) == len(out) and set(out) == set(into):
            return np.array([out.index(name) for name in into], np.int32)
    return states


def _sense(nodes: Mapping[Name, Node], asked: bool) -> bool:
    """Whether to maximise: if that is asked for, or if the stages say so."""
    maximize = bool(asked) or any(node.stage.maximize for node in nodes.values())
    for name, node in nodes.items():
        if maximize and node.stage.maximize is False:
            raise InputError(
                f"stage {name!r} minimises its objective, but the problem or another stage "
                "maximises; give all stages one sense"
            )
    return maximize


def _number(name: str, value: Any) -> float:
    if isinstance(value, float) and abs(value) < LARGEST:
        return float(value)
    return float(vector(name, value, 1)[0])


def _is_same(given: Any, states: Array) -> bool:
    alike = isinstance(given, np.ndarray) and given.dtype == states.dtype and given.ndim == 1
    return alike and given.tobytes() == states.tobytes()


def _require_stages(stages: Any) -> None:
    if not isinstance(stages, Sequence) or not stages:
        raise InputError("stages must be a list with at least one entry")


def _possible(parent: Name | None, edges: list[Edge]) -> list[Edge]:
    """A parent's edges of positive probability, alternatives first."""
    alternatives = [edge for edge in edges if not edge.block]
    if alternatives:
        where = "the first stage" if parent is None else f"what follows stage {parent!r}"
        given = [edge.probability for edge in alternatives]
        chances = checked_probabilities(f"the probabilities of {where}", given)
        rescaled = [(edge, p) for edge, p in zip(alternatives, chances.tolist()) if p > 0]
        alternatives = [e if e.probability == p else replace(e, probability=p) for e, p in rescaled]
    return alternatives + [edge for edge in edges if edge.block]


def _joined(parts: list[Any]) -> bytes:
    return _rounded(np.concatenate([x for part in parts for x in (part, np.size(part))], axis=None))


def _rounded(values: Array) -> bytes:
    """Eleven digits, so that a last bit that differs between machines does not count."""
    mantissa, exponent = np.frexp(values.astype(float))
    rounded = np.ldexp(np.round(mantissa * 2.0**36), exponent - 36) + 0.0  # no -0.0
    return rounded.astype("<f8").tobytes()


def check_problem(problem: Any) -> None:
    """Refuse an argument that is no problem."""
    check_type("problem", problem, Problem, "an nda.Problem")
