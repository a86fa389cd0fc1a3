"""Nested decomposition: the main loop. `Nested.iterate` is the algorithm; the rest serves it."""

import contextlib
import functools
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from nda.core.decisions import Estimate
from nda.core.nested import estimation, pacing, snapshot, stopping
from nda.core.nested.backward import Cutting, backward
from nda.core.nested.bounds import Bounds, Surrogate, check_against_estimate, check_future_bound
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.findings import Findings
from nda.core.nested.forward import Trials, forward
from nda.core.nested.graph import Graph
from nda.core.nested.node.spec import LAST_RADIUS
from nda.core.nested.phases import Course, may_solve_whole, plan_phases
from nda.core.nested.small import finish_on_extensive_form
from nda.core.nested.speedups import first_guess, replicas
from nda.core.nested.speedups.foresight import ForesightPass
from nda.core.nested.speedups.trust_region import TrustRegion
from nda.core.nested.tree import Tree, decisions_of, first_decisions, first_stage, visit_all
from nda.core.options import Options, leaves_paths_open
from nda.core.passes import ForwardPass, FullPass, SampledPass
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.scaling import Scaling
from nda.core.stage import vector
from nda.cuts.protocol import CutFamily, Round
from nda.errors import InputError, TimeUp, Unreliable
from nda.executors.dispatch import Dispatcher
from nda.solvers.protocol import Array, Limits

_HURRIED_GAP = 0.05  # for the solves of a first plan, when time is running out
_SIMULATION_SHARE = 0.15  # of a time limit, kept for the closing simulation


