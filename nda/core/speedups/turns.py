"""Value iteration on a weakly discounted cycle, with MacQueen's (1966) bound to fix its level.

Paths take many turns to bring a cost from far ahead to the present. Whole backward turns at fixed
states find the shape of the cost-to-go in a few, and then one constant is all that it lacks.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.core.nested import loop
from nda.core.nested.backward import backward
from nda.core.nested.control import Hook, Step
from nda.core.nested.graph import GraphNode
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.cuts.protocol import is_tangent
from nda.solvers import get_backend
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Limits, Program, SolveStatus

_LEAST_TURNS = 5  # in a mean lifetime, from which a discount is weak
_POINTS = {1: 33, 2: 9, 3: 5}  # along each state, by the number of states
_MOST_TURNS = 30  # before one iteration
_WORTHWHILE = 1e-3  # share of the bound that a turn must gain


class Turns(Hook):
    """Goes over whole turns before an iteration, for as long as that lifts the bound."""

    _pays = True

    @staticmethod
    def suits(run: Training) -> bool:
        """Whether the graph is one cycle with few bounded states, all of whose cuts are the run's own."""
        graph, options = run.graph, run.options
        nodes = [node for level in graph.levels for node in level]
        is_plain = all(own is None for own in (options.risk, options.start, options.future_bound))
        if not (graph.given.is_cyclic and is_plain) or graph.is_integer or graph.is_sample_average:
            return False
        is_ring = all(n.children == [after] for n, after in zip(nodes, [*nodes[1:], nodes[0]]))
        widths = [node.pool.domain.ub - node.pool.domain.lb for node in nodes]
        is_small = all(len(own) in _POINTS and np.isfinite(own).all() for own in widths)
        is_weak = graph.total_weight >= _LEAST_TURNS * len(nodes)
        return is_ring and is_small and is_weak and all(len(n.pool.weights) == 1 for n in nodes)

    def before_iteration(self, step: Step) -> Step:
        run = self.run
        if not (self._pays and is_tangent(step.cutting.family) and run.graph.given is run.problem):
            return step
        for _ in range(_MOST_TURNS):
            before = run.bounds.bound
            self._turn(step)
            loop.lower_bound(run, step.request, IterationRecord())
            if not run.bounds.bound - before > _WORTHWHILE * abs(run.bounds.bound):
                self._pays = False
                break
        return step

    def _turn(self, step: Step) -> None:
        run, nodes = self.run, [level[0] for level in self.run.graph.levels]
        pool, known = nodes[0].pool, nodes[0].pool.size
        cutting = replace(
            step.cutting, solved=None, selection=None, least_gain=0.0, most_states=None
        )
        on = run.on(step.request, IterationRecord())
        backward(on, {node: _spread(node) for node in nodes}, cutting, by_turn=False)
        discount = math.prod(node.edges[0].discount for node in nodes)
        if (rise := self._least_rise(nodes[0], known)) > 0:
            own = pool.target >= 0
            lift = discount / (1 - discount) * rise
            lifted = np.column_stack([pool.nu + lift, pool.pi])[own & pool.active]
            pool.add_many(lifted, np.zeros(len(lifted), int))

    def _least_rise(self, node: GraphNode, known: int) -> float:
        """The least by which a node's cuts lie above its first `known` ones, over all its states."""
        pool = node.pool
        own, size = pool.target >= 0, len(pool.domain.lb)
        earlier = np.column_stack([pool.nu, pool.pi])[:known][own[:known]]
        if not (own.any() and np.isfinite(pool.floors[0])):
            return 0.0
        rows = sp.csr_array(np.column_stack([-pool.pi[own], np.ones(own.sum())]))
        lb, ub = np.append(pool.domain.lb, pool.floors[0]), np.append(pool.domain.ub, np.inf)
        height, sense = np.eye(size + 1)[-1], np.ones(own.sum(), np.int8)
        program = Program(height, rows, pool.nu[own], sense, lb, ub, np.zeros(size + 1, bool))
        model, least = CheckedModel(get_backend(self.run.options.solver), program), math.inf
        for nu, *pi in [*earlier, pool.floors[0] * np.eye(size + 1)[0]]:
            model.set_costs(np.arange(size, dtype=np.int32), -np.array(pi))
            lowest = model.solve(Limits())
            least = min(least, lowest.bound - nu if lowest.status is SolveStatus.OPTIMAL else 0.0)
        return least


def _spread(node: GraphNode) -> Array:
    domain = node.pool.domain
    axes = np.linspace(domain.lb, domain.ub, _POINTS[len(domain.lb)]).T
    return np.unique(list(itertools.product(*axes)), axis=0)
