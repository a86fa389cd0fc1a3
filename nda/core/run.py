"""One nested run, put together from the loop, a controller and hooks: its beginning and its end."""

import functools
import math
from typing import Any

from nda._support.archive import saved_number
from nda.core.auto.controller import Auto
from nda.core.auto.phases import phases_of
from nda.core.inner.prover import Prover
from nda.core.method import Method, drive
from nda.core.nested import estimation, loop, snapshot
from nda.core.nested.bounds import Surrogate, check_against_estimate
from nda.core.nested.consensus import Consensus
from nda.core.nested.control import Hook
from nda.core.nested.fixed import Fixed
from nda.core.nested.standing import Standing
from nda.core.nested.training import Training
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import NO_OPTIMUM, Counters, Progress, Status
from nda.core.simulation.variants import without_costs
from nda.core.speedups.binary_first import BinaryFirst
from nda.core.speedups.first_guess import GuessedRegion
from nda.core.speedups.foresight import Foresight
from nda.core.speedups.heuristic import Heuristic
from nda.core.speedups.level_set import LevelSet
from nda.core.speedups.replicas import Replication
from nda.core.speedups.revisit import Revisit
from nda.core.speedups.trust_region import Stabilizer
from nda.core.speedups.turns import Turns
from nda.errors import Unreliable
from nda.solvers.protocol import Array

_SIMULATION_SHARE = 0.15  # of a time limit, kept for the closing simulation
_SHARE_UNDER_RISK = 0.04  # where that says less
_FEASIBILITY_ITERATIONS = 100
_OLD_PHASES = {"coarse LP": "relaxed LP", "coarse": "relaxed", "spelled": "binary"}


