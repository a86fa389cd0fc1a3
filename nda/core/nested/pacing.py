"""How much each iteration does: its solves' accuracy, its paths, and which cuts it keeps."""

import math
import time
from typing import NamedTuple

from nda import tolerances
from nda.core.nested import stopping
from nda.core.nested.backward import Cutting
from nda.core.nested.bounds import Bounds
from nda.core.nested.evaluator import Request
from nda.core.nested.graph import Graph
from nda.core.nested.layers import layers_of
from nda.core.nested.phases import Course
from nda.core.nested.speedups.dual_pool import outcomes_to_solve
from nda.core.nested.tree import Tree
from nda.core.options import Options, leaves_paths_open
from nda.core.passes import SampledPass
from nda.core.progress import Progress
from nda.cuts.benders import Benders
from nda.cuts.cells import CellCuts
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.protocol import CutFamily, CutSelection
from nda.cuts.selection import Dominance
from nda.solvers.checked import effort
from nda.solvers.protocol import Limits

_FIRST_SHARE = 0.4  # of the time left, for a first-stage MIP while no plan has been costed
_SHORT_MEMORY, LONG_MEMORY = 150, 600  # trial states at which a cut may earn its place
_SOLVES_PER_VISIT = 16  # of a node in a pass, over which the cost of going there is spread
_SPARE_PATHS = 3  # for each trial state of a lattice, where a path costs far less than a cut
_COSTING_PAUSE = 4  # work on sampled passes between two full ones, as a multiple of one
_CLOSING_MARGIN = 2  # time kept for the last full pass, as a multiple of the one before


def request(
    graph: Graph, course: Course, progress: Progress, has_plan: bool, relax: str
) -> Request:
    """Inner gaps follow the outer gap, in powers of ten so that cached answers last."""
    phase = course.phase
    gap = min(progress.gap, 0.3) / 3 if phase.coarse else min(progress.gap, 1e-2) / 10
    gap = 0.0 if phase.tight else max(gap, progress.options.gap / 4) / len(graph.levels)
    steps = 2 if phase.coarse else 1
    gap = 10 ** (math.floor(steps * math.log10(gap)) / steps) if gap > tolerances.NOISE else 0.0
    limits = Limits(min(gap, 0.1), 0.0, progress.deadline)
    share = 1.0 if has_plan or phase.tight or phase.sampled else _FIRST_SHARE
    return Request("forward", limits, relax, course.radius, first_share=share)


class Pace(NamedTuple):
    """How thorough a sampled iteration is. It grows as the bound nears its `settling_rise`.

    `solved` is as in `Mode`, and `memory` as in `Dominance`.
    """

    settling_rise: float
    solved: int | None
    memory: int


def pace(graph: Graph, course: Course, family: CutFamily, settling_rise: float) -> Pace:
    """The pace of the next iteration."""
    rise = math.inf if course.phase.preparatory else stopping.recent_rise(course.bounds)
    pooled = course.phase.sampled and isinstance(family, Benders) and graph.has_dual_pools
    solved = outcomes_to_solve(rise / settling_rise) if pooled else None
    return Pace(settling_rise, solved, LONG_MEMORY if rise <= stopping.PREPARED else _SHORT_MEMORY)


def sampled_passes(
    graph: Graph, options: Options, relax: str, pace: Pace, count: int
) -> list[SampledPass]:
    """The forward pass of each of `count` workers."""
    sampling, paths = options.sampling_settings(), 1
    if not leaves_paths_open(sampling):
        return [SampledPass(math.ceil(sampling.paths / count), sampling.sampler)] * count
    if (relax == "all" or not graph.is_integer) and not graph.problem.is_cyclic:
        outcomes = pace.solved or max(
            len(node.outcomes) for level in graph.levels for node in level
        )
        paths = _SOLVES_PER_VISIT // outcomes
        if outcomes == 1 and _thins_states(graph, options):
            paths *= _SPARE_PATHS  # paths that meet in one state would leave others without a cut
    return [SampledPass(max(paths, 1))] * count


def _thins_states(graph: Graph, options: Options) -> bool:
    """Whether a stage's nodes share their trial states, and their number is left to the engine."""
    is_open = options.forward is None and leaves_paths_open(options.sampling_settings())
    if not (is_open and options.strategy.share_cuts):
        return False
    return any(len(layer.parents) > 1 for level in layers_of(graph, True) for layer in level)


def cutting(
    graph: Graph,
    options: Options,
    bounds: Bounds,
    family: CutFamily,
    tree: Tree | None,
    pace: Pace,
) -> Cutting:
    """The settings of the backward pass after a forward pass, which may have visited a tree."""
    # Where cuts are exact, some cut gains far more than this share of the gap.
    gap = min(math.inf if tree is None else tree.value, bounds.value) - bounds.bound
    least = max(gap, 0.0) / 1000
    if not math.isfinite(gap):
        share = pace.settling_rise if tree is None else options.gap
        least = share / 100 * abs(bounds.bound) if math.isfinite(bounds.bound) else 0.0
    rough = options.schedule() is None and isinstance(family, Lagrangian)
    shared = (
        tree is None and options.strategy.share_cuts and not (rough or isinstance(family, CellCuts))
    )
    kept = selection(graph, options, pace.memory)
    most = _SOLVES_PER_VISIT if shared and _thins_states(graph, options) else None
    return Cutting(family, least / graph.total_weight, shared, pace.solved, kept, rough, most)


def selection(graph: Graph, options: Options, memory: int) -> CutSelection | None:
    """The user's selection or, where passes go on for long, one by dominance."""
    if options.strategy.selection is not None:
        return options.strategy.selection or None
    return (
        Dominance(memory)
        if graph.is_sampled
        else Dominance(30)
        if graph.is_sample_average
        else None
    )


def is_costing_due(graph: Graph, course: Course, progress: Progress, work: float) -> bool:
    """Whether a full pass should cost the policy now, between sampled passes."""
    recent = [line.seconds for line in progress.history[-2:]] or [0.0]
    next_chance = time.time() + recent[-1] - recent[0]
    return work >= (course.costed or _full_pass_work(graph)) or next_chance > course.last_call


def plan_next_costing(
    course: Course, progress: Progress, before: float, work: float, started: float
) -> None:
    """After a full pass, set the pause until the next, and keep time for one before the limit."""
    course.costed = max(work + _COSTING_PAUSE * (work - before), 1.2 * work)
    course.unrated += work - before
    kept = _CLOSING_MARGIN * (time.time() - started)
    has_room = progress.deadline - time.time() > 2 * kept  # for training too, before that pass
    course.last_call = progress.deadline - kept if has_room else math.inf


def _full_pass_work(graph: Graph) -> float:
    """A first guess at the nominal seconds of a full forward pass."""
    entries = len(graph.levels[-1][0].spec.node.stage.A.data)
    return graph.solves_per_pass * effort(entries, relax=False)
