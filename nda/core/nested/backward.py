"""The backward pass: a cut at every trial state, from the last stage to the first."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nda.core.nested.expectation import add_cuts, planes_at
from nda.core.nested.forward import Trials
from nda.core.nested.layers import Layer, layers_of
from nda.core.nested.record import Pass
from nda.core.nested.refinement import refine
from nda.cuts.protocol import CutFamily, CutSelection
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Cutting:
    """How a backward pass makes its cuts.

    If cuts are `shared`, all nodes of a stage get those of a sampled pass. `solved` is as in `Mode`.
    A cut that is `aimed` need only close most of the error at its trial state. A layer with over
    `most_states` trial states takes an even selection of them. A cut counts if it raises the
    cost-to-go at its trial state by over `least_gain`, and is added only then unless `keeps_all`.
    """

    family: CutFamily
    shared: bool
    solved: int | None
    selection: CutSelection | None
    aimed: bool = False
    most_states: int | None = None
    keeps_all: bool = True
    least_gain: float = 0.0
    gain_share: float = 0.0

    def within(self, gap: float) -> "Cutting":
        """With `gain_share` of an absolute gap as the least gain, if that gap is finite."""
        known = math.isfinite(gap)
        return replace(self, least_gain=self.gain_share * max(gap, 0.0)) if known else self


def backward(on: Pass, trials: Trials, cutting: Cutting, *, by_turn: bool = True) -> None:
    """Add cuts at the trial states, and then select those that stay in the solver models.

    On a cycle, a node's states are those of one turn after another, unless not `by_turn`.
    """
    graph, record, family, least_gain = on.graph, on.record, cutting.family, cutting.least_gain
    lps = replace(on.request, activity=family.name, relax="all", boxes={}, solved=cutting.solved)
    on, shared = replace(on, request=lps), cutting.shared and record.tree is None
    for turn in _turns(trials) if graph.problem.is_cyclic and by_turn else [trials]:
        for level in reversed(layers_of(graph, shared)):
            chosen = [(layer, _states(layer, turn, cutting.most_states)) for layer in level]
            work = [(layer, states) for layer, states in chosen if len(states)]
            if cutting.aimed:
                for layer, states in work:
                    for state in states:
                        refine(on, layer, state, family, least_gain)
                continue
            planes = planes_at(on, work, family, {})
            for layer, states in work:
                record.cuts += add_cuts(layer, states, planes, least_gain, cutting.keeps_all)
    graph.select(cutting.selection)


def _turns(trials: Trials) -> Iterator[Trials]:
    """The trial states of each turn around a cycle, the last turn first."""
    for k in reversed(range(max(map(len, trials.values()), default=0))):
        yield {node: states[k : k + 1] for node, states in trials.items()}


def _states(layer: Layer, trials: Trials, most: int | None) -> Array:
    distinct = {s.tobytes(): s for node in layer.parents for s in trials.get(node, ())}
    states = np.array([*distinct.values()])
    if most is None or len(states) <= most:
        return states
    return states[np.linspace(0, len(states) - 1, most).round().astype(int)]
