"""What the loop, its controller and its hooks share."""

import numpy as np

from nda.core.nested import snapshot
from nda.core.nested.bounds import Bounds, Surrogate
from nda.core.nested.evaluator import Evaluator, Request
from nda.core.nested.graph import Graph
from nda.core.nested.node.spec import FIRST_RADIUS
from nda.core.nested.record import IterationRecord, Pass
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.scaling import Scaling
from nda.executors.dispatch import Dispatcher


class Training:
    """`graph` owns the cuts, `evaluator` the solves, and `progress` all that is proven."""

    def __init__(
        self, problem: Problem, progress: Progress, surrogate: Surrogate | None, warn: bool
    ) -> None:
        self.problem, self.progress, self.surrogate = problem, progress, surrogate
        self.options: Options = progress.options
        options, self.scaling = self.options, Scaling(problem)
        progress.factor, progress.unit = self.scaling.costs(warn=warn)
        self.graph = Graph(self.scaling, options, progress.factor)
        self.bounds = Bounds(progress, proven=not self.graph.is_sample_average)
        dispatcher = Dispatcher(options.workers, options.executor, progress.deadline)
        self.evaluator = Evaluator(dispatcher, caching=options.strategy.cache)
        self.evaluator.counters = progress.counters
        self.rng = np.random.default_rng(options.seed)
        self.radius = FIRST_RADIUS  # of the box on unbounded states

    def on(self, request: Request, record: IterationRecord) -> Pass:
        """A pass on the present graph."""
        return Pass(self.graph, self.evaluator, request, record)

    def use(self, *, relaxed: bool, binary: bool) -> None:
        """Move the cuts to a relaxation or to the problem itself, with a binary expansion or not."""
        graph, wanted, strategy = self.graph, self.problem, self.options.strategy
        if relaxed and graph.binary is None:
            given = strategy.relaxation or wanted
            wanted = self.surrogate.relaxation() if self.surrogate else given
        if wanted is not graph.given:
            graph = graph.moved_to(self.scaling if wanted is self.problem else Scaling(wanted))
            if relaxed and self.surrogate and strategy.lp_phase is not False:
                cuts = self.surrogate.lp_cuts(self.progress.deadline)
                graph = snapshot.with_given_cuts(graph, cuts)
        self.graph = graph.expanded() if binary and not relaxed else graph
