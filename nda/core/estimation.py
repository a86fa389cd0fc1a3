"""What a run can say about a tree that it cannot visit."""

import contextlib
from dataclasses import replace

import numpy as np

from nda.core.evaluator import Box, Evaluator
from nda.core.extensive import extensive_size, solve_whole
from nda.core.graph import Graph, sampling_of
from nda.core.nodes import Name, Node
from nda.core.options import Options, monte_carlo
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.core.progress import TimeUp
from nda.core.result import Estimate, Result
from nda.core.sampling import RandomPaths, walk
from nda.errors import InputError

_MOST_MEAN_ENTRIES = 1_000_000


def simulate(
    graph: Graph,
    evaluator: Evaluator,
    options: Options,
    rng: np.random.Generator,
    first: dict[Name, Box],
) -> Estimate | None:
    """The policy's value on fresh, independent paths: as many as the deadline allows."""
    wanted = sampling_of(options).simulations
    if wanted is None:
        wanted = max(2000, 20_000 // max(len(graph.levels) - 1, 1))
        wanted //= 10 if graph.has_integer_recourse else 1
    evaluator.activity, totals = "simulation", np.zeros(0)
    with contextlib.suppress(TimeUp):
        while len(totals) < wanted:
            paths = RandomPaths(min(max(len(totals), 10), wanted - len(totals)), monte_carlo, rng)
            costs = walk(graph, evaluator, paths, boxes=first)[0]
            if evaluator.limits.seconds_left == 0:
                break  # a MIP that the clock stopped says nothing about the policy
            totals = np.append(totals, costs)
    return Estimate.of(totals / graph.factor) if len(totals) else None


def solve_mean(problem: Problem, options: Options) -> Result | None:
    """The LP relaxation with every outcome at its mean, unless even that is large."""
    nodes = {}
    for name, node in problem.nodes.items():
        random = node.outcomes
        means = [p[p > 0] @ table[p > 0] for p, table in zip(random.probabilities, random.tables)]
        try:
            stage = random.realised(node.stage, np.concatenate([[], *means]))
        except InputError:  # mean bounds can cross
            return None
        nodes[name] = Node(replace(stage, integrality=0))
    mean = problem.with_nodes(nodes)
    if extensive_size(mean) > _MOST_MEAN_ENTRIES:
        return None
    result = solve_whole(mean, Options(solver=options.solver, time_limit=options.time_limit))
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result if result.status == "optimal" else None


def mean_is_a_bound(problem: Problem) -> bool:
    """Whether Jensen's inequality applies: only right-hand sides, at a given state, are random."""
    for node in problem.nodes.values():
        random = node.outcomes
        on_copy = (random.kind == Kind.A) & np.isin(random.column, node.stage.state_in)
        if not (on_copy | np.isin(random.kind, (Kind.b, Kind.offset))).all():
            return False
    return True
