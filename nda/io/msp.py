"""Reading MSPFormat, the format of MSPLib: a problem file, and a lattice file beside it."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.nodes import Edge, Name, Node
from nda.core.outcomes import Factor
from nda.core.problem import Problem
from nda.core.stage import Stage
from nda.errors import InputError
from nda.io.document import Value
from nda.io.limits import MOST_NODES, MOST_VALUES, rescaled
from nda.solvers.protocol import Array

_SENSES = {"EQ": "==", "LEQ": "<=", "GEQ": ">="}
_TYPES = "CONTINUOUS", "INTEGER", "BINARY"
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}

Variable = tuple[str, int]  # a name and a stage


@dataclass
class _Period:
    """One stage of the problem file. `reads` are the earlier variables that reach it as states."""

    variables: dict[Variable, Value] = field(default_factory=dict)
    constraints: list[tuple[Value, list[tuple[Variable, Value]]]] = field(default_factory=list)
    reads: dict[Variable, None] = field(default_factory=dict)


def read_msp(problem_path: Path, lattice_path: Path) -> Problem:
    """The problem in a pair of MSPFormat files.

    Lattice nodes that have the same successors, and the same odds among themselves after every
    parent, become the outcomes of one node. So a stagewise independent lattice becomes a chain.
    """
    file, lattice = Value.load(problem_path), Value.load(lattice_path)
    if not isinstance((maximize := file.get("maximize")).raw, bool):
        raise maximize.fault("expected true or false")
    periods = _periods(file)
    layers, chances = _lattice(lattice, len(periods))
    nodes: dict[Name, Node] = {}
    edges: list[Edge] = []
    parents: Mapping[Any, dict[str, float]] = {None: dict.fromkeys(layers[0], 1 / len(layers[0]))}
    size = 0
    for t, (period, layer) in enumerate(zip(periods, layers)):
        size += len(layer) * (len(period.variables) + len(period.reads) + len(period.constraints))
        if size > MOST_VALUES:
            raise lattice.fault(f"its nodes would hold more than {MOST_VALUES:,} values")
        handed_on = periods[t + 1].reads if t + 1 < len(periods) else {}
        node_of = _node_maker(t, period, list(handed_on), layer)
        groups, successors, place = _merged(list(layer), parents, chances), {}, _places(layer)
        owner: dict[str, Name] = {}
        for members, odds in groups:
            name = t if len(groups) == 1 else f"{t}.{members[0]}"
            try:
                nodes[name] = node_of([place[member] for member in members], odds)
            except InputError as error:
                raise layer[members[0]].fault(f"with this node's values, {error}") from None
            successors[name], owner = chances[members[0]], owner | dict.fromkeys(members, name)
        for parent, following in parents.items():
            totals = defaultdict[Name, float](float)
            for member, chance in following.items():
                totals[owner[member]] += chance
            edges += [Edge(parent, child, total) for child, total in totals.items()]
        parents = successors
    return Problem(nodes, edges, maximize=maximize.raw)


def _places(keys: Any) -> dict[Any, int]:
    return {key: k for k, key in enumerate(keys)}


def _stage_of(entry: Value) -> int:
    stage = entry.get("stage").number()
    if not (stage.is_integer() and 0 <= stage < MOST_NODES):
        raise entry.get("stage").fault(f"a stage must be a whole number below {MOST_NODES:,}")
    return int(stage)


def _periods(file: Value) -> list[_Period]:
    """Variables and constraints by stage. A constraint belongs to its latest variable's stage."""
    periods, carried = defaultdict[int, _Period](_Period), 0
    for entry in file.get("variables"):
        variable = entry.get("name").text(), _stage_of(entry)
        if periods[variable[1]].variables.setdefault(variable, entry) is not entry:
            raise entry.fault(f"stage {variable[1]} has the variable {variable[0][:40]!r} twice")
    if missing := set(range(max(periods, default=0) + 1)) - periods.keys():
        raise file.get("variables").fault(f"stage {min(missing)} has no variables")
    for entry in file.get("constraints"):
        terms = [((term.get("name").text(), _stage_of(term)), term) for term in entry.get("lhs")]
        if not terms:
            raise entry.fault("the constraint has no terms, so it belongs to no stage")
        last = max(stage for (_, stage), _ in terms)
        for variable, term in terms:
            if variable not in periods[variable[1]].variables:
                raise term.fault(f"stage {variable[1]} has no variable {variable[0][:40]!r}")
            if (carried := carried + last - variable[1]) > MOST_VALUES // 100:
                raise term.fault("too many variables must be carried across too many stages")
            for t in range(variable[1] + 1, last + 1):
                periods[t].reads[variable] = None
        periods[last].constraints.append((entry, terms))
    return [periods[t] for t in range(len(periods))]


