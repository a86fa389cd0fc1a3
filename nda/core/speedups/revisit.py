"""Starting on the trial states of an earlier run, whose problem had other data or fewer stages."""

from dataclasses import replace

from nda.core.nested.backward import backward
from nda.core.nested.control import Hook, Step
from nda.core.nested.graph import GraphNode
from nda.core.nested.record import IterationRecord
from nda.core.nested.training import Training
from nda.cuts.benders import Benders
from nda.solvers.protocol import Array


class Revisit(Hook):
    """One backward pass at those states, before the first iteration."""

    def __init__(self, run: Training, trials: dict[GraphNode, Array]) -> None:
        super().__init__(run)
        self._trials = {node.name: states for node, states in trials.items()}

    def before_iteration(self, step: Step) -> Step:
        run, trials, self._trials = self.run, self._trials, {}
        if trials and run.graph.binary is None and run.graph.given is run.problem:
            cutting = replace(step.cutting, family=Benders(), aimed=False, most_states=None)
            named = {run.graph.nodes[name]: states for name, states in trials.items()}
            backward(run.on(step.request, IterationRecord()), named, cutting, by_turn=False)
        return step
