"""Costing the plans that a user's heuristic proposes."""

from dataclasses import replace

from nda.core.nested import loop
from nda.core.nested.control import Hook, Step
from nda.core.nested.record import IterationRecord
from nda.core.nested.tree import visit_all
from nda.core.stage import vector


class Heuristic(Hook):
    """After each iteration, follows the policy from the states that `Strategy.heuristic` gives."""

    def after_iteration(self, step: Step, record: IterationRecord) -> None:
        run, propose, boxes = self.run, self.run.options.strategy.heuristic, {}
        asks = run.progress.history and run.progress.status is None and not run.graph.is_sampled
        if not (asks and propose) or (proposal := propose(run.progress.history[-1])) is None:
            return
        run.use(relaxed=False, binary=run.options.precision is not None)
        for name, state in proposal.items():
            units = run.graph.scaling.states(name := run.graph.named(name).name)
            state = vector(f"the heuristic's state for stage {name!r}", state, len(units)) / units
            boxes[name] = state, state
        request = replace(step.request, relax="none", boxes=boxes)
        loop.upper_bound(run, visit_all(run.on(request, record)), request)
