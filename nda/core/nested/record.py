"""What an iteration finds: where its passes went, and which states were infeasible or boxed."""

import math
from dataclasses import dataclass, field

import numpy as np

from nda._support import tolerances
from nda.core.nested.evaluator import Asked, Evaluator, Request
from nda.core.nested.graph import Graph, GraphNode
from nda.core.nested.node.spec import Answers, Ended, Infeasibility
from nda.cuts.pool import FEASIBILITY
from nda.cuts.protocol import Cut
from nda.solvers.protocol import Array


@dataclass(slots=True, eq=False)
class Trial:
    """An outgoing state of a node, and what the policy costs from there on."""

    state: Array
    future: float = np.inf


@dataclass(slots=True, eq=False)
class Visit:
    """All outcomes of a node at one incoming state. `after` has None where there is no decision."""

    state: Array
    answers: Answers
    after: list[Trial | None]


@dataclass(eq=False)
class Tree:
    """Where a full pass went. Paths that meet in one node and state are merged.

    `value` is the policy's cost, or inf if the pass has not found a decision everywhere.
    """

    trials: dict[GraphNode, dict[bytes, Trial]] = field(default_factory=dict)
    visits: dict[GraphNode, dict[bytes, Visit]] = field(default_factory=dict)
    value: float = np.inf

    def trial(self, node: GraphNode, state: Array) -> Trial:
        """The trial for an outgoing state, made if it is new."""
        trials, key = self.trials.setdefault(node, {}), state.tobytes()
        if key not in trials:
            trials[key] = Trial(state)
        return trials[key]


@dataclass
class IterationRecord:
    """What the passes of one iteration have found so far."""

    cuts: int = 0  # added, of either kind
    tree: Tree | None = None  # if the forward pass visited every scenario
    path_costs: list[float] = field(default_factory=list)  # if it followed paths
    plan_cost: float = math.inf  # if the pass gave a plan
    boxed: bool = False  # some state had to be held back from infinity
    confined: bool = False  # a speed-up held the trial states back, so a lack of cuts says nothing
    ray: str = ""  # where a stage's own cost falls without limit
    uncut: str = ""  # the last infeasibility that no cut could remove
    infeasible: str = ""  # why the first stage has no solution

    def learn(self, node: GraphNode, answers: Answers) -> None:
        """Take note of a node's answers, and cut off the states that are infeasible."""
        self.boxed |= Ended.BOXED.value in answers.ended
        if Ended.RAY.value in answers.ended:
            self.ray = f"the cost of stage {node.name!r} falls without limit"
        for infeasibility in answers.infeasibilities:
            self.cut_off(node, infeasibility)

    def cut_off(self, node: GraphNode, infeasibility: Infeasibility) -> None:
        """Give a feasibility cut to every parent of a node."""
        cause = cause_of(node, infeasibility)
        if all(parent.name is None for parent, _ in node.parents):
            self.infeasible = cause
        if infeasibility.cut is None:
            self.uncut = cause
            return
        nu, slope = infeasibility.cut
        size = abs(slope).max(initial=0.0)
        size = size if size > tolerances.NEGLIGIBLE * abs(nu) else abs(nu)
        for parent, edge in node.parents:
            pi = np.zeros(len(parent.pool.domain.lb))
            pi[edge.states] = slope / size
            cut = parent.pool.domain.tightened(Cut(nu / size, pi))
            self.cuts += parent.pool.add(*cut, FEASIBILITY, cause)
            if parent.name is None and parent.pool.value(parent.pool.domain.lb) == math.inf:
                self.infeasible = cause


@dataclass(frozen=True)
class Pass:
    """What a pass works with: the cuts, the workers, how to solve nodes, and where to note things."""

    graph: Graph
    evaluator: Evaluator
    request: Request
    record: IterationRecord

    def complete(self, asked: Asked) -> dict[GraphNode, dict[bytes, Answers]]:
        """Solve every outcome of some nodes at some states, and learn from the answers."""
        solved = self.evaluator.complete(asked, self.request)
        for node, own in solved.items():
            for answers in own.values():
                self.record.learn(node, answers)
        return solved


def cause_of(node: GraphNode, infeasibility: Infeasibility) -> str:
    """The stage, outcome and rows at fault, the deepest first."""
    causes = [part for cut in infeasibility.cuts for part in node.pool.causes[int(cut)].split("; ")]
    if len(infeasibility.rows) or not causes:
        names = [node.spec.node.stage.row_name(row) for row in infeasibility.rows[:8].tolist()]
        rows = f"rows {', '.join(names)}" + ", ..." * (len(infeasibility.rows) > 8)
        outcome = ", ".join(map(str, infeasibility.outcome.tolist())) or "0"
        causes.append(f"stage {node.name!r}, outcome {outcome}, {rows if names else 'its bounds'}")
    return "; ".join(list(dict.fromkeys(causes))[:6])