def _lattice(lattice: Value, stages: int) -> tuple[list[dict[str, Value]], dict[str, Any]]:
    """The lattice's nodes that can be reached, by stage, and the chances of their successors."""
    listed = dict(lattice.items())
    if len(listed) > MOST_NODES:
        raise lattice.fault(f"it has more than {MOST_NODES:,} nodes")
    stage_of = {key: _stage_of(node) for key, node in listed.items()}
    layers = [{key: node for key, node in listed.items() if stage_of[key] == 0}]
    if not layers[0]:
        raise lattice.fault("it has no node in stage 0")
    chances: dict[str, dict[str, float]] = {}
    for t in range(1, stages):
        for key, node in layers[-1].items():
            given = node.get("successors")
            following = {child: chance.number() for child, chance in given.items()}
            if not following:
                raise given.fault(f"the problem has {stages} stages, but nothing follows this node")
            if wrong := [child for child in following if stage_of.get(child) != t]:
                raise given.get(wrong[0]).fault(f"stage {t} has no node {wrong[0][:40]!r}")
            shares = list(following.values())
            if abs(math.fsum(shares) - 1) > 1e-7 or min(shares) < 0:
                shares = rescaled(shares, given.where).tolist()
            chances[key] = {child: share for child, share in zip(following, shares) if share > 0}
        layers.append({child: listed[child] for key in layers[-1] for child in chances[key]})
    for key, node in layers[-1].items():
        if any(True for _ in node.get("successors", {}).items()):
            raise node.fault(f"the lattice goes on, but the problem ends with stage {stages - 1}")
        chances[key] = {}
    return layers, chances


def _merged(
    layer: list[str], parents: Mapping[Any, dict[str, float]], chances: Mapping[str, Any]
) -> list[tuple[list[str], Array]]:
    """Groups of a layer's nodes that can be the outcomes of one node, with their probabilities."""
    entering = defaultdict[str, list[tuple[int, float]]](list)
    for k, following in enumerate(parents.values()):
        for key, chance in following.items():
            entering[key].append((k, chance))
    groups = defaultdict[Any, list[str]](list)
    for key in layer:
        odds = tuple((k, f"{chance / entering[key][0][1]:.13g}") for k, chance in entering[key])
        groups[odds, frozenset(chances[key].items())].append(key)
    weights = [np.array([entering[key][0][1] for key in group]) for group in groups.values()]
    return [(group, own / own.sum()) for group, own in zip(groups.values(), weights)]


