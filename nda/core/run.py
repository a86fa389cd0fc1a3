"""One nested run, put together from the loop, a controller and hooks: its beginning and its end."""

import contextlib
import functools
import math
from typing import Any

from nda._support import interrupts
from nda._support.archive import saved_number
from nda.core.auto.controller import Auto
from nda.core.auto.race import Race
from nda.core.inner.prover import Prover
from nda.core.nested import estimation, loop, snapshot
from nda.core.nested.bounds import Surrogate, check_against_estimate
from nda.core.nested.consensus import Consensus
from nda.core.nested.control import Hook
from nda.core.nested.fixed import Fixed
from nda.core.nested.standing import Standing
from nda.core.nested.training import Training
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Status
from nda.core.speedups.first_guess import GuessedRegion
from nda.core.speedups.foresight import Foresight
from nda.core.speedups.heuristic import Heuristic
from nda.core.speedups.level_set import LevelSet
from nda.core.speedups.replicas import Replication
from nda.core.speedups.trust_region import Stabilizer
from nda.errors import InputError, TimeUp, Unreliable
from nda.solvers.protocol import Array

_SIMULATION_SHARE = 0.15  # of a time limit, kept for the closing simulation
_SHARE_UNDER_RISK = 0.04  # where that says less
_OLD_PHASES = {"coarse LP": "relaxed LP", "coarse": "relaxed", "spelled": "binary"}


