"""Simpler versions of a problem: its single scenarios, and the one with all data at their means."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nda.core.nodes import Edge, Name, Node
from nda.core.outcomes import Kind, same_layout
from nda.core.passes import latin_hypercube, monte_carlo
from nda.core.problem import Problem
from nda.core.stage import Stage
from nda.errors import InputError


def _like(problem: Problem, nodes: Any, edges: Any) -> Problem:
    return Problem(nodes, edges, initial_state=problem.initial_state, maximize=problem.maximize)


def _lotteries(problem: Problem, name: Name | None) -> list[list[Edge]]:
    """The choices after a node: one among its alternatives, and one of each block alone."""
    alternatives = [edge for edge in problem.children[name] if not edge.block]
    return [alternatives] * bool(alternatives) + [[e] for e in problem.children[name] if e.block]


def scenario_count(problem: Problem) -> int:
    """How many scenarios a problem with an end has."""
    counts: dict[Any, int] = {}
    for name in reversed(problem.children):
        choices = (
            sum(problem.nodes[e.child].outcomes.count * counts[e.child] for e in own)
            for own in _lotteries(problem, name)
        )
        counts[name] = math.prod(choices)
    return counts[None]


def each_scenario(
    problem: Problem, rng: np.random.Generator | None
) -> Iterator[tuple[float, Problem]]:
    """Every scenario with its probability or, with `rng`, one at random."""
    stack: list[Any] = [(1.0, [], [], [(None, own) for own in _lotteries(problem, None)])]
    while stack:
        chance, stages, edges, pending = stack.pop()
        if not pending:
            yield chance, _like(problem, dict(enumerate(stages)), edges)
            continue
        (parent, choices), key = pending[0], len(stages)
        if rng is not None:
            choices = [choices[monte_carlo(np.array([e.probability for e in choices]), 1, rng)[0]]]
        for edge in choices:
            node = problem.nodes[edge.child]
            step = replace(edge, parent=parent, child=key, probability=1.0)
            rest = [(key, own) for own in _lotteries(problem, edge.child)] + pending[1:]
            outcomes, shares = (
                (drawn_outcomes(node, 1, rng), [1.0]) if rng else node.outcomes.support()
            )
            for values, share in zip(node.outcomes.values(outcomes), shares):
                stage = node.outcomes.realised(node.stage, values)
                stack.append(
                    (chance * edge.probability * share, [*stages, stage], [*edges, step], rest)
                )


def drawn_outcomes(node: Node, count: int, rng: np.random.Generator) -> Any:
    """A Latin hypercube sample of a node's outcomes."""
    drawn = [latin_hypercube(own, count, rng) for own in node.outcomes.probabilities]
    return np.column_stack([np.zeros((count, 0), int), *drawn])


def mean_problem(problem: Problem) -> Problem:
    """Every outcome at its mean, and the alternative nodes of a stage merged into one."""
    stages = {
        name: node.outcomes.realised(node.stage, node.outcomes.mean())
        for name, node in problem.nodes.items()
    }
    if all(len(own) == 1 for name in problem.children for own in _lotteries(problem, name)):
        return _like(problem, stages, problem.edges)
    reach: dict[Any, float] = {None: 1.0}
    merged, edges = dict[int, Stage](), []
    while steps := [
        (p * e.probability, e) for name, p in reach.items() for e in problem.children[name]
    ]:
        chances, own, key = [p for p, _ in steps], [stages[e.child] for _, e in steps], len(merged)
        if not math.isclose(sum(chances), 1) or not all(
            same_layout(own[0], other) for other in own
        ):
            raise InputError(
                f"the nodes of stage {key} differ in their rows or columns, and have no mean"
            )
        names = "c", "A", "b", "lb", "ub", "offset"
        means: Any = {
            n: sum(p * getattr(stage, n) for p, stage in zip(chances, own)) for n in names
        }
        merged[key], reach = replace(own[0], **means), {}
        discount = sum(p * edge.discount for p, edge in steps)
        edges.append(
            Edge(key - 1 if key else None, key, discount=discount, states=steps[0][1].states)
        )
        for chance, edge in steps:
            reach[edge.child] = reach.get(edge.child, 0.0) + chance
    return _like(problem, merged, edges)


def without_costs(problem: Problem) -> Problem:
    """The problem of meeting all rows, at no cost."""
    nodes = {}
    for name, node in problem.nodes.items():
        is_cost = np.isin(node.outcomes.kind, (Kind.c, Kind.offset))
        stage = replace(node.stage, c=0 * node.stage.c, offset=0.0)
        nodes[name] = Node(stage, node.outcomes.multiplied(1.0 * ~is_cost))
    return problem.with_nodes(nodes)


def nodes_after(problem: Problem, name: Name) -> dict[Name, Node]:
    """All nodes that can follow one, in a problem with an end."""
    reached = {name}
    for own in problem.nodes:  # parents come before their children
        if own in reached:
            reached.update(edge.child for edge in problem.children[own])
    reached.remove(name)
    return {own: node for own, node in problem.nodes.items() if own in reached}
