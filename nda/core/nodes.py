"""The parts of a problem graph, and how a stage's outcomes become nodes."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from nda.core.outcomes import Factor, Outcomes, checked_probabilities, difference, same_layout
from nda.core.stage import Stage
from nda.errors import InputError
from nda.solvers.protocol import Array

Name = int | str


@dataclass(frozen=True, eq=False)
class Node:
    """A stage, and the independent random factors that are seen before it decides."""

    stage: Stage
    factors: Sequence[Factor] = ()
    outcomes: Outcomes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.stage, Stage):
            raise InputError(f"a node needs a Stage, not {type(self.stage).__name__}")
        if not isinstance(self.factors, Sequence) or not all(
            isinstance(factor, Factor) for factor in self.factors
        ):
            raise InputError("factors must be a list of Factor")
        try:
            object.__setattr__(self, "outcomes", Outcomes(self.stage, self.factors))
        except InputError as error:
            where = "Node" if self.stage.name is None else f"stage {self.stage.name!r}"
            raise InputError(f"{where}: {error}") from None


@dataclass(frozen=True, eq=False)
class Edge:
    """`child` follows `parent`, or the initial state if `parent` is None.

    A parent's edges are alternatives whose probabilities sum to 1, except that a `block` is always
    paid for. The child's cost is multiplied by `discount`. `states` lists the positions in the
    parent's `state_out` that the child reads, or those columns' names; by default all, in their
    order unless the child has the same names, or the same indices, in another.
    """

    parent: Name | None
    child: Name
    probability: float = 1.0
    _: KW_ONLY
    discount: float = 1.0
    block: bool = False
    states: Any = None


Step = Stage | Node | Sequence[tuple[float, Stage]]


def add_layer(position: Name, step: Step, nodes: dict[Name, Node]) -> dict[Name, float]:
    """Add a step's nodes, one per layout among its outcomes; return their probabilities."""
    if isinstance(step, Stage | Node):
        found = [(1.0, step if isinstance(step, Node) else Node(step))]
    else:
        found = _by_layout(position, step)
    layer = {}
    for k, (probability, node) in enumerate(found):
        chosen: Name | None = node.stage.name
        if chosen is None or chosen in nodes:
            chosen = position if len(found) == 1 else f"{position}/{k}"
        if chosen in nodes:
            raise InputError(f"stage {position}: the name {chosen!r} is taken")
        nodes[chosen], layer[chosen] = node, probability
    return layer


def _by_layout(position: Name, step: Any) -> list[tuple[float, Node]]:
    try:
        chances, stages = zip(*step, strict=True)
    except (TypeError, ValueError):
        stages = (None,)
    if not all(isinstance(stage, Stage) for stage in stages):
        raise InputError(f"stage {position}: expected a Stage or a list of (probability, Stage)")
    probabilities = checked_probabilities(f"stage {position}: probabilities", chances)
    groups: list[list[int]] = []
    for k, stage in enumerate(stages):
        group = next((g for g in groups if same_layout(stages[g[0]], stage)), None)
        groups.append([k]) if group is None else group.append(k)
    found = []
    for group in groups:
        total: Array = probabilities[group].sum()
        members = [stages[k] for k in group]
        # A name that only some outcomes carry is the outcome's, not the node's.
        base = members[0]
        if any(member.name != base.name for member in members):
            base = replace(base, name=None)
        varies = len(group) > 1 and total > 0
        factors = [difference(probabilities[group] / total, members)] if varies else []
        found.append((float(total), Node(base, factors)))
    return found
