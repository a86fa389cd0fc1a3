"""The passes of dual decomposition: prices for all scenarios at once, and a cut from each.

Each scenario holds the first stage's rows too, and copies its integers beside its states. That makes
the bound far stronger than that of Lagrangian cuts in the states alone.
"""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.extensive.method import solve_aside
from nda.core.nested import loop
from nda.core.nested.control import Hook, Step
from nda.core.nested.estimation import pinned_first
from nda.core.nested.evaluator import Request
from nda.core.nested.expectation import add_cuts
from nda.core.nested.graph import Graph
from nda.core.nested.layers import layers_of
from nda.core.nested.node.separation import solve_at_prices
from nda.core.nested.node.spec import Box
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.nested.tree import children_of, first_stage, following, visit_all
from nda.core.nodes import Node
from nda.core.problem import Problem
from nda.core.scaling import Scaling
from nda.core.stage import Stage
from nda.cuts.consensus import Prices
from nda.cuts.protocol import needs
from nda.solvers.checks.checked import CheckedModel, effort
from nda.solvers.protocol import Array

_COSTING_EVERY = 8  # iterations, as costing a plan is nearly as much work as one
_THINNING, _SAMPLE_ENTRIES, _SAMPLE_GAP = 4, 20_000, 2e-3  # a sample that a solver handles at once
_SETTLED = 0.02  # share of the gap that new prices must promise to close


def suits(graph: Graph) -> bool:
    """Whether one certain first decision hands all its bounded states to a last stage, without risk."""
    [first, *others], domain = graph.levels[0], graph.levels[0][0].pool.domain
    stage, reads = first.spec.node.stage, [edge.states.tolist() for edge in first.edges]
    single = len(graph.levels) == 2 and not (others or first.spec.node.factors or first.risk)
    whole = reads == [list(range(len(domain.lb)))] * len(reads) and not len(stage.state_in)
    bounded = len(domain.lb) > 0 and (domain.ub - domain.lb < tolerances.FAR).all()
    plain = graph.has_integer_recourse and not graph.is_sampled and graph.binary is None
    return bool(single and whole and bounded and plain)


class Consensus(Hook):
    """Does the iterations of a family that needs "consensus"."""

    _dual: "_Dual | None" = None
    _is_fresh = True

    def replace_passes(self, step: Step, record: IterationRecord) -> bool:
        run, request = self.run, step.request
        if "consensus" not in needs(step.cutting.family) or not suits(run.graph):
            return False
        if self._dual is None or self._dual.graph is not run.graph:
            guessed = replace(request, boxes=_guess(run) if self._is_fresh else {})
            self._is_fresh = False
            loop.upper_bound(run, tree := visit_all(run.on(guessed, record)), request)
            if not math.isfinite(tree.value):
                return False  # plain passes make feasibility cuts first
            [visit] = tree.visits[run.graph.levels[0][0]].values()
            self._dual = _Dual(run, request, visit.answers.x[0])
        dual, name = self._dual, run.graph.levels[0][0].name
        promised = dual.iterate(replace(request, activity=step.cutting.family.name))
        gap = run.bounds.value - run.bounds.bound
        is_settled = promised <= max(_SETTLED * gap, tolerances.NOISE_SHARE * abs(run.bounds.bound))
        record.cuts += not is_settled
        if is_settled or dual.prices.count % _COSTING_EVERY == 0:
            pinned = replace(request, boxes={name: (dual.state, dual.state)})
            loop.upper_bound(run, visit_all(run.on(pinned, record)), pinned)
        return True


def _guess(run: Training) -> dict[Any, Box]:
    """The state that is best on a sample. A mix of the scenarios' own states makes a poor plan."""
    graph = run.graph
    size = graph.levels[1][0].spec.node.stage.A.nnz
    sample = graph.thinned(
        max(_THINNING, math.ceil(graph.solves_per_pass * size / _SAMPLE_ENTRIES))
    )
    if sample is None or not run.options.strategy.first_guess:
        return {}
    seconds = max(graph.solves_per_pass * effort(size, relax=False) / 3, 1.0)
    deadline = min(time.time() + seconds, run.progress.deadline)
    decisions = solve_aside(sample, run.options.solver, deadline, _SAMPLE_GAP).plan
    return pinned_first(graph, decisions)


