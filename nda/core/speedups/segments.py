"""Splitting a long horizon among workers, so that an iteration takes a part of the time.

More paths in an iteration help less than more iterations. So each worker passes over a segment of
stages only. It starts from the states that the segment before reached in the last iteration, and
ends on the cuts that the segment after made then. Cuts hold wherever they are made.
"""

import itertools

import numpy as np

from nda.core.nested.forward import Trials
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.paths import RandomPaths, walk
from nda.core.nested.record import Pass
from nda.core.passes import SampledPass
from nda.solvers.protocol import Array

_SHORTEST = 12  # stages; news crosses each border an iteration late, so borders must be few
_MOST = 8  # segments, so that it reaches the first stage long before a bound counts as settled
Border = dict[int, Array]  # outgoing states, by the index of their node


def segments_of(graph: Graph, workers: int) -> list[range]:
    """The stages of each segment. There is one unless all paths lead from stage to stage."""
    levels, count = graph.levels, min(workers, len(graph.levels) // _SHORTEST, _MOST)
    steps = zip(levels, map(set, [*levels[1:], []]))
    is_plain = all(after.issuperset(node.children) for level, after in steps for node in level)
    if not is_plain or any(edge.block for edge in graph.problem.edges):
        count = 1
    ends = np.linspace(0, len(levels), max(count, 1) + 1).round().astype(int).tolist()
    return [range(*pair) for pair in itertools.pairwise(ends)]


def nodes_of(graph: Graph, segment: range) -> set[GraphNode]:
    """The nodes whose cuts matter to a segment."""
    levels = [[graph.start], *graph.levels][segment.start : segment.stop + 1]
    return {node for level in levels for node in level}


def follow(
    on: Pass, rng: np.random.Generator, chooser: SampledPass, segment: range, border: Border
) -> tuple[Trials, Border]:
    """A forward pass over a segment: its trial states, and the states at its far end."""
    graph = on.graph
    before = graph.levels[segment.start - 1] if segment.start else []
    known = [border.get(n.index, ()) if border else n.pool.states[-chooser.paths :] for n in before]
    places, rows = [(n, s) for n, own in zip(before, known) for s in own], dict[GraphNode, list]()
    for k in np.resize(rng.permutation(len(places)), chooser.paths) if places else ():
        rows.setdefault(places[k][0], []).append(places[k][1])
    origin = {node: np.array(states) for node, states in rows.items()}
    paths, ends = RandomPaths(chooser.paths, chooser.sampler, rng), graph.levels[segment[-1]]
    trials, reached = dict(origin), {}
    for node, stop in walk(graph, on.evaluator, paths, on.request, origin, set(ends))[1].items():
        on.record.learn(node, stop.answers)
        if node.edges and len(states := stop.answers.state[stop.answers.decided]):
            if node in ends:
                reached[node.index] = states
            else:
                trials[node] = states
    return trials, reached
