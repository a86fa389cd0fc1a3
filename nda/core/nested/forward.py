"""The forward pass: the engine's side of the `ForwardPass` plug-in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nda.core.nested.evaluator import Batch, Evaluator, Request
from nda.core.nested.findings import Findings
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.paths import TRAINING_TAIL, RandomPaths, checked_outcome, walk
from nda.core.nested.tree import Tree, visit_all
from nda.core.nodes import Name
from nda.core.passes import ForwardPass, Sampler, monte_carlo
from nda.core.stage import numbers, vector
from nda.errors import InputError, check_number
from nda.solvers.protocol import Array

Trials = dict[GraphNode, Array]  # outgoing states as rows, in the order of their visits


def forward(
    chooser: ForwardPass,
    graph: Graph,
    evaluator: Evaluator,
    request: Request,
    findings: Findings,
    rng: np.random.Generator,
) -> tuple[Trials, Tree | None]:
    """The trial states that a plug-in chooses, and the tree if it visited every scenario."""
    explorer = _Explorer(graph, evaluator, request, findings, rng)
    chosen, trials = chooser.trial_states(explorer), {}
    if not isinstance(chosen, Mapping):
        raise InputError(f"a forward pass must return states by node name, not {chosen!r}")
    for name, given in chosen.items():
        node, size = graph.named(name), len(graph.given.nodes[name].stage.state_out)
        states = np.atleast_2d(numbers(f"the forward pass's states of stage {name!r}", given))
        if states.shape[1:] != (size,):
            raise InputError(
                f"the forward pass's states of stage {name!r} must have {size} entries each, but "
                f"have shape {states.shape}"
            )
        if node.edges and len(states):
            trials[node] = explorer.exact(node, given, states)
    return trials, explorer.tree


class _Explorer:
    """The `Explorer` of `nda.core.passes`."""

    def __init__(
        self,
        graph: Graph,
        evaluator: Evaluator,
        request: Request,
        findings: Findings,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.rng = graph.given, rng
        self.tree: Tree | None = None
        self._graph, self._evaluator, self._request, self._findings = (
            graph,
            evaluator,
            request,
            findings,
        )
        self._handed: dict[GraphNode, tuple[Array, Array]] = {}

    def visit_all(self) -> dict[Name, Array]:
        if self.problem.is_cyclic:
            raise InputError("a problem with a cycle has endless paths, so they must be sampled")
        self.tree = visit_all(self._graph, self._evaluator, self._request, self._findings)
        reached = {n: [t.state for t in own.values()] for n, own in self.tree.trials.items()}
        return self._hand_over({n: np.array(s) for n, s in reached.items() if n.name is not None})

    def follow(self, paths: int = 1, sampler: Sampler = monte_carlo) -> dict[Name, Array]:
        check_number("paths", paths, 1, whole=True)
        drawn, reached = RandomPaths(paths, sampler, self.rng, TRAINING_TAIL), {}
        for node, stop in walk(self._graph, self._evaluator, drawn, self._request)[1].items():
            self._findings.learn(node, stop.answers)
            if node.edges:
                reached[node] = stop.answers.state[stop.answers.decided]
        return self._hand_over(reached)

    def decide(self, node: Name, state: Any, outcome: Any = ()) -> Array | None:
        graph, own = self._graph, self._graph.named(node)
        state = vector("state", state, len(self.problem.nodes[node].stage.state_in))
        at = (
            graph.incoming(own, state)[None],
            np.zeros(1, int),
            checked_outcome(own, outcome, "decide")[None],
        )
        [answers] = self._evaluator.solve([Batch(own, *at, self._request.mode(own))], "forward")
        self._findings.learn(own, answers)
        return graph.to_user(own, answers.state[0]) if answers.decided[0] else None

    def _hand_over(self, reached: Trials) -> dict[Name, Array]:
        for node, states in reached.items():
            shown = self._graph.to_user(node, states)
            shown.flags.writeable, self._handed[node] = False, (shown, states)
        return {node.name: self._handed[node][0] for node in reached}

    def exact(self, node: GraphNode, given: Any, states: Array) -> Array:
        """Chosen states as the engine has them. Those that it reached keep their own binary digits."""
        shown, own = self._handed.get(node, (None, None))
        return own if given is shown and own is not None else self._graph.from_user(node, states)
