"""What a run can say about a tree that it cannot visit."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from nda.core.decisions import Decisions
from nda.core.extensive.form import extensive_size
from nda.core.extensive.method import solve_aside
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Box
from nda.core.nested.paths import RandomPaths, walk
from nda.core.nested.tree import children_of, first_stage, following
from nda.core.nodes import Name, Node
from nda.core.options import Options
from nda.core.outcomes import Kind
from nda.core.passes import monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.errors import InputError
from nda.solvers.protocol import Array

_MOST_MEAN_ENTRIES = 1_000_000
Costs = Callable[[Graph, Evaluator, Request, int, np.random.Generator], Array]


def pinned_first(graph: Graph, decisions: Mapping[Name, Decisions]) -> dict[Name, Box]:
    """Hold the first stage to the reported decision: others can tie with it under the cuts."""
    name = graph.given.levels[0][0]
    if name not in decisions or len(decisions[name].x) > 1 or graph.given.is_cyclic:
        return {}
    state = decisions[name].x[0, graph.given.nodes[name].stage.state_out]
    state = state / graph.scaling.states(name)
    return {name: (state, state)}


def simulation_size(graph: Graph, options: Options) -> int:
    """How many paths a simulation should have."""
    if (wanted := options.sampling_settings().simulations) is not None:
        return wanted
    wanted = 2000 if graph.given.is_cyclic else max(2000, 20_000 // max(len(graph.levels) - 1, 1))
    return wanted // (10 if graph.has_integer_recourse else 1)


def path_costs(
    graph: Graph, evaluator: Evaluator, request: Request, count: int, rng: np.random.Generator
) -> Array:
    """The policy's cost on independent paths."""
    return walk(graph, evaluator, RandomPaths(count, monte_carlo, rng), request)[0]


def excess_costs(
    graph: Graph, evaluator: Evaluator, request: Request, count: int, rng: np.random.Generator
) -> Array:
    """Independent samples whose mean is the policy's expected cost, with very little variance.

    The cost is the first stage's value under the cuts, plus all that the cuts miss along a path: at
    each state, the children's expected value less the cost-to-go that the node reckoned with. That
    is small when the cuts are good, however much the paths' own costs vary.
    """
    first = first_stage(graph, evaluator, request)
    totals = np.full(count, graph.start.expect(_values(first)))
    costs, stops = walk(graph, evaluator, RandomPaths(count, monte_carlo, rng), request)
    for node, stop in stops.items() if np.isfinite(costs).all() else ():
        if node.edges:
            reckoned = stop.answers.value - stop.answers.cost
            missed = _expected(evaluator, request, node, stop.answers.state) - reckoned
            np.add.at(totals, stop.paths, stop.weights * missed)
    return totals if np.isfinite(costs).all() else np.full(count, np.inf)


def _expected(evaluator: Evaluator, request: Request, node: GraphNode, states: Array) -> Array:
    solved = evaluator.complete(children_of({node: states}), request)
    return np.array([node.expect(_values(following(solved, node, state))) for state in states])


def _values(answers: list) -> Array:
    return np.concatenate([np.where(each.decided, each.value, np.inf) for each in answers])


def solve_mean(problem: Problem, progress: Progress) -> tuple[float, dict[Name, Decisions]] | None:
    """The bound and decisions of the LP with every outcome at its mean, unless even that is large."""
    nodes = {}
    for name, node in problem.nodes.items():
        random = node.outcomes
        try:
            stage = random.realised(node.stage, random.mean())
        except InputError:  # mean bounds can cross
            return None
        nodes[name] = Node(replace(stage, integrality=0))
    mean = problem.with_nodes(nodes)
    if mean.is_cyclic or extensive_size(mean) > _MOST_MEAN_ENTRIES:
        return None
    whole = solve_aside(mean, progress.options.solver, progress.deadline)
    return (whole.lower / whole.factor, whole.plan) if whole.status is Status.OPTIMAL else None


def mean_is_a_bound(problem: Problem) -> bool:
    """Whether Jensen's inequality applies: only right-hand sides, at a given state, are random."""
    for node in problem.nodes.values():
        random = node.outcomes
        on_copy = (random.kind == Kind.A) & np.isin(random.column, node.stage.state_in)
        if not (on_copy | np.isin(random.kind, (Kind.b, Kind.offset))).all():
            return False
    return True
