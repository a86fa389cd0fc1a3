"""How many paths a sampled pass follows, and when a full pass costs the policy."""

import math
import time

from nda.core.auto import tuning
from nda.core.nested.backward import Cutting
from nda.core.nested.graph import Graph
from nda.core.nested.layers import layers_of
from nda.core.options import Options, leaves_paths_open
from nda.core.progress import Progress
from nda.solvers.checks.checked import effort


def path_count(graph: Graph, relax: str, cutting: Cutting) -> int:
    """The paths of a sampled pass: several where a visit to a node costs more than its solves."""
    if (relax != "all" and graph.is_integer) or graph.problem.is_cyclic:
        return 1
    outcomes = cutting.solved or max(len(node.outcomes) for own in graph.levels for node in own)
    return max(tuning.SOLVES_PER_VISIT // outcomes, 1)


def thins_states(graph: Graph, options: Options) -> bool:
    """Whether a stage's nodes share their trial states, and their number is left to the engine."""
    is_open = options.forward is None and leaves_paths_open(options.sampling_settings())
    layers = (layer for level in layers_of(graph, True) for layer in level)
    return is_open and any(len(layer.parents) > 1 for layer in layers)


class Costing:
    """Times the full passes between sampled ones. No portfolio is charged with their `work`."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self.work = progress, 0.0
        self._due_at, self._last_call = 0.0, math.inf  # in work, and on the clock

    def is_due(self, graph: Graph, work: float) -> bool:
        """Whether a full pass should cost the policy now."""
        if not self._due_at:
            entries = graph.levels[-1][0].spec.node.stage.A.nnz
            self._due_at = graph.solves_per_pass * effort(entries, relax=False)
        recent = [line.seconds for line in self._progress.history[-2:]] or [0.0]
        return work >= self._due_at or time.time() + recent[-1] - recent[0] > self._last_call

    def plan_next(self, before: float, work: float, started: float) -> None:
        """After a full pass, set the pause until the next, and keep time for one before the limit."""
        self._due_at = max(work + tuning.COSTING_PAUSE * (work - before), 1.2 * work)
        self.work += work - before
        kept, deadline = tuning.CLOSING_MARGIN * (time.time() - started), self._progress.deadline
        has_room = deadline - time.time() > 2 * kept  # for training too, before that pass
        self._last_call = deadline - kept if has_room else math.inf
