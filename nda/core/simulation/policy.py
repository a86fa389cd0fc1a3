"""The cuts as a policy, in the user's own variables, sign and units."""

import contextlib
import functools
import pickle
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nda._support import threads
from nda._support.labels import as_mapping
from nda.core.decisions import ByNode, Decisions, Simulation
from nda.core.nested import snapshot
from nda.core.nested.estimation import pinned_first
from nda.core.nested.evaluator import Batch, Evaluator, Request
from nda.core.nested.graph import Graph, GraphNode, Listed
from nda.core.nested.node.prices import duals_of
from nda.core.nested.node.spec import Answers, Ended
from nda.core.nested.paths import GivenPaths, Guide, Paths, RandomPaths, Stop, walk
from nda.core.nested.plan import Plan
from nda.core.nested.record import cause_of
from nda.core.nested.tree import as_decisions
from nda.core.nodes import Name, Node
from nda.core.options import Options
from nda.core.outcomes import Factor
from nda.core.passes import monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Status
from nda.core.risk import CVaR
from nda.core.run import Nested
from nda.core.scaling import Scaling
from nda.core.simulation import transfer
from nda.core.simulation.lookahead import Lookahead, OnOtherData
from nda.core.stage import by_member, state_names, state_vector
from nda.cuts.pool import FEASIBILITY
from nda.errors import InputError, NdaError, check_number, warn
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array, Backend, Limits

_PATIENCE = 5  # times as long as the whole run may one look ahead take
_BEYOND = (
    "These data lead to states that the policy's cells or bits do not cover, so it follows only "
    "its other cuts. Bounds on the states' columns would make training cover them."
)
NO_CUTS = (
    "the extensive form has a plan for its own outcomes, but no cuts and no policy; use nda.solve"
)