class Nested(Training, Method):
    """Nested decomposition of one problem."""

    name = "nested"
    heeds = frozenset(Options.__annotations__)

    def __init__(
        self,
        problem: Problem,
        progress: Progress,
        surrogate: Surrogate | None = None,
        warn: bool = True,
    ) -> None:
        super().__init__(problem, progress, surrogate, warn)
        options, self.standing = self.options, Standing()
        if self.is_statistical and not options.prove:
            progress.keep_back(_SIMULATION_SHARE if options.risk is None else _SHARE_UNDER_RISK)
        self.controller = (Auto if options.strategy.tuning else Fixed)(self, phases_of(self))
        self.hooks = self._hooks()
        self._take_start()

    def _hooks(self) -> list[Hook]:
        options, strategy = self.options, self.options.strategy
        hooks: list[Hook] = []
        is_auto = options.schedule() is None
        if strategy.level_set and LevelSet.suits(self):
            hooks.append(LevelSet(self))
        elif is_auto if strategy.stabilize is None else strategy.stabilize:
            hooks.append(
                GuessedRegion(self, _best_state) if strategy.first_guess else Stabilizer(self)
            )
        hooks.append(Consensus(self))
        if strategy.turns and Turns.suits(self):
            hooks.append(Turns(self))
        if options.prove and self.is_statistical:
            hooks.append(prover := Prover(self))
            self.controller.last_resort = prover.goes_on
        optional = {
            BinaryFirst: self.graph.is_binary_first and self.surrogate is None,
            Foresight: strategy.first_guess,
            Replication: strategy.replicas,
            Heuristic: strategy.heuristic,
        }
        return hooks + [hook(self) for hook, is_on in optional.items() if is_on]

    def _take_start(self) -> None:
        """Take in an earlier result or the given cuts, and the given bound."""
        options, start = self.options, self.options.start
        if isinstance(start, snapshot.Saved) and start.fingerprint in self.fingerprints():
            self.progress.restore(start.state)
            return self.restore(start.state)
        if isinstance(start, snapshot.Saved):
            self.hooks.append(Revisit(self, snapshot.take_earlier_cuts(self.graph, start, options)))
        elif start is not None:
            self.graph = snapshot.with_given_cuts(self.graph, start)
        snapshot.add_future_bound(self.graph, options.future_bound)

    def step(self) -> bool:
        if not self.progress.history:
            needs_bound = not self.bounds.proven and estimation.mean_is_a_bound(self.problem)
            if needs_bound and (mean := estimation.solve_mean(self.problem, self.progress)):
                self.progress.prove(mean[0] * self.graph.factor, "mean")
            for hook in self.hooks:
                hook.prepare()
        goes_on, ray = loop.iterate(self, self.controller, self.hooks), self.controller.last.ray
        if ray and self.graph.is_sampled and self.options.risk is None and not self.progress.status:
            self._settle(ray)
            return False
        return goes_on

    def _settle(self, ray: str) -> None:
        """A sampled path has met a cost without limit. So the problem is unbounded if it is feasible."""
        progress = Progress(
            Options(**self.progress.child(), max_iterations=_FEASIBILITY_ITERATIONS, prove=True)
        )
        self.progress.note(f"{ray}, so the problem is unbounded unless it is infeasible")
        if self.graph.has_integer_recourse or self.graph.is_sample_average:
            return
        drive(Nested(without_costs(self.problem), progress, warn=False), lambda: None)
        if progress.status is Status.INFEASIBLE:
            self.progress.prove_infeasible(progress.summary()["message"])
        elif progress.upper < math.inf:
            self.progress.prove_unbounded(ray)

    @property
    def is_statistical(self) -> bool:
        """Whether the policy's value can only be estimated."""
        return self.graph.is_sampled or self.graph.is_sample_average

    def fingerprints(self) -> list[str]:
        return self._fingerprints

    @functools.cached_property
    def _fingerprints(self) -> list[str]:
        return snapshot.fingerprints(self.problem, self.graph, self.options)

    def _parts(self) -> list[Fixed | Hook]:
        return [self.controller, *self.hooks]

    def state(self) -> dict[str, Any]:
        state = snapshot.graph_state(self.graph) | {
            "progress": self.progress.snapshot(),
            "bound": self.bounds.bound,
            "value": self.bounds.value,
            "decisions": snapshot.decisions_state(self.problem, self.bounds.decisions),
            "work": self.evaluator.work,
            "radius": self.radius,
            "rng": self.rng.bit_generator.state,
            "risk": self.graph.risk_probe,
        }
        for part in self._parts():
            state |= part.snapshot()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        snapshot.check_risk(state, self.graph)
        state = {"work": 0.0} | state | {"phase": _OLD_PHASES.get(state["phase"], state["phase"])}
        self.graph = snapshot.graph_from(state, self.scaling, self.options)
        snapshot.add_future_bound(self.graph, self.options.future_bound)
        self.progress.factor, self.rng.bit_generator.state = self.graph.factor, state["rng"]
        self.bounds.bound, value, self.radius, self.evaluator.work = (
            saved_number(state, name) for name in ("bound", "value", "radius", "work")
        )
        self.progress.plan = snapshot.decisions_from(self.problem, state["decisions"])
        self.bounds.offer(value, self.progress.plan)
        for part in self._parts():
            part.restore(state)

    def finish(self) -> None:
        """Estimate what the run could not prove."""
        options, progress, standing = self.options, self.progress, self.standing
        try:
            for hook in self.hooks:
                hook.finish()
            lacks_cost = progress.upper == math.inf or (
                options.prove and progress.gap > options.gap
            )
            is_open = lacks_cost and progress.status not in NO_OPTIMUM
            if self.is_statistical and is_open and not progress.halt.is_set():
                request = self.controller.policy_request(progress.deadline)
                standing.simulate(self, request, self.controller.test.latest())
        except Unreliable as error:
            progress.note(f"the policy could not be simulated, since {error}")
        if options.future_bound is not None and standing.estimate and self.bounds.proven:
            bound = self.bounds.bound
            check_against_estimate(self.graph, standing.estimate, options.future_bound, bound)

    def close(self) -> None:
        for hook in self.hooks:
            hook.close()
        self.evaluator.dispatcher.close()


def _best_state(problem: Problem, options: Options, counters: Counters) -> Array | None:
    """The first stage's outgoing state in a smaller problem's solution, in the user's units."""
    progress = Progress(options)
    progress.counters = counters
    small = Nested(problem, progress, warn=False)
    for node in small.graph.levels[1]:
        node.keeps_x = False  # which lets outcomes be solved in bulk
    drive(small, lambda: None)
    centre = small.hooks[0].snapshot()["region"]["centre"]
    return None if centre is None else small.graph.to_user(small.graph.levels[0][0], centre)
