"""The cuts as a policy, in the user's own variables, sign and units."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nda.core.decisions import Decisions, Simulation
from nda.core.nested import snapshot
from nda.core.nested.estimation import pinned_first
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.graph import Graph, Listed
from nda.core.nested.loop import Nested
from nda.core.nested.paths import GivenPaths, Paths, RandomPaths, walk
from nda.core.nested.tree import as_decisions
from nda.core.nodes import Name
from nda.core.options import Options
from nda.core.passes import monte_carlo
from nda.core.problem import Problem
from nda.core.risk import RiskMeasure
from nda.core.scaling import Scaling
from nda.core.stage import vector
from nda.errors import check_number
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array, Backend, Limits


@dataclass(frozen=True, eq=False)
class Policy:
    """A problem and a run's `state`, which has the cuts. It holds nothing of a live run.

    `gap` is that of its MIPs, and `listed` has the outcomes of nodes that were trained on a sample.
    """

    problem: Problem
    state: dict[str, Any]
    fingerprint: str
    solver: str | Backend
    risk: RiskMeasure | None
    precision: float | None
    gap: float
    listed: Listed

    @classmethod
    def of(cls, run: Nested) -> "Policy":
        """The policy of a run as it stands."""
        settings = run.options.solver, run.options.risk, run.options.precision, run.policy_gap
        return cls(run.problem, run.state(), run.fingerprint, *settings, run.graph.listed)

    def plain(self) -> dict[str, Any]:
        """The fields, without the graph that is made from them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def _graph(self) -> Graph:
        options = Options(solver=self.solver, risk=self.risk, precision=self.precision)
        return snapshot.graph_from(self.state, Scaling(self.problem), options, self.listed)

    def cuts(self, name: Name) -> tuple[Array, Array]:
        """See `Result.cuts`."""
        return self._graph.user_cuts(self._graph.named(name))

    def future_cost(self, name: Name, state: Any) -> float:
        """See `Result.future_cost`."""
        graph, node = self._graph, self._graph.named(name)
        state = vector("state", state, len(self.problem.nodes[name].stage.state_out))
        return node.pool.value(graph.from_user(node, state)) / graph.factor

    def simulate(
        self, count: int, scenarios: Sequence[Any] | None, seed: int, workers: int
    ) -> Simulation:
        """See `Result.simulate`."""
        check_number("paths", count if scenarios is None else len(scenarios), 1, whole=True)
        check_number("seed", seed, 0, whole=True)
        check_number("workers", workers, 1, whole=True)
        graph = self._graph
        paths: Paths = RandomPaths(count, monte_carlo, np.random.default_rng([seed, 2]))
        if scenarios is not None:
            paths = GivenPaths(graph, scenarios)
        plan: Mapping[Name, Decisions] = snapshot.decisions_from(
            self.problem, self.state["decisions"]
        )
        boxes = pinned_first(graph, plan)
        request = Request("simulation", Limits(self.gap), boxes=boxes, keep=True, exhaustive=True)
        with contextlib.closing(Dispatcher(workers)) as dispatcher:
            totals, stops = walk(graph, Evaluator(dispatcher), paths, request)
        decisions = {}
        for node, stop in stops.items():
            order = np.argsort(stop.paths, kind="stable")
            shares = np.full(len(order), 1 / paths.count)
            rows = stop.answers[order], stop.states[order], stop.outcomes[order], shares
            decisions[node.name] = replace(as_decisions(graph, node, *rows), path=stop.paths[order])
        return Simulation(totals / graph.factor, decisions)
