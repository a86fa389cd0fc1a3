"""What an iteration learns besides values: infeasible states, and states that had to be boxed."""

import math
from dataclasses import dataclass

import numpy as np

from nda import tolerances
from nda.core.nested.graph import GraphNode
from nda.core.nested.node.spec import Answers, Ended, Refusal
from nda.cuts.pool import FEASIBILITY


@dataclass
class Findings:
    """What the passes of one iteration have found so far."""

    cuts: int = 0  # added, of either kind
    boxed: bool = False
    dead_end: str = ""  # the last infeasibility that no cut could remove
    infeasible: str = ""  # why the first stage has no solution

    def learn(self, node: GraphNode, answers: Answers) -> None:
        """Take note of a node's answers, and cut off the states that it refused."""
        self.boxed |= Ended.BOXED.value in answers.ended
        for refusal in answers.refusals:
            self.cut_off(node, refusal)

    def cut_off(self, node: GraphNode, refusal: Refusal) -> None:
        """Give a feasibility cut to every parent of a node."""
        cause = cause_of(node, refusal)
        if all(parent.name is None for parent, _ in node.parents):
            self.infeasible = cause
        if refusal.cut is None:
            self.dead_end = cause
            return
        nu, slope = refusal.cut
        size = abs(slope).max(initial=0.0)
        size = size if size > tolerances.NEGLIGIBLE * abs(nu) else abs(nu)
        for parent, edge in node.parents:
            pi = np.zeros(len(parent.pool.domain.lb))
            pi[edge.states] = slope / size
            self.cuts += parent.pool.add(nu / size, pi, FEASIBILITY, cause)
            if parent.name is None and parent.pool.value(parent.pool.domain.lb) == math.inf:
                self.infeasible = cause


def cause_of(node: GraphNode, refusal: Refusal) -> str:
    """The stage, outcome and rows at fault, the deepest first."""
    causes = [part for cut in refusal.cuts for part in node.pool.causes[int(cut)].split("; ")]
    if len(refusal.rows) or not causes:
        names = [node.spec.node.stage.row_name(row) for row in refusal.rows[:8].tolist()]
        rows = f"rows {', '.join(names)}" + ", ..." * (len(refusal.rows) > 8)
        outcome = ", ".join(map(str, refusal.outcome.tolist())) or "0"
        causes.append(f"stage {node.name!r}, outcome {outcome}, {rows if names else 'its bounds'}")
    return "; ".join(list(dict.fromkeys(causes))[:6])
