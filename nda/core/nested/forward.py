"""The forward pass: the engine's side of the `ForwardPass` plug-in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nda.core.nested.evaluator import Batch
from nda.core.nested.graph import GraphNode
from nda.core.nested.paths import TRAINING_TAIL, RandomPaths, checked_outcome, walk
from nda.core.nested.record import Pass
from nda.core.nested.tree import visit_all
from nda.core.nodes import Name
from nda.core.passes import ForwardPass, Move, Sampler, monte_carlo
from nda.core.stage import numbers, vector
from nda.errors import InputError, check_number
from nda.solvers.protocol import Array

Trials = dict[GraphNode, Array]  # outgoing states as rows, in the order of their visits


def forward(on: Pass, chooser: ForwardPass, rng: np.random.Generator) -> Trials:
    """The trial states that a plug-in chooses."""
    graph, explorer = on.graph, _Explorer(on, rng)
    chosen, trials = chooser.trial_states(explorer), {}
    if not isinstance(chosen, Mapping):
        raise InputError(f"a forward pass must return states by node name, not {chosen!r}")
    for name, given in chosen.items():
        size = len(graph.scaling.states((node := graph.named(name)).name))
        states = np.atleast_2d(numbers(f"the forward pass's states of stage {name!r}", given))
        if states.shape[1:] != (size,):
            raise InputError(
                f"the forward pass's states of stage {name!r} must have {size} entries each, but "
                f"have shape {states.shape}"
            )
        if node.edges and len(states):
            trials[node] = explorer.exact(node, given, states)
    return trials


class _Explorer:
    """The `Explorer` of `nda.core.passes`."""

    def __init__(self, on: Pass, rng: np.random.Generator) -> None:
        self.problem, self.rng, self._on = on.graph.given, rng, on
        self._handed: dict[GraphNode, tuple[Array, Array]] = {}

    def visit_all(self) -> dict[Name, Array]:
        if self.problem.is_cyclic:
            raise InputError("a problem with a cycle has endless paths, so they must be sampled")
        self._on.record.tree = tree = visit_all(self._on)
        reached = {n: [t.state for t in own.values()] for n, own in tree.trials.items()}
        return self._hand_over({n: np.array(s) for n, s in reached.items() if n.name is not None})

    def follow(self, paths: int = 1, sampler: Sampler = monte_carlo) -> dict[Name, Array]:
        check_number("paths", paths, 1, whole=True)
        drawn, reached = RandomPaths(paths, sampler, self.rng, TRAINING_TAIL), {}
        costs, stops = walk(self._on.graph, self._on.evaluator, drawn, self._on.request)
        self._on.record.path_costs += costs.tolist()
        for node, stop in stops.items():
            self._on.record.learn(node, stop.answers)
            if node.edges:
                reached[node] = stop.answers.state[stop.answers.decided]
        return self._hand_over(reached)

    def decide(self, node: Name, state: Any, outcome: Any = ()) -> Array | None:
        return None if (move := self.move(node, state, outcome)) is None else move.state

    def move(self, node: Name, state: Any, outcome: Any = ()) -> Move | None:
        graph, own = self._on.graph, self._on.graph.named(node)
        state = vector("state", state, len(self.problem.nodes[own.name].stage.state_in))
        outcome = checked_outcome(own, outcome, "decide")
        at = graph.incoming(own, state)[None], np.zeros(1, int), outcome[None]
        batch = Batch(own, *at, self._on.request.mode(own))
        [answers] = self._on.evaluator.solve([batch], "forward")
        self._on.record.learn(own, answers)
        cost, value = float(answers.cost[0] / graph.factor), float(answers.value[0] / graph.factor)
        move = Move(graph.to_user(own, answers.state[0]), cost, value - cost)
        return move if answers.decided[0] else None

    def _hand_over(self, reached: Trials) -> dict[Name, Array]:
        for node, states in reached.items():
            shown = self._on.graph.to_user(node, states)
            shown.flags.writeable, self._handed[node] = False, (shown, states)
        return {node.name: self._handed[node][0] for node in reached}

    def exact(self, node: GraphNode, given: Any, states: Array) -> Array:
        """Chosen states as the engine has them. Those that it reached keep their binary expansion."""
        shown, own = self._handed.get(node, (None, None))
        return own if given is shown and own is not None else self._on.graph.from_user(node, states)