def _node_maker(
    t: int, period: _Period, handed_on: list[Variable], layer: dict[str, Value]
) -> Callable[[list[int], Array], Node]:
    """Evaluate a stage at all of a layer's nodes; return what makes a `Node` of some of them."""
    drawn: dict[str, Array] = {}

    def random(name: str) -> Array:
        if name not in drawn:
            drawn[name] = np.array([n.get("state").get(name).number() for n in layer.values()])
        return drawn[name]

    column, own = _places([*period.variables, *period.reads]), list(period.variables.values())
    kinds = np.array([_choice(entry.get("type"), _TYPES) for entry in own])
    parts: dict[str, dict[Any, Any]] = {
        part: {j: _evaluated(entry.get(key), random) for j, entry in enumerate(own)}
        for part, key in (("c", "obj"), ("lb", "lb"), ("ub", "ub"))
    } | {"b": {}, "A": defaultdict(float)}
    for j in np.flatnonzero(kinds == "BINARY").tolist():
        parts["lb"][j], parts["ub"][j] = (
            np.maximum(parts["lb"][j], 0),
            np.minimum(parts["ub"][j], 1),
        )
    for i, (entry, terms) in enumerate(period.constraints):
        parts["b"][i] = _evaluated(entry.get("rhs"), random)
        for variable, term in terms:
            parts["A"][i, column[variable]] += _evaluated(term.get("coefficient"), random)
    senses = [_SENSES[_choice(entry.get("type"), _SENSES)] for entry, _ in period.constraints]
    rows = [entry.get("name", "").raw for entry, _ in period.constraints]
    names = [name if stage == t else f"{name}[{stage}]" for name, stage in column]
    places = tuple(np.reshape(list(parts["A"]), (-1, 2)).T.astype(int))
    fixed = {
        part: np.array([0.0 if np.ndim(v) else v for v in values.values()])
        for part, values in parts.items()
    }
    varying = {
        part: [(k, key, v) for k, (key, v) in enumerate(values.items()) if np.ndim(v)]
        for part, values in parts.items()
    }

    def node_of(members: list[int], odds: Array) -> Node:
        first = {part: values.copy() for part, values in fixed.items()}
        for part, entries in varying.items():
            first[part][[k for k, _, _ in entries]] = [v[members[0]] for _, _, v in entries]
        c, lb, ub = (np.pad(first[part], (0, len(period.reads))) for part in ("c", "lb", "ub"))
        stage = Stage(
            c,
            sp.csr_array((first["A"], places), shape=(len(senses), len(column))),
            first["b"],
            senses,
            lb=lb,
            ub=ub,
            integrality=np.pad(kinds != "CONTINUOUS", (0, len(period.reads))),
            state_in=range(len(own), len(column)),
            state_out=[column[variable] for variable in handed_on],
            column_names=names if len(set(names)) == len(names) else None,
            row_names=rows if all(rows) and len(set(map(str, rows))) == len(rows) else None,
        )
        if len(members) == 1 or not any(varying.values()):
            return Node(stage)
        changes = {part: {key: v[members] for _, key, v in varying[part]} for part in varying}
        return Node(stage, [Factor(odds, **changes)])

    return node_of


def _choice(value: Value, choices: Any) -> str:
    if value.text().upper() not in choices:
        raise value.fault(f"nda reads {', '.join(choices)} here, not {value.text()[:40]!r}")
    return value.text().upper()


def _evaluated(value: Value, random: Callable[[str], Array]) -> Any:
    """A number, or an array with one for each node. A list's steps apply from left to right."""
    if isinstance(value.raw, str):
        known = _INFINITIES.get(value.raw.lower())
        return random(value.raw) if known is None else known
    if not isinstance(value.raw, list):
        return value.number(infinite=True)
    result = None
    for term in value:
        if not isinstance(term.raw, dict) and len(value.raw) == 1:
            return _evaluated(term, random)
        steps = dict(term.items())
        if list(steps) not in (["ADD"], ["MUL"]):
            raise term.fault('expected {"ADD": value} or {"MUL": value}')
        [(step, operand)] = steps.items()
        amount = _evaluated(operand, random)
        with np.errstate(all="ignore"):  # what is not a number is refused when the stage is made
            result = (
                amount if result is None else result + amount if step == "ADD" else result * amount
            )
    if result is None:
        raise value.fault("the list of values is empty")
    return result
