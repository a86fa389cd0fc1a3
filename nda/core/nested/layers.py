"""Which nodes get a cut from the same solves.

On a lattice, the children solved at one trial state give a cut to every node of the stage before,
for the price of another weighting.
"""

from dataclasses import dataclass

import numpy as np

from nda.core.nested.graph import Graph, GraphNode
from nda.solvers.protocol import Array


@dataclass(frozen=True, eq=False)
class Layer:
    """Parents that share their trial states, and the children that they lead to.

    A child reads the positions `reads` of the state. With all children's outcomes in a row, `rows`
    has for each parent the places of those that can follow it.
    """

    parents: list[GraphNode]
    children: list[GraphNode]
    reads: list[Array]
    rows: list[Array | slice]


def layers_of(graph: Graph, shared: bool) -> list[list[Layer]]:
    """The layers of each stage: one for each node or, if `shared` and possible, one for all."""
    if shared not in graph.layers:
        levels = [[node for node in level if node.edges] for level in graph.levels]
        graph.layers[shared] = [
            [_joined(level)] if shared and _can_share(level) else [_alone(node) for node in level]
            for level in levels
        ]
    return graph.layers[shared]


def _alone(node: GraphNode) -> Layer:
    return Layer([node], node.children, [edge.states for edge in node.edges], [slice(None)])


def _can_share(level: list[GraphNode]) -> bool:
    """Whether the nodes have children in common, and each child reads all of them alike."""
    reads: dict[GraphNode, bytes] = {}
    pairs = [(c, edge.states) for node in level for c, edge in zip(node.children, node.edges)]
    alike = all(reads.setdefault(child, read.tobytes()) == read.tobytes() for child, read in pairs)
    return alike and len(reads) < len(pairs) and len({len(n.pool.domain.lb) for n in level}) == 1


def _joined(level: list[GraphNode]) -> Layer:
    reads = {c: edge.states for node in level for c, edge in zip(node.children, node.edges)}
    ends = np.cumsum([len(child.outcomes) for child in reads]).tolist()
    places = {child: np.arange(end - len(child.outcomes), end) for child, end in zip(reads, ends)}
    rows = [np.concatenate([places[child] for child in node.children]) for node in level]
    return Layer(level, list(reads), list(reads.values()), [*rows])
