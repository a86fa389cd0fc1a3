"""Following the policy through every scenario, which gives its exact value."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nda.core.decisions import Decisions
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers
from nda.core.nested.record import Pass, Tree, Trial, Visit
from nda.core.nodes import Name
from nda.solvers.protocol import Array


def visit_all(on: Pass) -> Tree:
    """Solve every node, stage by stage, at every state that its parents hand on."""
    graph, tree = on.graph, Tree()
    origin = tree.trial(graph.start, graph.problem.initial_state)
    for level in graph.levels:
        asked: dict[GraphNode, dict[bytes, Array]] = {node: {} for node in level}
        for node in level:
            for parent, edge in node.parents:
                for trial in tree.trials.get(parent, {}).values():
                    state = trial.state[edge.states]
                    asked[node][state.tobytes()] = state
        for node, solved in on.complete(asked).items():
            tree.visits[node] = {}
            for key, answers in solved.items():
                rows = zip(answers.state, answers.decided.tolist()) if node.edges else ()
                after = [tree.trial(node, state) if decided else None for state, decided in rows]
                tree.visits[node][key] = Visit(asked[node][key], answers, after)
    _add_up(graph, tree)
    tree.value = origin.future
    return tree


def _add_up(graph: Graph, tree: Tree) -> None:
    """Give each trial its cost-to-go, from the last stage back."""
    totals: dict[Any, dict[bytes, Array]] = {}
    for node in reversed(graph.nodes.values()):
        for trial in tree.trials.get(node, {}).values():
            costs = [totals[edge.child][trial.state[edge.states].tobytes()] for edge in node.edges]
            trial.future = node.expect(np.concatenate(costs))
        totals[node.name] = {}
        for key, visit in tree.visits.get(node, {}).items():
            total = np.where(visit.answers.decided, visit.answers.cost, np.inf)
            if node.edges:
                future = np.array([np.inf if t is None else t.future for t in visit.after])
                total = np.where(total == np.inf, 0, np.where(future == np.inf, 0, total)) + future
            totals[node.name][key] = total


def children_of(states: Mapping[GraphNode, Iterable[Array]]) -> dict[GraphNode, dict[bytes, Array]]:
    """The incoming states that some nodes' outgoing states give their children."""
    asked: dict[GraphNode, dict[bytes, Array]] = {}
    for node, own in states.items():
        for state in own:
            for edge, child in zip(node.edges, node.children):
                read = state[edge.states]
                asked.setdefault(child, {})[read.tobytes()] = read
    return asked


def following(solved: Mapping[GraphNode, Any], node: GraphNode, state: Array) -> list[Answers]:
    """Of the answers for `children_of` some states, those that follow one of them."""
    return [solved[c][state[edge.states].tobytes()] for edge, c in zip(node.edges, node.children)]


def first_stage(graph: Graph, evaluator: Evaluator, request: Request) -> list[Answers]:
    """Every outcome of each first node. The next forward pass reuses these solves."""
    start, state = graph.start, graph.problem.initial_state
    return following(evaluator.complete(children_of({start: [state]}), request), start, state)


def first_decisions(graph: Graph, evaluator: Evaluator, request: Request) -> dict[Name, Decisions]:
    """What the policy does in the first stage."""
    start, decisions = graph.start, {}
    solved = first_stage(graph, evaluator, request)
    for edge, node, found in zip(start.edges, start.children, solved):
        if node.keeps_x and found.decided.all():
            states = np.tile(graph.problem.initial_state[edge.states], (len(node.outcomes), 1))
            shares = edge.probability * node.probabilities
            decisions[edge.child] = as_decisions(graph, node, found, states, node.outcomes, shares)
    return decisions


def decisions_of(graph: Graph, tree: Tree) -> dict[Name, Decisions]:
    """The decisions of a full pass, for the nodes that keep theirs."""
    reach: dict[Trial | None, float] = dict.fromkeys(tree.trials[graph.start].values(), 1.0)
    decisions = {}
    for node, visits in tree.visits.items():
        chance = dict.fromkeys(visits, 0.0)
        for parent, edge in node.parents:
            for trial in tree.trials.get(parent, {}).values():
                chance[trial.state[edge.states].tobytes()] += reach[trial] * edge.probability
        for key, visit in visits.items():
            for after, probability in zip(visit.after, node.probabilities.tolist()):
                reach[after] = reach.get(after, 0.0) + chance[key] * probability
        if node.keeps_x and visits:
            answers = Answers.joined([visit.answers for visit in visits.values()])
            states = np.array([own.state for own in visits.values()]).repeat(len(node.outcomes), 0)
            outcomes = np.tile(node.outcomes, (len(visits), 1))
            shares = np.outer(list(chance.values()), node.probabilities).ravel()
            decisions[node.name] = as_decisions(graph, node, answers, states, outcomes, shares)
    return decisions


def as_decisions(
    graph: Graph,
    node: GraphNode,
    answers: Answers,
    states: Array,
    outcomes: Array,
    probability: Array,
) -> Decisions:
    """A node's answers in the user's own variables, sign and units."""
    stage, units = graph.given.nodes[node.name].stage, graph.scaling.columns(node.name)
    x = answers.x[:, : len(stage.c)] * units
    x = np.where(stage.integrality, np.round(x), x) + 0.0
    x[~answers.decided] = np.nan
    states = states[:, : len(stage.state_in)] * units[stage.state_in]
    cost = np.where(answers.decided, answers.cost, np.inf) / graph.factor
    given = x, states, outcomes, probability, cost, None, stage.column_names
    return Decisions(*given, state_out=x[:, stage.state_out])
