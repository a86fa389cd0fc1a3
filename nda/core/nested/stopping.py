"""When more iterations would gain nothing, and what can then be said."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nda._support import tolerances
from nda.core.extensive.form import extensive_size
from nda.core.extensive.method import solve_aside
from nda.core.nested import estimation
from nda.core.nested.backward import Cutting, backward
from nda.core.nested.evaluator import Request
from nda.core.nested.paths import RandomPaths, walk
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.core.passes import monte_carlo
from nda.core.progress import Status
from nda.cuts.benders import Benders
from nda.cuts.protocol import exact_at
from nda.errors import InputError
from nda.solvers.protocol import Array

WINDOW = 20  # sampled iterations, at least, over which a bound must stay put
_RAY_RADIUS = 1e5  # of the box on unbounded states, at which the extensive form is asked
_MOST_CHECKED = 5_000_000  # entries of an extensive form that is built to decide unboundedness
_LONG_RUN = 100.0  # nominal seconds of work
_ERRORS, _LEAST_PLAIN_PATHS = 4, 1000  # standard errors that should fit in the tolerance
_FIRST_PATHS, _LEAST_PATHS = 50, 200  # after which a policy can fail, and pass, its test
_LONG_PATH = 1000  # stages of a cycle over which a policy must stay feasible


def recent_rise(bounds: Sequence[float], window: int | None = None) -> float:
    """The relative rise of a sampled phase's bound over its last quarter; inf if it is too young."""
    window = window or max(WINDOW, len(bounds) // 4)
    if len(bounds) <= window:
        return math.inf
    first, last = bounds[-1 - window], bounds[-1]
    return 0.0 if first == last else (last - first) / abs(last) if last else math.inf


def settling_rise(gap: float, work: float) -> float:
    """The recent rise at which a bound counts as settled. While a run is short, more is asked."""
    return max(gap * min(work / _LONG_RUN, 1.0), tolerances.NOISE)


class PolicyTest:
    """Tests whether the policy's cost is within the tolerance of the bound.

    Look number `k` of a run may err with a share `1 / (k (k + 1))` of the chance allowed, so all
    looks together keep to the confidence.
    """

    def __init__(self, run: Training) -> None:
        self._run, self._looks = run, 0
        self.excess, self._tested_at = np.zeros(0), -1  # the last samples of cost less bound
        self.has_cut = False  # whether the last test has led to new feasibility cuts

    def passes(self, request: Request) -> bool:
        """Whether a sample shows the policy to be close."""
        run, settings = self._run, self._run.options.sampling_settings()
        if not (math.isfinite(run.bounds.bound) and self._stays_feasible(request)):
            return False
        allowed = settings.tolerance * abs(run.bounds.bound) + tolerances.AGREEMENT
        pilot = estimation.path_costs(run.graph, run.evaluator, request, _FIRST_PATHS, run.rng)
        if not np.isfinite(pilot).all():
            return False
        # Plain costs vary more, but take one solve in each stage and not one for each outcome.
        needed = max(math.ceil((_ERRORS * pilot.std() / allowed) ** 2), _LEAST_PLAIN_PATHS)
        if needed <= min(_LEAST_PATHS * run.graph.breadth, settings.simulations or math.inf):
            most = settings.simulations or 4 * needed
            mean, error = self._excess(estimation.path_costs, request, needed, most, allowed)
            if mean >= -allowed:  # if not, the paths have missed rare outcomes, or cuts are false
                return mean + error <= allowed
        most = estimation.simulation_size(run.graph, run.options)
        mean, error = self._excess(estimation.excess_costs, request, _FIRST_PATHS, most, allowed)
        if mean + error < -allowed and isinstance(run.options.start, Mapping):
            raise InputError("the cuts in start are not valid: the policy costs less than they say")
        return -allowed <= mean <= allowed - error

    def _excess(
        self, sample: estimation.Costs, request: Request, first: int, most: int, allowed: float
    ) -> tuple[float, float]:
        """The policy's mean cost over the bound, and its error, once they decide the test."""
        from scipy.special import stdtrit  # slow to import

        run, excess, error = self._run, np.zeros(0), math.inf
        while len(excess) < most:
            count = min(max(len(excess), first), most - len(excess))
            costs = sample(run.graph, run.evaluator, request, count, run.rng)
            if not (excess := np.append(excess, costs - run.bounds.bound)).mean() <= allowed:
                break
            if len(excess) >= min(_LEAST_PATHS, most):
                self._looks += 1
                chance = 1 - run.options.sampling_settings().confidence
                quantile = stdtrit(len(excess) - 1, 1 - chance / self._looks / (self._looks + 1))
                error = quantile * excess.std(ddof=1) / math.sqrt(len(excess))
                if excess.mean() + error <= allowed:
                    break
        self.excess, self._tested_at = excess, len(run.progress.history)
        return float(excess.mean()), error

    def _stays_feasible(self, request: Request) -> bool:
        """Follow a cycle far beyond where its costs count, and cut off what is infeasible there."""
        run, record = self._run, IterationRecord()
        if not run.problem.is_cyclic:
            return True
        path = RandomPaths(1, monte_carlo, run.rng, horizon=_LONG_PATH)
        [cost], stops = walk(run.graph, run.evaluator, path, request)
        if cost == math.inf:
            trials = {n: s.answers.state[s.answers.decided] for n, s in stops.items() if n.edges}
            cutting = Cutting(Benders(), False, None, None, keeps_all=False)
            backward(run.on(request, record), trials, cutting)
        self.has_cut = record.cuts > 0
        return cost < math.inf

    def latest(self) -> Array:
        """The last test's samples of the policy's cost less the bound, if it is still that policy."""
        is_stale = self._tested_at != len(self._run.progress.history)
        return np.zeros(0) if is_stale else self.excess

    def message(self) -> str:
        """What a policy that has passed the test is known to be."""
        run, settings = self._run, self._run.options.sampling_settings()
        return (
            f"with {100 * settings.confidence:g}% confidence, the policy is within "
            f"{100 * settings.tolerance:g}% of "
            + ("the bound" if run.bounds.proven else "the sample's bound, on that sample")
            + f"; it stayed feasible on a path of {_LONG_PATH:,} stages" * run.problem.is_cyclic
        )


def is_learning(run: Training, bounds: Sequence[float]) -> bool:
    """Whether more training can help a policy that has failed its test."""
    if run.graph.has_integer_recourse:  # cuts can then go on for ever without moving the bound
        return recent_rise(bounds, len(bounds) - 1) > run.options.gap
    return any(line.cuts_added for line in run.progress.history[-WINDOW:])


def widen_box(run: Training) -> None:
    """Let unbounded states go further. When they have gone far, ask the extensive form for a ray."""
    run.radius, problem = 10 * run.radius, run.problem
    if run.radius != _RAY_RADIUS or run.options.risk is not None or problem.is_cyclic:
        return
    if extensive_size(problem) <= _MOST_CHECKED:
        whole = solve_aside(problem, run.options.solver, run.progress.deadline, 1.0, explains=True)
        if whole.status is Status.UNBOUNDED:
            run.progress.prove_unbounded(whole.summary()["message"])


def stall_message(run: Training, last: IterationRecord, given_up: bool) -> str:
    """Why cuts do not close the gap, and what would help."""
    graph, bound = run.graph, run.bounds.bound
    if last.boxed:
        return (
            f"the objective still improves with states of size {run.radius:g}, so the problem is "
            "probably unbounded; bound its states"
        )
    if graph.given.is_cyclic and bound == -math.inf:
        return (
            "no finite bound on a stage's own cost follows from its rows, and a cycle needs one to "
            "start from; bound its states, or pass future_bound"
        )
    if graph.is_sampled and run.options.prove and run.bounds.value == math.inf:
        return "no states were found from which every outcome stays feasible, so one bound is open"
    if graph.is_sampled and run.options.prove:
        return "the proven gap now closes very slowly; ask for a wider one, or give a time_limit"
    if graph.is_sampled and run.options.risk is not None:
        advice = "; prove=True proves one" * (not graph.has_integer_recourse)
        return (
            f"the bound has stopped moving; under risk a simulation cannot estimate the gap{advice}"
        )
    if given_up:
        return "the gap now closes very slowly; give a time_limit to let the run go on"
    if graph.has_integer_recourse and (advice := integer_advice(run)):
        return (last.uncut and f"no cut removes the infeasibility of {last.uncut}; ") + advice
    if graph.is_sampled:
        return (
            "the bound has stopped moving, but the policy could not be shown to be close to it; "
            "allow more simulations or a wider tolerance in nda.Sampling"
        )
    return (
        "no new cut raises the bound by more than rounding, so the solver cannot resolve a gap this "
        "small; ask for a wider one, or narrow the range of the problem's numbers"
    )


def integer_advice(run: Training) -> str:
    """What keeps cuts from being exact for integer recourse, if anything does."""
    graph, given = run.graph, run.options.schedule()
    nodes = [node for level in graph.levels for node in level]
    loose = [node.name for node in nodes if not node.spec.incoming.is_binary]
    endless = [n.name for n in nodes if np.isinf(n.spec.incoming.ub - n.spec.incoming.lb).any()]
    on_cells = (given is None and run.options.strategy.tuning) or "cells" in exact_at(given)
    on_cells |= any(len(node.pool.kinks) for node in nodes)
    if not (on_cells or given is None or "binary" in exact_at(given)):
        advice = "use cuts='auto' or a pattern with I or L"
        advice += ", or with C, R or precision=... for continuous states" * bool(loose)
        return f"these cuts cannot close the gap of integer recourse; {advice}"
    if endless:
        return (
            f"no cut can close the gap at the unbounded states of stage {endless[0]!r}; bound them, "
            "or solve the extensive form"
        )
    if loose and not on_cells:
        return (
            f"linear cuts cannot close the gap at the continuous states of stage {loose[0]!r}; use "
            "cuts='auto' or a pattern with C, or pass precision=... for their binary expansion"
        )
    if loose and not graph.is_sampled:
        return (
            "the cells cannot be split further, since the cost-to-go jumps next to the best states; "
            "pass precision=... to restrict them to a grid, or solve the extensive form"
        )
    return ""