class Nested(Training):
    """A `Method`: nested decomposition of one problem."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        surrogate: Surrogate | None = None,
        warn: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an nda.Problem, not {type(problem).__name__}")
        super().__init__(problem, options, surrogate, warn)
        self._deadline = self.progress.deadline
        self.standing = Standing()
        if self.is_statistical and not options.prove:
            share = _SIMULATION_SHARE if options.risk is None else _SHARE_UNDER_RISK
            self.progress.deadline -= share * (options.time_limit or 0)
        self.controller = Auto(self) if options.strategy.tuning else Fixed(self)
        self.hooks = self._hooks()
        self._begin()

    def _hooks(self) -> list[Hook]:
        options, strategy = self.options, self.options.strategy
        hooks: list[Hook] = []
        is_auto = options.schedule() is None
        if strategy.level_set and LevelSet.suits(self):
            hooks.append(LevelSet(self))
        elif is_auto if strategy.stabilize is None else strategy.stabilize:
            guessing = strategy.first_guess
            hooks.append(GuessedRegion(self, self._best_state) if guessing else Stabilizer(self))
        hooks.append(Consensus(self))
        if strategy.extensive and Race.suits(self):
            hooks.append(race := Race(self))
            self.controller.last_resort = race.take_over
        if options.prove and self.is_statistical:
            hooks.append(prover := Prover(self))
            self.controller.last_resort = prover.goes_on
        switches = strategy.first_guess, strategy.replicas, strategy.heuristic
        return hooks + [
            h(self) for on, h in zip(switches, (Foresight, Replication, Heuristic)) if on
        ]

    def iterate(self) -> None:
        """As a `Method`."""
        if not self.progress.history:
            if not self.bounds.proven and estimation.mean_is_a_bound(self.problem):
                mean = estimation.solve_mean(self.problem, self.options)
                self.progress.lower = -math.inf if mean is None else mean[0] * self.graph.factor
            for hook in self.hooks:
                hook.prepare()
        loop.iterate(self, self.controller, self.hooks)

    def _best_state(self, problem: Problem, options: Options) -> Array | None:
        """The first stage's outgoing state in a smaller problem's solution, in the user's units."""
        with contextlib.closing(Nested(problem, options, warn=False)) as small:
            small.evaluator.counters = self.evaluator.counters
            for node in small.graph.levels[1]:
                node.keeps_x = False  # which lets outcomes share a basis
            while small.progress.status is None:
                small.progress.step(small)
        if small.progress.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        centre = small.hooks[0].snapshot()["region"]["centre"]
        return None if centre is None else small.graph.to_user(small.graph.levels[0][0], centre)

    @property
    def is_statistical(self) -> bool:
        """Whether the policy's value can only be estimated."""
        return self.graph.is_sampled or self.graph.is_sample_average

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of everything that saved cuts and bounds depend on."""
        return snapshot.fingerprint(self.problem, self.graph, self.options)

    def _begin(self) -> None:
        """Take in the checkpoint or earlier result, the given cuts, and the given bound."""
        options = self.options
        with options.checkpoint.reading() if options.checkpoint else contextlib.nullcontext():
            saved = snapshot.earlier_state(self.problem, self.graph, options)
            if saved is not None:
                self._restore(saved)
        if saved is None and isinstance(options.start, snapshot.Saved):
            self.graph = snapshot.with_earlier_cuts(self.graph, options.start, options)
        elif saved is None and options.start is not None:
            self.graph = snapshot.with_given_cuts(self.graph, options.start)
        if options.future_bound is not None:
            snapshot.add_future_bound(self.graph, options.future_bound)

    def state(self) -> dict[str, Any]:
        """The state of the run, as arrays and plain values."""
        # A run that had nothing left to try starts its phases anew, since the options may differ.
        spent = self.progress.status in (Status.STALLED, Status.SAMPLED)
        state = snapshot.graph_state(self.graph) | {
            "progress": self.progress.snapshot(),
            "bound": self.bounds.bound,
            "value": self.bounds.value,
            "decisions": snapshot.decisions_state(self.problem, self.bounds.decisions),
            "phase": None if spent else self.controller.phase.name,
            "phase_start": self.controller.start,
            "radius": self.radius,
            "rng": self.rng.bit_generator.state,
            "risk": self.graph.risk_probe,
        }
        return state | {key: own for hook in self.hooks for key, own in hook.snapshot().items()}

    def _restore(self, saved: dict[str, Any]) -> None:
        bounds, phase = self.bounds, _OLD_PHASES.get(saved["phase"], saved["phase"])
        self.progress.restore(saved["progress"])
        self.graph = snapshot.graph_from(saved, self.scaling, self.options)
        self.progress.factor, self.rng.bit_generator.state = self.graph.factor, saved["rng"]
        bounds.bound, bounds.value, self.radius = (
            saved_number(saved, name) for name in ("bound", "value", "radius")
        )
        bounds.decisions = snapshot.decisions_from(self.problem, saved["decisions"])
        self.controller.resume(phase, int(saved_number(saved, "phase_start")))
        for hook in self.hooks:
            hook.restore(saved | {"phase": phase})
        if self.progress.upper == -math.inf:
            self.progress.end(Status.UNBOUNDED, "the run that this one continues has shown it")
        self.progress.check_gap()

    def finish(self) -> None:
        """Close a run that has ended: estimate what it could not prove, and save."""
        options, standing = self.options, self.standing
        hopeless = self.progress.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED)
        try:
            for hook in self.hooks:
                with interrupts.held():
                    hook.finish()
            if self.is_statistical and not (self.progress.upper < math.inf or hopeless):
                request = self.controller.policy_request(self._deadline)
                standing.simulate(self, request, self.controller.test.latest())
        except TimeUp:
            pass
        except Unreliable as error:
            self.progress.message = f"the policy could not be simulated, since {error}"
        except KeyboardInterrupt:
            self.progress.status = Status.INTERRUPTED
        if options.future_bound is not None and standing.estimate and self.bounds.proven:
            bound = self.bounds.bound
            check_against_estimate(self.graph, standing.estimate, options.future_bound, bound)
        self.save()

    def save(self) -> None:
        """Write the checkpoint."""
        if self.options.checkpoint is not None:
            self.options.checkpoint.save(self.fingerprint, self.state())

    def close(self) -> None:
        """Free the workers."""
        for hook in self.hooks:
            hook.close()
        self.evaluator.dispatcher.close()