class _Dual:
    """The lifted problem with its cuts, and the prices. It starts from a first-stage decision."""

    def __init__(self, run: Training, request: Request, x: Array) -> None:
        self._run, self.graph, first = run, run.graph, run.graph.levels[0][0]
        lifted = Scaling(_lifted(run.graph), wanted=False)
        self._lifted = Graph(lifted, run.options, run.graph.factor, listed=run.graph.listed)
        for node in self._lifted.nodes.values():
            node.key = "lifted", node.index
        self._first = self._lifted.levels[0][0]
        stage, domain = self._first.spec.node.stage, self._first.pool.domain
        self.state, state = x[first.spec.node.stage.state_out], x[stage.state_out]
        values, slopes = (
            following(
                run.evaluator.complete(children_of({first: [self.state]}), own), first, self.state
            )
            for own in (request, replace(request, relax="all"))
        )
        prices = np.pad(
            np.vstack([own.slope for own in slopes]), ((0, 0), (0, len(state) - len(self.state)))
        )
        program = replace(stage.program(), c=run.graph.factor * stage.c)
        self.prices = Prices(
            CheckedModel(first.spec.backend, program, branching=True),
            stage.state_out,
            domain.ub - domain.lb,
            first.chance * first.discount,
            (np.concatenate([own.value for own in values]), state, prices),
            run.bounds.value - max(run.bounds.bound, run.bounds.value - abs(run.bounds.value)),
        )

    def iterate(self, request: Request) -> float:
        """Solve each scenario at new prices, and raise the bound; return the rise that they promised."""
        run, first, size = self._run, self._first, len(self.state)
        trial, found = self.prices.next_trial(), []
        starts = np.cumsum([len(child.outcomes) for child in first.children])[:-1]
        for child, own in zip(first.children, np.split(trial, starts)):
            given = (request.limits,), (child.outcomes, own)
            found.append(run.evaluator.map(solve_at_prices, child, request, *given))
        rows, domain = np.vstack(found), first.pool.domain
        least = np.minimum(trial * domain.lb, trial * domain.ub)[:, size:].sum(axis=1)
        for graph, nu, pi in (
            (self._lifted, rows[:, 0], trial),
            (self.graph, rows[:, 0] + least, trial[:, :size]),
        ):
            [layer], state = layers_of(graph, False)[0], domain.lb[: pi.shape[1]]
            planes = zip(layer.children, np.split(nu, starts), np.split(pi, starts))
            add_cuts(
                layer, state[None], {c: {state.tobytes(): (n, p)} for c, n, p in planes}, 0.0, True
            )
        [master] = first_stage(self._lifted, run.evaluator, request)
        run.bounds.raise_to(self._lifted.start.expect(master.bound))
        promised = self.prices.learn(trial, rows)
        self.state = master.state[0, :size]
        return promised


def _lifted(graph: Graph) -> Problem:
    """The problem with the first stage's bounded integers as states, and its rows in each scenario."""
    problem, [name] = graph.problem, graph.problem.levels[0]
    first = problem.nodes[name].stage
    others = np.setdiff1d(np.arange(len(first.c)), first.state_out)
    copied = (first.integrality & (first.ub - first.lb < tolerances.FAR))[others]
    nodes = {name: Node(replace(first, state_out=np.append(first.state_out, others[copied])))}
    for child in problem.levels[1]:
        stage, place = problem.nodes[child].stage, np.zeros(len(first.c), int)
        place[first.state_out], place[others] = (
            stage.state_in,
            len(stage.c) + np.arange(len(others)),
        )
        shape = len(first.b), len(stage.c) + len(others)
        rows = sp.csr_array((first.A.data, place[first.A.indices], first.A.indptr), shape=shape)
        wide = sp.hstack([stage.A, sp.csr_array((len(stage.b), len(others)))])
        columns: Any = {
            k: np.append(getattr(stage, k), getattr(first, k)[others])
            for k in ("lb", "ub", "integrality")
        }
        both = Stage(
            np.pad(stage.c, (0, len(others))),
            sp.vstack([wide, rows]),
            np.append(stage.b, first.b),
            np.append(stage.sense, first.sense),
            state_in=np.append(stage.state_in, place[others[copied]]),
            offset=stage.offset,
            **columns,
        )
        nodes[child] = Node(both, problem.nodes[child].outcomes.multiplied(1.0))
    edges = [
        replace(edge, states=None) if edge.parent is not None else edge for edge in problem.edges
    ]
    return Problem(nodes, edges, initial_state=problem.initial_state, maximize=problem.maximize)
