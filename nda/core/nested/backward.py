"""The backward pass: a cut at every trial state, from the last stage to the first."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.findings import Findings
from nda.core.nested.forward import Trials
from nda.core.nested.graph import Graph
from nda.core.nested.layers import Layer, layers_of
from nda.core.nested.refinement import refine
from nda.core.nested.weighing import add_cuts, planes_at
from nda.cuts.cells import CellCuts
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.protocol import CutFamily, CutSelection
from nda.solvers.protocol import Array


@dataclass(frozen=True)
class Cutting:
    """How a backward pass makes its cuts.

    A cut must raise the cost-to-go at its trial state by over `least_gain`. If cuts are `shared`,
    all nodes of a stage get them. `solved` is as in `Mode`. A Lagrangian cut that is `rough` need
    only close most of the error at its trial state. A layer with over `most_states` trial states
    takes an even selection of them.
    """

    family: CutFamily
    least_gain: float
    shared: bool
    solved: int | None
    selection: CutSelection | None
    rough: bool = False
    most_states: int | None = None


def backward(
    graph: Graph,
    evaluator: Evaluator,
    request: Request,
    findings: Findings,
    trials: Trials,
    cutting: Cutting,
) -> None:
    """Add cuts at the trial states, and then select those that stay in the solver models."""
    family = cutting.family
    request = replace(request, activity=family.name, relax="all", boxes={}, solved=cutting.solved)
    run = graph, evaluator, request, findings
    for turn in _turns(trials) if graph.problem.is_cyclic else [trials]:
        for level in reversed(layers_of(graph, cutting.shared)):
            chosen = [(layer, _states(layer, turn, cutting.most_states)) for layer in level]
            work = [(layer, states) for layer, states in chosen if len(states)]
            if isinstance(family, CellCuts) or (cutting.rough and isinstance(family, Lagrangian)):
                for layer, states in work:
                    for state in states:
                        refine(*run, layer, state, family, cutting.least_gain)
                continue
            planes = planes_at(evaluator, request, findings, work, family)
            for layer, states in work:
                findings.cuts += add_cuts(graph, layer, states, planes, cutting.least_gain)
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
