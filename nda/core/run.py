"""Nested decomposition: the main loop."""

import math
import time
from dataclasses import replace

import numpy as np

from nda.core import closing, estimation, resume, stalling
from nda.core.diagnosis import check_future_bound
from nda.core.domains import cost_scale
from nda.core.evaluator import Box, Evaluator
from nda.core.executors.dispatch import Dispatcher
from nda.core.graph import Graph, sampling_of
from nda.core.guess import first_region
from nda.core.nodes import Name
from nda.core.options import Options
from nda.core.passes import Pass, backward, first_stage_bound, forward
from nda.core.phases import Phase, plan_phases
from nda.core.policy import decisions_of, site_named
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.result import Decisions, Estimate, Result
from nda.core.sampling import RandomPaths, sampled_forward
from nda.core.stabilize import TrustRegion
from nda.core.stage import vector
from nda.cuts.protocol import Round
from nda.cuts.selection import Dominance
from nda.errors import InputError
from nda.solvers.protocol import Limits

_HURRIED_GAP = 0.05  # for the solves of a first plan, when time is running out
_SIMULATION_SHARE = 0.15  # of a time limit, kept for the closing simulation


class Nested:
    """The state of one run. `bound` and `value` belong to the outcomes that the graph lists."""

    def __init__(self, problem: Problem, options: Options) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an nda.Problem, not {type(problem).__name__}")
        self.problem, self.options = problem, options
        scale, unit = cost_scale(problem)
        self.progress = Progress(options, (-1.0 if problem.maximize else 1.0) / scale, unit)
        self.graph = Graph(problem, options, self.progress.factor)
        self.phases, self.phase_start = plan_phases(self.graph, options), 0
        self.estimates = self.graph.sampled or self.graph.thinned
        self.deadline = self.progress.deadline
        if self.estimates and self.deadline < math.inf:
            self.progress.deadline -= _SIMULATION_SHARE * (options.time_limit or 0)
        dispatcher = Dispatcher(options.workers, options.executor, self.deadline)
        self.evaluator = Evaluator(dispatcher, Limits())
        self.rng = np.random.default_rng(options.seed)
        self.bound, self.value = -math.inf, math.inf
        self.decisions: dict[Name, Decisions] = {}
        self.estimate: Estimate | None = None
        self.region = TrustRegion()
        self.phase_bounds: list[float] = []
        resume.begin(self)

    def iterate(self) -> None:
        """One forward and one backward pass."""
        if not self.progress.history:
            self._prepare()
        if (chosen := self._next_round()) is None:
            return
        phase, graph, evaluator = self.phases[0], self.graph, self.evaluator
        self._set_accuracy(phase)
        refused = evaluator.feasibility_cuts
        if not self.phase_bounds:
            self._raise_bound(chosen.relax)

        box = self.region.box() if self._can_stabilize(phase, chosen.relax) else None
        found = self._forward(phase, chosen.relax, box)
        added = 0
        if self.progress.status is None and not self.is_within(self.options.gap, self.value):
            evaluator.activity = chosen.family.name
            added = backward(graph, evaluator, found, chosen.family, self._tolerance(found))
            self._select_cuts()
            self._raise_bound(chosen.relax)
        self._seek_plans(phase)

        added += evaluator.feasibility_cuts - refused
        stalled = stalling.has_stalled(self, phase, found, bool(added) or box is not None)
        if box is not None and not added:
            self.region.release()
        sample_bound = self.bound / graph.factor if graph.thinned else None
        details = {"relax": chosen.relax, "stalled": stalled, "sample_bound": sample_bound}
        if graph.thinned and self.is_within(self.options.gap, self.value):
            self.progress.end(Status.SAMPLED)
        self.progress.record(chosen.family.name, added, **details)

    def _prepare(self) -> None:
        """What smaller problems can say beforehand: where to start, and a bound for a sample."""
        if self._can_stabilize(self.phases[0], "all"):
            self.region = first_region(self)
        if self.graph.thinned and estimation.mean_is_a_bound(self.problem):
            mean = estimation.solve_mean(self.problem, self.options)
            if mean is not None and mean.objective is not None:
                self.progress.lower = mean.objective * self.graph.factor

    def _next_round(self) -> Round | None:
        """Ask the phase's schedule, and move on to the next phase when it is done."""
        history = self.progress.history
        while (chosen := self.phases[0].schedule.next_round(history[self.phase_start :])) is None:
            if not stalling.leave_phase(self):
                return None
            self.phase_start, self.region, self.phase_bounds = len(history), TrustRegion(), []
        self.use_graph(coarse=self.phases[0].coarse, spelled=self.phases[0].spelled)
        return chosen

    def use_graph(self, *, coarse: bool, spelled: bool) -> None:
        """Move the cuts to the relaxation or the problem itself, with or without digits."""
        graph, options, spelling = self.graph, self.options, self.graph.spelling
        problem = options.strategy.relaxation if coarse and spelling is None else None
        problem = problem or self.problem
        if spelled and spelling is None and (graph.has_integer_recourse or options.precision):
            if graph.given is not problem:
                self.use_graph(coarse=False, spelled=False)
            spelling = self.graph.spelled(options.precision)
        if problem is not self.graph.given or spelling is not graph.spelling:
            self.graph = Graph(problem, options, graph.factor, spelling=spelling, parts=graph.parts)
            resume.check_same_shape(graph, self.graph)
            self.graph.restore(graph.snapshot())

    def _set_accuracy(self, phase: Phase) -> None:
        """Inner gaps follow the outer gap, in powers of ten so that cached answers last."""
        outer = max(min(self.progress.gap, 1e-2) / 10, self.options.gap / 4)
        wanted = 0.0 if phase.tight else outer / len(self.graph.levels)
        gap = 10.0 ** math.floor(math.log10(wanted)) if wanted > 1e-9 else 0.0
        self.evaluator.limits = Limits(min(gap, 0.1), 0.0, self.progress.deadline)
        self.evaluator.needs_plan = self.value == math.inf and not (phase.tight or phase.sampled)
        self.evaluator.boxed, self.estimate = False, None

    def _forward(self, phase: Phase, relax: str, box: Box | None) -> Pass:
        graph, evaluator = self.graph, self.evaluator
        evaluator.activity, first = "forward", graph.levels[0][0]
        if phase.sampled:
            sampling = sampling_of(self.options)
            paths = RandomPaths(sampling.paths, sampling.sampler, self.rng)
            return sampled_forward(graph, evaluator, paths, relax)
        found = forward(graph, evaluator, relax, None if box is None else {first.name: box})
        if self._can_stabilize(phase, relax):
            [answers] = (visit.answers for visit in found.visits[first].values())
            self.region.learn(answers.state[0], float(answers.value[0]), found.value, self.bound)
        relaxed = (s for s in graph.sites.values() if relax == "all" or not s.links)
        if not phase.coarse and (relax == "none" or not any(s.is_integer for s in relaxed)):
            self._offer(found)
        return found

    def _can_stabilize(self, phase: Phase, relax: str) -> bool:
        asked, [first, *others] = self.options.strategy.stabilize, self.graph.levels[0]
        wanted = self.options.schedule() is None if asked is None else asked
        # With integers anywhere, passes of different rounds have values that do not compare.
        convex = relax == "all" or not any(site.is_integer for site in self.graph.sites.values())
        single = not others and len(first.picks) == 1 and bool(first.links)
        return wanted and convex and single and not phase.sampled and self.graph.spelling is None

    def _tolerance(self, found: Pass) -> float:
        """The least gain of a cut worth adding. Where cuts are exact, some cut gains far more."""
        gap = min(found.value, self.value) - self.bound
        if not math.isfinite(gap):
            return self.options.gap / 100 * abs(self.bound) if math.isfinite(self.bound) else 0.0
        return max(gap, 0.0) / (1000 * self.graph.total_weight)

    def _offer(self, found: Pass) -> None:
        """Keep a complete, feasible pass if it is the best so far."""
        if self.options.future_bound is not None:
            check_future_bound(self.graph, found, self.options.future_bound)
        if found.value == -math.inf:
            self.progress.upper = -math.inf
            self.progress.end(Status.UNBOUNDED, "a stage's own cost falls without limit")
        elif found.value < self.value:
            self.decisions, self.value = decisions_of(self.graph, found), found.value
            self.evaluator.needs_plan = False
            if not self.graph.thinned:
                self.progress.upper = found.value

    def _raise_bound(self, relax: str) -> None:
        self.evaluator.activity = "forward"
        bound = first_stage_bound(self.graph, self.evaluator, relax)
        if self.evaluator.infeasible:
            self.progress.lower = math.inf
            self.progress.end(Status.INFEASIBLE, f"no solution meets {self.evaluator.infeasible}")
        self.bound = max(self.bound, bound)
        self.phase_bounds.append(self.bound)
        if not self.graph.thinned:
            self.progress.lower = max(self.progress.lower, bound)

    def _select_cuts(self) -> None:
        selection = self.options.strategy.selection
        if selection is None and self.estimates:
            selection = Dominance() if self.graph.sampled else Dominance(30)
        for site in self.graph.sites.values() if selection else ():
            site.pool.select(selection)  # type: ignore[arg-type]

    def _seek_plans(self, phase: Phase) -> None:
        """Cost the heuristic's plan, and the policy's own if the run might end without one."""
        options, progress, graph = self.options, self.progress, self.graph
        if graph.sampled or progress.status is not None:
            return
        last = progress.iterations + 1 == options.max_iterations
        late = options.time_limit and progress.deadline - time.time() < 0.7 * options.time_limit
        heuristic = options.strategy.heuristic
        proposal = heuristic(progress.history[-1]) if heuristic and progress.history else None
        if proposal is None and not (self.value == math.inf and (last or late)):
            return
        self.use_graph(coarse=False, spelled=phase.spelled or options.precision is not None)
        boxes = {}
        for name, state in (proposal or {}).items():
            size = len(self.problem.nodes[site_named(graph, name).spec.name].stage.state_out)
            state = vector(f"the heuristic's state for stage {name!r}", state, size)
            boxes[name] = state, state
        limits = self.evaluator.limits
        if late and self.value == math.inf:
            self.evaluator.limits = replace(limits, gap=max(limits.gap, _HURRIED_GAP))
        self._offer(forward(self.graph, self.evaluator, "none", boxes))
        self.evaluator.limits = limits

    def is_within(self, gap: float, value: float) -> bool:
        """Whether the bound is within a relative gap of a value."""
        return math.isfinite(value) and value - self.bound <= gap * abs(value)

    def save(self) -> None:
        """Write the checkpoint."""
        if self.options.checkpoint is not None:
            self.options.checkpoint.save(resume.fingerprint(self), resume.snapshot(self))

    def close(self) -> None:
        """Free the workers."""
        self.evaluator.dispatcher.close()

    def finish(self) -> None:
        """Close a run that has ended: estimate what it could not prove, and save."""
        closing.estimate_if_due(self)
        self.save()

    def result(self) -> Result:
        """The result so far."""
        return closing.result_of(self)
