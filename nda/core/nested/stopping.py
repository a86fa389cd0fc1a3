"""When more iterations would gain nothing, and what can then be said."""

import math
from collections.abc import Sequence

import numpy as np

from nda import tolerances
from nda.core.extensive import extensive_size, solve_whole
from nda.core.nested import estimation
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.findings import Findings
from nda.core.nested.graph import Graph
from nda.core.nested.phases import Course, has_exact_family
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Iteration, Status
from nda.cuts.cells import CellCuts
from nda.solvers.protocol import Limits

PREPARED = 1e-3  # gap at which a preparatory phase has done its part
WINDOW = 20  # sampled iterations, at least, over which a bound must stay put
RAY_RADIUS = 1e5  # of the box on unbounded states, at which the extensive form is asked
_MOST_CHECKED = 5_000_000  # entries of an extensive form that is built to decide unboundedness
_LONG_RUN = 100.0  # nominal seconds of work
_ERRORS, _LEAST_PLAIN_PATHS = 4, 1000  # standard errors that should fit in the tolerance
_FIRST_PATHS, _LEAST_PATHS = 50, 200  # after which a policy can fail, and pass, its test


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


def has_settled(course: Course, rise: float) -> bool:
    """Whether a sampled phase's bound has stopped moving, even with all outcomes solved."""
    if course.phase.preparatory:
        return recent_rise(course.bounds, WINDOW // 2) <= PREPARED
    return course.thorough >= WINDOW // 2 and recent_rise(course.bounds) <= rise


def policy_is_close(
    graph: Graph,
    evaluator: Evaluator,
    request: Request,
    rng: np.random.Generator,
    options: Options,
    course: Course,
    bound: float,
) -> bool:
    """Test whether the policy's cost is within the tolerance of the bound.

    Look number `k` of a run may err with a share `1 / (k (k + 1))` of the chance allowed, so all
    looks together keep to the confidence.
    """
    from scipy.special import stdtrit  # slow to import

    if not math.isfinite(bound):
        return False
    settings, most = options.sampling_settings(), estimation.simulation_size(graph, options)
    allowed, excess = settings.tolerance * abs(bound) + tolerances.AGREEMENT, np.zeros(0)
    # Plain costs vary more, but take one solve in each stage and not one for each outcome.
    sample, first = estimation.excess_costs, _FIRST_PATHS
    pilot = estimation.path_costs(graph, evaluator, request, _FIRST_PATHS, rng)
    if not np.isfinite(pilot).all():
        return False
    needed = max(math.ceil((_ERRORS * pilot.std() / allowed) ** 2), _LEAST_PLAIN_PATHS)
    if needed <= min(_LEAST_PATHS * graph.breadth, settings.simulations or math.inf):
        sample, first, most = estimation.path_costs, needed, settings.simulations or 4 * needed
    while len(excess) < most:
        count = min(max(len(excess), first), most - len(excess))
        excess = np.append(excess, sample(graph, evaluator, request, count, rng) - bound)
        if not excess.mean() <= allowed:
            break
        if len(excess) >= min(_LEAST_PATHS, most):
            course.looks += 1
            level = 1 - (1 - settings.confidence) / (course.looks * (course.looks + 1))
            error = stdtrit(len(excess) - 1, level) * excess.std(ddof=1) / math.sqrt(len(excess))
            if excess.mean() + error <= allowed:
                return True
    return False


def is_learning(graph: Graph, course: Course, history: Sequence[Iteration], gap: float) -> bool:
    """Whether more training can help a policy that has failed its test."""
    if graph.has_integer_recourse:  # cuts can then go on for ever without moving the bound
        return recent_rise(course.bounds, len(course.bounds) - 1) > gap
    return any(line.cuts_added for line in history[-WINDOW:])


def is_unbounded(problem: Problem, options: Options, limits: Limits) -> bool:
    """Whether the extensive form, if it is small enough to ask, has a ray."""
    if options.risk is not None or problem.is_cyclic or extensive_size(problem) > _MOST_CHECKED:
        return False
    left = None if limits.deadline == math.inf else limits.seconds_left
    status = solve_whole(
        problem, Options(solver=options.solver, gap=1.0, time_limit=left), warn=False
    )[0].status
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return status is Status.UNBOUNDED


def passed_message(options: Options, proven: bool) -> str:
    """What a policy that has passed its test is known to be."""
    settings = options.sampling_settings()
    return (
        f"with {100 * settings.confidence:g}% confidence, the policy is within "
        f"{100 * settings.tolerance:g}% of "
        + ("the bound" if proven else "the sample's bound, on that sample")
    )


def stall_message(
    graph: Graph, options: Options, last: Findings, course: Course, bound: float
) -> str:
    """Why cuts do not close the gap, and what would help."""
    if last.boxed:
        return (
            f"the objective still improves with states of size {course.radius:g}, so the problem is "
            "probably unbounded; bound its states"
        )
    if graph.given.is_cyclic and bound == -math.inf:
        return (
            "no finite bound on a stage's own cost follows from its rows, and a cycle needs one to "
            "start from; bound its states, or pass future_bound"
        )
    if graph.is_sampled and graph.risk is not None:
        return "the bound has stopped moving; under risk a simulation cannot estimate the gap"
    if course.has_given_up:
        return "the gap now closes very slowly; give a time_limit to let the run go on"
    if graph.has_integer_recourse and (advice := _integer_advice(graph, options)):
        return (last.dead_end and f"no cut removes the infeasibility of {last.dead_end}; ") + advice
    if graph.is_sampled:
        return (
            "the bound has stopped moving, but the policy could not be shown to be close to it; "
            "allow more simulations or a wider tolerance in nda.Sampling"
        )
    return (
        "no new cut raises the bound by more than rounding, so the solver cannot resolve a gap this "
        "small; ask for a wider one, or narrow the range of the problem's numbers"
    )


def _integer_advice(graph: Graph, options: Options) -> str:
    """What keeps cuts from being exact for integer recourse, if anything does."""
    given, nodes = options.schedule(), [node for level in graph.levels for node in level]
    loose = [node.name for node in nodes if not node.spec.incoming.is_binary]
    endless = [
        n.name for n in nodes if not np.isfinite(n.spec.incoming.ub - n.spec.incoming.lb).all()
    ]
    on_cells = given is None or any(isinstance(f, CellCuts) for f in getattr(given, "families", ()))
    if not (on_cells or has_exact_family(options)):
        advice = "use cuts='auto' or a pattern with I or L"
        advice += ", or with C or precision=... for continuous states" * bool(loose)
        return f"these cuts cannot close the gap of integer recourse; {advice}"
    if endless:
        return (
            f"no cut can close the gap at the unbounded states of stage {endless[0]!r}; bound them, "
            "or solve the extensive form"
        )
    if loose and not on_cells:
        return (
            f"linear cuts cannot close the gap at the continuous states of stage {loose[0]!r}; use "
            "cuts='auto' or a pattern with C, or pass precision=... to write them in binary digits"
        )
    if loose and not graph.is_sampled:
        return (
            "the cells cannot be split further, since the cost-to-go jumps next to the best states; "
            "pass precision=... to restrict them to a grid, or solve the extensive form"
        )
    return ""
