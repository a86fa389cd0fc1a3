"""Testing a family's cuts against exact values."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.core.extensive.form import extensive_size
from nda.core.extensive.method import solve_aside
from nda.core.method import drive
from nda.core.nested.graph import Graph
from nda.core.nodes import Edge, Name
from nda.core.options import Options, Strategy
from nda.core.passes import Explorer
from nda.core.problem import Problem, check_problem
from nda.core.progress import Progress
from nda.core.run import Nested
from nda.core.simulation.variants import nodes_after
from nda.cuts.protocol import CutFamily, Domain, KinkedCut, Subproblem
from nda.cuts.schedules import Pattern
from nda.errors import InputError, NdaError, check_number
from nda.solvers.protocol import Array, Backend

_MOST_ENTRIES = 200_000  # of the extensive form
_MOST_CORNERS, _FAR = 16, 10  # states without bounds are drawn within so many times their size
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class CutFault:
    """At an incoming `state`, a cut claims `excess` more than the exact value of a node's outcome.

    The cut was made at the state `trial`. All figures are in the problem's own units.
    """

    node: Name
    outcome: tuple[int, ...]
    state: tuple[float, ...]
    excess: float
    trial: tuple[float, ...]


def check_cuts(
    problem: Problem,
    family: str | CutFamily,
    *,
    iterations: int = 4,
    states: int = 8,
    seed: int = 0,
    solver: str | Backend = "highs",
) -> list[CutFault]:
    """Look for false cuts on a small problem; the worst comes first, and an empty list means none.

    The family runs for some `iterations`, at the policy's states and at drawn ones. Each cut is
    compared with the extensive form at its trial state, at corners, and at so many drawn `states`.

        >>> from nda.models import library
        >>> check_cuts(library.knapsacks(2, 2, items=3), "SB")
        []
    """
    check_problem(problem)
    for name, value, least in (
        ("iterations", iterations, 1),
        ("states", states, 0),
        ("seed", seed, 0),
    ):
        check_number(name, value, least, whole=True)
    [own, *others] = Pattern([family]).families
    if others or problem.is_cyclic or extensive_size(problem) > _MOST_ENTRIES:
        raise InputError(
            f"check_cuts needs one family, and a problem with an end and at most {_MOST_ENTRIES:,} "
            "entries in its extensive form"
        )
    spy, explorer, rng = _Spy(own), _AlsoDrawn(), np.random.default_rng(seed)
    settings: Any = {"cuts": spy, "forward": explorer, "strategy": Strategy.textbook(), "gap": 0.0}
    run = Nested(
        problem, Progress(Options(solver=solver, max_iterations=iterations, seed=seed, **settings))
    )
    explorer.graph, failure = run.graph, None
    try:
        drive(run, lambda: None)
    except NdaError as error:  # which a false cut can cause
        failure = error
    exact = _Exact(run.graph, solver, states, rng)
    faults = [fault for made in spy.made if (fault := exact.worst_fault(*made))]
    if failure is not None and not faults:
        raise failure
    if not spy.made and not spy.calls:
        raise InputError(
            "the run needed no cut, so nothing was checked; take a problem with two stages or more"
        )
    return sorted(faults, key=lambda fault: -fault.excess)


@dataclass
class _Spy:
    """The family, with a record of each cut. It declares no needs, so the engine makes none for it."""

    family: CutFamily
    made: list[tuple[Any, ...]] = field(default_factory=list)
    calls: int = 0

    def __post_init__(self) -> None:
        self.name, self.exact_at = self.family.name, getattr(self.family, "exact_at", None)

    def cut(self, node: Subproblem, state: Array) -> Any:
        found: Any = self.family.cut(node, state.copy())
        self.calls += 1
        is_several = isinstance(found, list) and not (found and np.isscalar(found[0]))
        for cut in found if is_several else [found]:
            if cut is not None and np.shape(cut[1]) == state.shape:
                self.made.append((node.name, tuple(node.outcome.tolist()), node.domain, state, cut))
        return found


class _AlsoDrawn:
    """A forward pass that adds one drawn state to those that the policy reaches at each node."""

    graph: Graph

    def trial_states(self, explorer: Explorer) -> dict[Name, Array]:
        graph, chosen = self.graph, {}
        for name, reached in explorer.visit_all().items():
            domain, units = graph.nodes[name].pool.domain, graph.scaling.states(name)
            drawn = _drawn(domain, reached[0] / units, 1, explorer.rng) * units
            chosen[name] = np.vstack([reached, drawn])
        return chosen


def _range(domain: Domain, near: Array) -> tuple[Array, Array]:
    reach, size = _FAR * (1 + abs(near)), len(near)
    return np.maximum(
        domain.lb[:size], np.where(np.isinf(domain.lb[:size]), near - reach, -np.inf)
    ), np.minimum(domain.ub[:size], np.where(np.isinf(domain.ub[:size]), near + reach, np.inf))


def _drawn(domain: Domain, near: Array, count: int, rng: np.random.Generator) -> Array:
    low, high = _range(domain, near)
    drawn = rng.uniform(low, high, (count, len(near)))
    return np.where(
        domain.integer[: len(near)], drawn.round().clip(np.ceil(low), np.floor(high)), drawn
    )


class _Exact:
    """Exact values by the extensive form, at states that all cuts of a node share where they can."""

    def __init__(
        self, graph: Graph, solver: str | Backend, count: int, rng: np.random.Generator
    ) -> None:
        self._graph, self._solver, self._count, self._rng = graph, solver, count, rng
        self._values, self._states = dict[Any, float](), dict[Any, Array]()

    def worst_fault(
        self, name: Name, outcome: tuple[int, ...], domain: Domain, trial: Array, cut: Any
    ) -> CutFault | None:
        graph, node = self._graph, self._graph.nodes[name]
        stage = self._graph.given.nodes[name].stage
        units = graph.scaling.columns(name)[stage.state_in]
        near, worst = trial[: len(units)], None
        for state in np.vstack([near, self._test_states(name, domain, near)]) * units:
            own = graph.incoming(node, state)
            claim = (
                cut[0]
                + cut[1] @ own
                + (cut.bend @ abs(own - trial) if isinstance(cut, KinkedCut) else 0)
            )
            excess = claim - self._value(name, outcome, state) * graph.factor
            if excess > _TOLERANCE * (1 + abs(claim)) and (
                worst is None or excess / abs(graph.factor) > worst.excess
            ):
                places = tuple(state.tolist()), tuple((near * units).tolist())
                worst = CutFault(
                    name, outcome, places[0], float(excess / abs(graph.factor)), places[1]
                )
        return worst

    def _test_states(self, name: Name, domain: Domain, near: Array) -> Array:
        if (key := (name, domain.lb.tobytes(), domain.ub.tobytes())) not in self._states:
            low, high = _range(domain, near)
            if 2 ** len(near) <= _MOST_CORNERS:
                sides = np.array(list(itertools.product((0, 1), repeat=len(near))))
            else:
                sides = self._rng.integers(0, 2, (_MOST_CORNERS, len(near)))
                sides[0], sides[1] = 0, 1
            drawn = _drawn(domain, near, self._count, self._rng)
            self._states[key] = np.unique(np.vstack([np.where(sides, high, low), drawn]), axis=0)
        return self._states[key]

    def _value(self, name: Name, outcome: tuple[int, ...], state: Array) -> float:
        """The value of a plan, which no valid cut exceeds; the worst there is, if there is no plan."""
        if (key := (name, outcome, state.tobytes())) not in self._values:
            problem = self._graph.given
            node = problem.nodes[name]
            values = node.outcomes.values(np.array([outcome], int))[0]
            nodes: dict[Name, Any] = {
                name: node.outcomes.realised(node.stage, values),
                **nodes_after(problem, name),
            }
            edges = [Edge(None, name), *(edge for own in nodes for edge in problem.children[own])]
            rest = Problem(nodes, edges, initial_state=state, maximize=problem.maximize)
            found = solve_aside(rest, self._solver, math.inf, 1e-9)
            self._values[key] = found.upper / found.factor
        return self._values[key]