@dataclass(frozen=True, eq=False)
class Policy:
    """A problem and a run's `state`, which has the cuts. It holds nothing of a live run.

    `gap` is that of its MIPs, and `listed` has the outcomes of nodes that were trained on a sample.
    """

    problem: Problem
    state: dict[str, Any]
    fingerprint: str
    solver: str | Backend
    risk: Any
    precision: float | None
    gap: float
    listed: Listed

    @classmethod
    def of(cls, run: Nested) -> "Policy":
        """The policy of a run as it stands."""
        options, gap = run.options, run.controller.request().limits.gap
        state, is_exact = run.state(), options.risk is None and options.precision is None
        is_tree = not (run.is_statistical or run.problem.is_cyclic)
        if run.progress.status is Status.OPTIMAL and is_exact and is_tree:
            is_raced = not run.bounds.is_within(options.gap)
            if run.graph.is_integer or is_raced:
                state["lookahead_seconds"] = _PATIENCE * (1 + run.progress.seconds)
                gap = min(gap, options.gap / len(run.graph.levels))
        settings = options.solver, options.risk, options.precision, gap
        return cls(run.problem, state, run.fingerprints()[0], *settings, run.graph.listed)

    @classmethod
    def of_plan(
        cls, problem: Problem, options: Options, plan: Mapping[Name, Decisions]
    ) -> "Policy":
        """One that has no cuts, and can only follow a plan of the extensive form."""
        state = {"decisions": snapshot.decisions_state(problem, plan)}
        return cls(problem, state, "", options.solver, options.risk, None, options.gap / 10, {})

    @property
    def has_cuts(self) -> bool:
        """Whether it comes from a decomposition."""
        return "pools" in self.state

    def check(self) -> None:
        """Raise an error if the state does not fit the problem."""
        snapshot.decisions_from(self.problem, self.state["decisions"])
        check_number("gap", self.gap, 0)
        if self.has_cuts and len(self.graph.nodes) != len(self.state["parts"]):
            raise ValueError("its cuts do not fit the problem")

    def plain(self) -> dict[str, Any]:
        """The fields, without the graph that is made from them."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        # Any solver can follow the policy, and it needs to know only that there was a risk measure.
        for name, stand_in in (("solver", "highs"), ("risk", CVaR(1.0))):
            try:
                pickle.dumps(found[name])
            except (pickle.PicklingError, AttributeError, TypeError):
                found[name] = stand_in
        return found

    @functools.cached_property
    def graph(self) -> Graph:
        """The nodes with their cuts."""
        options = Options(solver=self.solver, risk=self.risk, precision=self.precision)
        scaling = Scaling(self.problem)
        try:
            if not self.has_cuts:
                return Graph(scaling, options, scaling.costs(warn=False)[0])
            return snapshot.graph_from(self.state, scaling, options, self.listed)
        finally:
            threads.give_back()

    @functools.cached_property
    def _wider(self) -> "Policy | None":
        """A weaker policy for states beyond those that this one covers; None if it covers all."""
        state = transfer.without_ranges(self.state, self.graph) if self.has_cuts else None
        return state and replace(self, state=state, precision=None)  # type: ignore[return-value]

    @functools.cached_property
    def _lookahead(self) -> Lookahead | None:
        """What decides before the cuts do, if they are not known to be as good as the result."""
        if (seconds := self.state.get("lookahead_seconds")) is None:
            return None
        plan = snapshot.decisions_from(self.problem, self.state["decisions"])
        return Lookahead(self.problem, plan, self.solver, self.gap, seconds)

    def _answers(
        self, evaluator: Evaluator, node: GraphNode, data: Node, states: Array, outcomes: Array
    ) -> Answers:
        """A decision for each state and outcome, by looking ahead or else by the cuts."""
        given = self.graph, node, data, states, outcomes
        if self._lookahead and (ahead := self._lookahead.answers(*given)) is not None:
            return ahead
        batch = Batch(node, states, np.arange(len(states)), outcomes, self._request().mode(node))
        return evaluator.solve([batch], "simulation")[0]

    def cuts(self, name: Name) -> tuple[Array, Array]:
        """See `Result.cuts`."""
        return self.graph.user_cuts(self.graph.named(name))

    def kinked_cuts(self, name: Name) -> tuple[Array, Array, Array, Array]:
        """See `Result.kinked_cuts`."""
        graph, node = self.graph, self.graph.named(name)
        own = node.pool.kinks.in_units(units := graph.units(node), len(units))
        return own.nu / graph.factor, own.pi / graph.factor, own.bend / graph.factor, own.at

    def future_cost(self, name: Name, state: Any) -> float:
        """See `Result.future_cost`."""
        graph, node = self.graph, self.graph.named(name)
        state = state_vector("state", state, self.problem.nodes[node.name].stage, "state_out")
        value = node.pool.value(graph.from_user(node, state))
        if self._lookahead and (ahead := self._lookahead.future_cost(node.name, state)) is not None:
            value = max(value, ahead * graph.factor)
        return value / graph.factor

    def simulate(
        self,
        count: int,
        scenarios: Sequence[Any] | None,
        seed: int,
        workers: int,
        problem: Problem | None,
        duals: bool,
        horizon: int | None,
    ) -> Simulation:
        """See `Result.simulate`."""
        if not isinstance(scenarios, Sized | None) or isinstance(scenarios, Mapping):
            raise InputError("scenarios must be a list of paths")
        check_number("paths", count if scenarios is None else len(scenarios), 1, whole=True)
        check_number("seed", seed, 0, whole=True)
        check_number("workers", workers, 1, whole=True)
        graph = self.graph if problem is None else transfer.on_problem(self.graph, problem)
        if horizon is not None:
            check_number("horizon", horizon, 1, whole=True)
            if scenarios is not None or not graph.problem.is_cyclic:
                raise InputError("horizon applies to sampled paths around a cycle only")
        paths: Paths = RandomPaths(
            count, monte_carlo, np.random.default_rng([seed, 2]), horizon=horizon
        )
        if scenarios is not None:
            paths = GivenPaths(graph, scenarios)
        request = self._request()
        plan: Guide | None = OnOtherData(self._lookahead, graph) if self._lookahead else None
        found = snapshot.decisions_from(self.problem, self.state["decisions"])
        is_own = problem is None or problem.fingerprint() == self.problem.fingerprint()
        if is_own and found and not self.problem.is_cyclic:
            plan = Plan(graph, found, paths.count)
        elif not self.has_cuts and not (found and len(self.problem.levels) <= 2):
            raise NdaError(NO_CUTS)
        elif problem is None or _beginning(problem) == _beginning(self.problem):
            request = replace(request, boxes=pinned_first(graph, found))
        elif not self.has_cuts:
            raise NdaError(NO_CUTS)
        with contextlib.closing(Dispatcher(workers)) as dispatcher:
            totals, stops = walk(
                graph, evaluator := Evaluator(dispatcher), paths, request, plan=plan
            )
            decisions = {
                node.name: _decisions(graph, evaluator, node, stop, paths.count, duals)
                for node, stop in stops.items()
            }
        if not is_own and (lost := np.isinf(totals).sum()) and self._wider is not None:
            wider = self._wider.simulate(count, scenarios, seed, workers, problem, duals, horizon)
            if np.isinf(wider.values).sum() < lost:
                warn(_BEYOND)
                return wider
        if isinstance(paths, GivenPaths):
            paths.check_followed(stops, totals)
        return Simulation(totals / graph.factor, ByNode(decisions, graph.problem.levels))

    def decide(self, name: Name, state: Any, data: dict[str, Any], duals: bool) -> Decisions:
        """See `Result.decide`."""
        graph, name = self.graph, self.graph.named(name).name
        stage = self.problem.nodes[name].stage
        state = state_vector("state", state, stage, "state_in")
        given = {key: as_mapping(value) for key, value in data.items() if value is not None}
        for key in given.keys() & {"b", "c", "lb", "ub"}:
            if isinstance(given[key], Mapping):
                given[key] = by_member(
                    key, given[key], stage.row_names if key == "b" else stage.column_names
                )
        named = replace(stage, name=stage.name or str(name))  # for messages
        arrived = Node(named, [Factor([1.0], **given)])
        node = transfer.on_node(graph, name, arrived)
        states, first = graph.incoming(node, state)[None], np.zeros(1, np.int32)
        with contextlib.closing(Dispatcher()) as dispatcher:
            evaluator = Evaluator(dispatcher)
            answers = self._answers(evaluator, node, arrived, states, first[None])
            if not answers.decided[0] and self._wider is not None:
                found = self._wider.decide(name, state, data, duals)
                warn(_BEYOND)
                return found
            if not answers.decided[0]:
                cause = cause_of(node, answers.infeasibilities[0])
                raise InputError(f"at this state and with these data, no decision meets {cause}")
            if answers.ended[0] != Ended.SOLVED:
                raise InputError(f"with these data, the cost of stage {name!r} falls without limit")
            stop = Stop(first, first, np.ones(1), states, first[None], answers)
            found = _decisions(graph, evaluator, node, stop, 1, duals)
        return replace(found, outcome=np.zeros((1, 0), np.int32), path=None, stage=None)

    def decide_each(
        self, name: Name, data: Node, states: Array, duals: bool, dispatcher: Dispatcher
    ) -> tuple[Decisions, Array]:
        """A decision for each of some states, with the outcome of the same number in `data`.

        Where a node's feasibility cuts leave none, they are broken as little as can be. Those are marked.
        """
        graph, evaluator, each = self.graph, Evaluator(dispatcher), np.arange(len(states))
        node, outcomes = transfer.on_node(graph, name, data), each[:, None][:, : len(data.factors)]
        given, states, request = states, graph.incoming(node, states), self._request()
        answers = self._answers(evaluator, node, data, states, outcomes)
        if not answers.decided.all() and self._wider is not None:
            found, is_forced = self._wider.decide_each(name, data, given, duals, dispatcher)
            return found, is_forced | (~answers.decided & np.isfinite(found.cost))
        is_forced = ~answers.decided & (node.pool.target == FEASIBILITY).any()
        if is_forced.any():
            node, price = transfer.with_soft_cuts(node)
            [answers] = evaluator.solve(
                [Batch(node, states, each, outcomes, request.mode(node))], "simulation"
            )
            answers.cost -= price * answers.x[:, -1]
        stop = Stop(each, each, np.ones(len(each)), states, outcomes, answers)
        found = _decisions(graph, evaluator, node, stop, len(each), duals)
        return replace(found, outcome=outcomes[:, :0]), is_forced & answers.decided

    def _request(self) -> Request:
        return Request("simulation", Limits(self.gap), keep=True, exhaustive=True)


def _beginning(problem: Problem) -> str:
    """A digest of the first nodes and the state that they start from."""
    edges = problem.children[None]
    first = {edge.child: problem.nodes[edge.child] for edge in edges}
    return Problem(
        first, edges, initial_state=problem.initial_state, maximize=problem.maximize
    ).fingerprint()


def _decisions(
    graph: Graph, evaluator: Evaluator, node: GraphNode, stop: Stop, count: int, duals: bool
) -> Decisions:
    """What `count` paths decided at a node, in the order of the paths."""
    order = np.argsort(stop.paths, kind="stable")
    answers, states, outcomes = stop.answers[order], stop.states[order], stop.outcomes[order]
    found = as_decisions(graph, node, answers, states, outcomes, np.full(len(order), 1 / count))
    found = replace(found, path=stop.paths[order], stage=stop.stages[order])
    if not duals:
        return found
    stage, solved = graph.given.nodes[node.name].stage, answers.decided.nonzero()[0]
    rows = len(stage.b)
    table = np.full((len(order), rows + states.shape[1]), np.nan)
    if len(solved):
        met = np.hstack([states, outcomes])[solved]
        _, first, spread = np.unique(met, axis=0, return_index=True, return_inverse=True)
        distinct = (array[solved[first]] for array in (states, outcomes, answers.x))
        lps = Request("simulation", Limits(), "all")
        prices = evaluator.map(duals_of, node, lps, (rows,), tuple(distinct))
        table[solved] = prices[spread.ravel()] / graph.factor
    units = graph.scaling.columns(node.name)[stage.state_in]
    prices = table[:, :rows] * graph.scaling.rows(node.name) + 0.0
    found = replace(
        found, duals=prices, marginal_values=table[:, rows:][:, : len(units)] / units + 0.0
    )
    return replace(
        found, row_names=stage.row_names, state_names=state_names(stage, "state_in") or None
    )