class Nested:
    """One run. `graph` owns the cuts, `bounds` the bounds, `course` the phases, `progress` the rest."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        surrogate: Surrogate | None = None,
        *,
        warn: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an nda.Problem, not {type(problem).__name__}")
        self.problem, self.options, self._surrogate = problem, options, surrogate
        self.progress = progress = Progress(options)
        self._scaling = Scaling(problem)
        progress.factor, progress.unit = self._scaling.costs(warn=warn)
        self.graph = graph = Graph(self._scaling, options, progress.factor)
        self.course = Course(plan_phases(graph, options, has_surrogate=surrogate is not None))
        self.bounds = Bounds(progress, proven=not graph.is_sample_average)
        self._deadline = progress.deadline
        if self.is_statistical:
            progress.deadline -= _SIMULATION_SHARE * (options.time_limit or 0)
        dispatcher = Dispatcher(options.workers, options.executor, self._deadline)
        self.evaluator = Evaluator(dispatcher, caching=options.strategy.cache)
        self.rng, self.region = np.random.default_rng(options.seed), TrustRegion()
        self.findings = Findings()  # of the last iteration
        self.estimate: Estimate | None = None
        self._replicas: replicas.Replicas | None = None
        self._begin()

    def iterate(self) -> None:
        """One iteration, as in Algorithm 1 of Vergara, Gil and Hinojosa."""
        if (chosen := self._next_round()) is None:
            return
        request, tree = self._request(chosen.relax), None
        replicated = self.course.phase.sampled and replicas.suit(self.graph, self.options, chosen)
        if not (replicated and self._pass_on_replicas(request, chosen.family)):
            # Until replicas start, messages by stage would be slow, and scatter the dual pools.
            with self.evaluator.dispatcher.keeping_brief_jobs(replicated):
                trials, tree = self._forward(request, chosen.family)  # forward pass
                self._cost_plan(tree, request)  # upper bound
                if self._goes_on():  # stop?
                    cutting = self._cutting(chosen.family, tree)
                    backward(self.graph, self.evaluator, request, self.findings, trials, cutting)
        if self._goes_on():
            self._raise_bound(request)  # lower bound
        self._seek_plans(request)
        self._record(chosen, tree)

    def _goes_on(self) -> bool:
        return self.progress.status is None and not self.bounds.is_within(self.options.gap)

    def _forward(self, request: Request, family: CutFamily) -> tuple[Trials, Tree | None]:
        graph, chooser, first = self.graph, self._chooser(request, family), self.graph.levels[0][0]
        if not self.course.bounds:
            self._raise_bound(request)
        stabilized = self._can_stabilize(request.relax)
        if stabilized and (box := self.region.box()) is not None:
            request = replace(request, boxes={first.name: box})
        trials, tree = forward(chooser, graph, self.evaluator, request, self.findings, self.rng)
        if stabilized and tree is not None:
            [answers] = (visit.answers for visit in tree.visits[first].values())
            promised = float(answers.value[0]) if answers.decided[0] else math.inf
            self.region.learn(answers.state[0], promised, tree.value, self.bounds.bound)
        return trials, tree

    def _cost_plan(self, tree: Tree | None, request: Request) -> None:
        """Take a full pass for an upper bound, unless it has relaxed anything."""
        graph, bounds = self.graph, self.bounds
        if tree is None or any(n.is_integer and request.mode(n).relax for n in tree.visits):
            return
        if graph.given is self.problem:
            if self.options.future_bound is not None:
                check_future_bound(graph, tree, self.options.future_bound)
            if tree.value < bounds.value:
                bounds.offer(
                    tree.value, decisions_of(graph, tree) if tree.value > -math.inf else {}
                )
        elif self._surrogate and math.isfinite(tree.value):
            plan, thorough = (
                decisions_of(graph, tree),
                bounds.is_within(stopping.PREPARED, tree.value),
            )
            found = self._surrogate.cost(
                self.evaluator, plan, bounds.bound / graph.factor, request.limits, thorough=thorough
            )
            if found is not None:
                bounds.offer(found[0] * graph.factor, found[1])

    def _raise_bound(self, request: Request) -> None:
        graph, solved = self.graph, first_stage(self.graph, self.evaluator, request)
        for node, answers in zip(graph.start.children, solved):
            self.findings.learn(node, answers)
        bound = graph.start.expect(
            np.concatenate([answers.bound for answers in solved]), graph.risk
        )
        self.bounds.raise_to(bound, self._explained(self.findings.infeasible))
        self.course.bounds.append(self.bounds.bound)

    def _explained(self, infeasible: str) -> str:
        if infeasible and self.options.precision is not None and self.graph.binary is not None:
            return (
                f"{infeasible} with states restricted to multiples of {self.options.precision:g}; "
                "that grid may be the cause, so try a finer precision, or none"
            )
        return infeasible

    def _record(self, chosen: Round, tree: Tree | None) -> None:
        bounds, factor = self.bounds, self.graph.factor
        stalled = self._has_stalled(tree, chosen.relax)
        if not bounds.proven and bounds.is_within(self.options.gap):
            self.progress.end(Status.SAMPLED)
        sample_bound = None if bounds.proven else bounds.bound / factor
        details = {"relax": chosen.relax, "stalled": stalled, "sample_bound": sample_bound}
        self.progress.record(chosen.family.name, self.findings.cuts, **details)

    # What to do next.

    def _next_round(self) -> Round | None:
        """Ask the phase's schedule, and move on to the next phase when it is done."""
        if not self.progress.history:
            self._prepare()
        while (
            chosen := self.course.next_round(
                self.progress.history, self.evaluator.work - self.course.unrated, self.bounds
            )
        ) is None:
            if not self._leave_phase():
                return None
        self._use(coarse=self.course.phase.coarse, binary=self.course.phase.binary)
        self.findings, self.estimate = Findings(), None
        return chosen

    def _request(self, relax: str = "none") -> Request:
        has_plan = self.bounds.value < math.inf
        return pacing.request(self.graph, self.course, self.progress, has_plan, relax)

    def _chooser(self, request: Request, family: CutFamily) -> ForwardPass:
        options, graph = self.options, self.graph
        if options.forward is not None or not self.course.phase.sampled:
            return options.forward or FullPass()
        fresh = options.strategy.first_guess and not self.progress.history and options.start is None
        linear = graph.binary is None and (request.relax == "all" or not graph.is_integer)
        if (
            fresh
            and linear
            and leaves_paths_open(options.sampling_settings())
            and ForesightPass.suits(graph.given)
        ):
            return ForesightPass(options.solver, request.limits)
        return self._sampled_passes(request, family, 1)[0]

    def _sampled_passes(self, request: Request, family: CutFamily, count: int) -> list[SampledPass]:
        return pacing.sampled_passes(
            self.graph, self.options, request.relax, self._pace(family), count
        )

    def _cutting(self, family: CutFamily, tree: Tree | None) -> Cutting:
        pace = self._pace(family)
        self.course.thorough = 0 if pace.solved else self.course.thorough + 1
        return pacing.cutting(self.graph, self.options, self.bounds, family, tree, pace)

    def _pace(self, family: CutFamily) -> pacing.Pace:
        return pacing.pace(self.graph, self.course, family, self._settling_rise)

    @property
    def _settling_rise(self) -> float:
        return stopping.settling_rise(self.options.gap, self.evaluator.work)

    def _use(self, *, coarse: bool, binary: bool) -> None:
        """Move the cuts to a relaxation or to the problem itself, with or without binary digits."""
        graph, wanted = self.graph, self.problem
        if coarse and graph.binary is None:
            given = self.options.strategy.relaxation
            wanted = self._surrogate.relaxation() if self._surrogate else given or wanted
        if wanted is not graph.given:
            graph = graph.moved_to(self._scaling if wanted is self.problem else Scaling(wanted))
            if coarse and self._surrogate and self.options.strategy.lp_phase is not False:
                graph = snapshot.with_given_cuts(
                    graph, self._surrogate.lp_cuts(self.progress.deadline)
                )
        self.graph = graph.expanded() if binary and not coarse else graph

    def _has_stalled(self, tree: Tree | None, relax: str) -> bool:
        """Whether more iterations like the last one would gain nothing."""
        course, phase, moved = self.course, self.course.phase, bool(self.findings.cuts)
        if tree is None:
            stalled = stopping.has_settled(course, self._settling_rise)
        else:
            early = phase.preparatory or phase.coarse
            stalled = not moved or (early and self.bounds.is_within(stopping.PREPARED, tree.value))
            if (
                phase.coarse
                and self._surrogate
                and self._surrogate.relaxation() is not self.graph.given
            ):
                stalled = False
            if self._can_stabilize(relax) and self.region.was_confined and not moved:
                self.region.release()
                stalled = False
        if not (stalled and self.findings.boxed and course.radius < LAST_RADIUS):
            return stalled
        course.radius *= 10  # the cuts are complete within the box on unbounded states
        limits = Limits(deadline=self.progress.deadline)
        if course.radius == stopping.RAY_RADIUS and stopping.is_unbounded(
            self.problem, self.options, limits
        ):
            self.progress.upper = -math.inf
            self.progress.end(
                Status.UNBOUNDED, "the objective improves without limit as the states grow"
            )
        return False

    def _leave_phase(self) -> bool:
        """Move on from a phase whose schedule is done, or end the run; return whether it goes on."""
        course, progress, graph, options = self.course, self.progress, self.graph, self.options
        phase, again = course.phase, False
        is_last = len(course.phases) == 1 or (course.has_given_up and course.phases[1].tight)
        if is_last and graph.is_sampled and graph.risk is None:
            request = self._policy_request(progress.deadline)
            given = self.graph, self.evaluator, request, self.rng, options, course
            if stopping.policy_is_close(*given, self.bounds.bound):
                progress.end(Status.SAMPLED, stopping.passed_message(options, self.bounds.proven))
                return False
            again = not course.has_given_up and stopping.is_learning(
                graph, course, progress.history, options.gap
            )
        if may_solve_whole(graph, options) and phase.name == "exact":
            finish_on_extensive_form(self.problem, progress, self.bounds, self.findings.dead_end)
        elif (phase.name == "linear" or (is_last and course.has_given_up)) and not graph.is_sampled:
            self._cost_policy(self._request())
            progress.check_gap()
        if progress.status is not None or (is_last and not again):
            progress.end(
                Status.STALLED,
                stopping.stall_message(graph, options, self.findings, course, self.bounds.bound),
            )
            return False
        course.restart(progress.history, advance=not again)
        self.region, self._replicas = TrustRegion(), self._replicas if again else None
        return True

    # Optional help.

    def _pass_on_replicas(self, request: Request, family: CutFamily) -> bool:
        """Let each worker do a forward and a backward pass of its own, once that pays."""
        options, evaluator = self.options, self.evaluator
        if not (self.course.bounds and evaluator.work > replicas.WORTH_STARTING):
            return False
        if self._replicas is None or self._replicas.graph is not self.graph:
            self._replicas = replicas.Replicas(self.graph, options)
        if (count := evaluator.dispatcher.width(self._replicas.effort)) < 2:
            return False
        choosers, cutting = (
            self._sampled_passes(request, family, count),
            self._cutting(family, None),
        )
        self._replicas.passes(evaluator, request, self.findings, self.rng, choosers, cutting)
        return True

    def _can_stabilize(self, relax: str) -> bool:
        asked, [first, *others] = self.options.strategy.stabilize, self.graph.levels[0]
        wanted = self.options.schedule() is None if asked is None else asked
        single = not others and len(first.outcomes) == 1 and bool(first.edges)
        if not (wanted and single) or self.course.phase.sampled or self.graph.binary is not None:
            return False
        # With integers anywhere, passes of different rounds have values that do not compare.
        return relax == "all" or not self.graph.is_integer

    def _prepare(self) -> None:
        """What smaller problems can say beforehand: a bound for a sample, and where to start."""
        graph, problem, options = self.graph, self.problem, self.options
        if not self.bounds.proven and estimation.mean_is_a_bound(problem):
            mean = estimation.solve_mean(problem, options)
            self.progress.lower = -math.inf if mean is None else mean[0] * graph.factor
        if options.strategy.first_guess and self._can_stabilize("all"):
            left = self.progress.deadline - time.time()
            self.region = first_guess.first_region(graph, options, left, self._best_first_state)

    def _best_first_state(self, problem: Problem, options: Options) -> Array | None:
        """The first stage's outgoing state in a smaller problem's solution, in the user's units."""
        with contextlib.closing(Nested(problem, options, warn=False)) as small:
            small.evaluator.counters = self.evaluator.counters
            for node in small.graph.levels[1]:
                node.keeps_x = False  # which lets outcomes share a basis
            while small.progress.status is None:
                small.progress.step(small)
        if small.progress.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        centre = small.region.centre
        return None if centre is None else small.graph.to_user(small.graph.levels[0][0], centre)

    def _seek_plans(self, request: Request) -> None:
        """Cost the heuristic's plan, and the policy's own if the run might end without one."""
        options, progress, heuristic = self.options, self.progress, self.options.strategy.heuristic
        if self.graph.is_sampled or progress.status is not None:
            return
        last = progress.iterations + 1 == options.max_iterations
        late = options.time_limit and progress.deadline - time.time() < 0.7 * options.time_limit
        proposal = heuristic(progress.history[-1]) if heuristic and progress.history else None
        # A portfolio's sampled passes cost no plan, so a full pass gets a share of the work.
        mixed = self.course.phase.sampled and not self.course.phase.preparatory
        due = mixed and pacing.is_costing_due(
            self.graph, self.course, progress, self.evaluator.work
        )
        if proposal is None and not (due or (self.bounds.value == math.inf and (last or late))):
            return
        if self._surrogate is None or proposal is not None:
            self._use(
                coarse=False, binary=self.course.phase.binary or options.precision is not None
            )
        boxes, limits = {}, request.limits
        for name, state in (proposal or {}).items():
            units = self.graph.scaling.states(self.graph.named(name).name)
            state = vector(f"the heuristic's state for stage {name!r}", state, len(units)) / units
            boxes[name] = state, state
        if late and self.bounds.value == math.inf:
            limits = replace(limits, gap=max(limits.gap, _HURRIED_GAP))
        self._cost_policy(replace(request, relax="none", boxes=boxes, limits=limits))

    def _cost_policy(self, request: Request) -> None:
        before, started = self.evaluator.work, time.time()
        self._cost_plan(visit_all(self.graph, self.evaluator, request, self.findings), request)
        pacing.plan_next_costing(self.course, self.progress, before, self.evaluator.work, started)

    # Beginning and end.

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
        options, start = self.options, self.options.start
        if saved := options.checkpoint and options.checkpoint.load(self.fingerprint):
            self._restore(saved)
        elif isinstance(start, snapshot.Saved):
            if start.fingerprint != self.fingerprint:
                raise InputError(
                    "start is the result of another problem, risk measure, precision, future_bound "
                    "or sample; to carry cuts over that you know to be valid, pass {node: (nu, pi)}"
                )
            self._restore(start.state)
        elif start is not None:
            self.graph = snapshot.with_given_cuts(self.graph, start)
        if options.future_bound is not None:
            snapshot.add_future_bound(self.graph, options.future_bound)

    def state(self) -> dict[str, Any]:
        """The state of the run, as arrays and plain values."""
        # A run that had nothing left to try starts its phases anew, since the options may differ.
        spent = self.progress.status in (Status.STALLED, Status.SAMPLED)
        return snapshot.graph_state(self.graph) | {
            "progress": self.progress.snapshot(),
            "bound": self.bounds.bound,
            "value": self.bounds.value,
            "decisions": snapshot.decisions_state(self.problem, self.bounds.decisions),
            "phase": None if spent else self.course.phase.name,
            "phase_start": self.course.start,
            "radius": self.course.radius,
            "region": dict(vars(self.region)),
            "rng": self.rng.bit_generator.state,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        course, bounds = self.course, self.bounds
        self.progress.restore(saved["progress"])
        self.graph = snapshot.graph_from(saved, self._scaling, self.options)
        self.progress.factor, self.rng.bit_generator.state = saved["factor"], saved["rng"]
        bounds.bound, bounds.value = saved["bound"], saved["value"]
        bounds.decisions = snapshot.decisions_from(self.problem, saved["decisions"])
        course.start, course.radius = len(self.progress.history), saved["radius"]
        if saved["phase"] in (names := [phase.name for phase in course.phases]):
            vars(self.region).update(saved["region"])
            course.phases, course.start = (
                course.phases[names.index(saved["phase"]) :],
                saved["phase_start"],
            )
        self.progress.check_gap()

    def _policy_request(self, deadline: float) -> Request:
        """Turn to the problem itself, and say how to follow the policy on it."""
        self._use(coarse=False, binary=self.options.precision is not None)
        self.graph.select(pacing.selection(self.graph, self.options, pacing.LONG_MEMORY))
        limits = replace(self._request().limits, deadline=deadline)
        request = Request("simulation", limits, radius=self.course.radius, exhaustive=True)
        if self.bounds.value == math.inf:
            self.bounds.decisions = first_decisions(self.graph, self.evaluator, request)
        return replace(request, boxes=estimation.pinned_first(self.graph, self.bounds.decisions))

    @property
    def policy_gap(self) -> float:
        """The relative gap to which the policy solves its MIPs."""
        return self._request().limits.gap

    def finish(self) -> None:
        """Close a run that has ended: estimate what it could not prove, and save."""
        options, proven = self.options, self.bounds.proven and self.bounds.value < math.inf
        hopeless = self.progress.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INTERRUPTED)
        try:
            if self.is_statistical and not (proven or hopeless):
                request = self._policy_request(self._deadline)
                if self.graph.risk is None:
                    wanted = estimation.simulation_size(self.graph, options)
                    self.estimate = estimation.simulate(
                        self.graph, self.evaluator, request, wanted, self.rng
                    )
        except TimeUp:
            pass
        except Unreliable as error:
            self.progress.message = f"the policy could not be simulated, since {error}"
        except KeyboardInterrupt:
            self.progress.status = Status.INTERRUPTED
        if options.future_bound is not None and self.estimate and self.bounds.proven:
            check_against_estimate(
                self.graph, self.estimate, options.future_bound, self.bounds.bound
            )
        self.save()

    def save(self) -> None:
        """Write the checkpoint."""
        if self.options.checkpoint is not None:
            self.options.checkpoint.save(self.fingerprint, self.state())

    def close(self) -> None:
        """Free the workers."""
        self.evaluator.dispatcher.close()
