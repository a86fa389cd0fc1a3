"""Proving each period's least cost at given prices: briefly at first, and the hard ones in boxes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda.core.expansion import splits, tasks
from nda.core.expansion.boxes import boxes_of
from nda.core.expansion.relaxations import Relaxations
from nda.core.stage import Stage
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Limits

_FIRST_NODES = 1000  # of branch and bound; a proof that needs more is hard
_BOXES_PER_WORKER, _MOST_BOXES = 2, 64
_TIME_SHARE = 0.6  # of what is left, for one proof


@dataclass
class Attempt:
    """One period's proof: the bound in each box of states, and the best state known, with its cost."""

    stage: Stage
    state: Array
    cost: float
    bounds: list[float]
    met: list[Array] = field(default_factory=list)
    is_finished: bool = True

    @property
    def bound(self) -> float:
        """What is proven of all states."""
        return min(self.bounds)

    def enter(self, box: int, answer: Any) -> None:
        """Take in what `tasks.prove` says of a box."""
        bound, cost, states, is_finished = answer
        self.bounds[box], self.met = max(self.bounds[box], bound), self.met + states[-3:]
        self.is_finished &= is_finished
        if cost < self.cost:
            self.cost, self.state = cost, states[-1]


Attempts = dict[int, Attempt]  # by period
Jobs = dict[Any, Job]  # by period and box


def exact_proofs(
    relaxations: Relaxations, prices: Array, choices: Array, gaps: Array
) -> tuple[Attempts, Jobs]:
    """An attempt for each period with all its blocks."""
    expansion, attempts, jobs = relaxations.expansion, {}, {}
    for k in reversed(range(len(prices))):  # later periods tend to be the harder ones
        blocks = splits.blocks_of(expansion, k)
        stage = splits.deciding(expansion, k, blocks, expansion.holding[k] + prices[k])
        attempts[k] = Attempt(stage, expansion.state(choices[k]), np.inf, [-np.inf])
        jobs[k, 0] = _job(relaxations, k, attempts[k], Limits(0.0, gaps[k]))
    return attempts, jobs


def brief_proofs(
    relaxations: Relaxations, prices: Array, choices: Array, gaps: Array, proven: Array
) -> tuple[Attempts, Jobs]:
    """A short attempt on each relaxation whose choice is not yet `proven` to be within its gap."""
    expansion, attempts, jobs = relaxations.expansion, {}, {}
    for k, own in reversed(list(enumerate(relaxations.periods))):
        state = expansion.state(choices[k])
        if proven[k] < (cost := relaxations.cost(k, choices[k]) + prices[k] @ state) - gaps[k]:
            stage = splits.deciding(expansion, k, [own.stage], expansion.holding[k] + prices[k])
            attempts[k] = Attempt(stage, state, cost, [proven[k]])
            limits = Limits(0.0, gaps[k], cutoff=cost - gaps[k], nodes=_FIRST_NODES)
            jobs[k, 0] = _job(relaxations, k, attempts[k], limits)
    return attempts, jobs


def hard_proofs(relaxations: Relaxations, hard: Attempts, slack: float) -> tuple[Attempts, Jobs]:
    """Attempts that finish some brief ones, to within `slack` of their best states in all.

    The work grows steeply with the distance that is left, so both the slack and the workers go
    mostly where it is long.
    """
    reach, width = relaxations.expansion.reach[list(hard)], relaxations.dispatcher.width()
    distances = np.nan_to_num([each.cost - each.bound for each in hard.values()], posinf=1e30).clip(
        1e-12
    )
    gaps = dict(zip(hard, slack * distances / (reach @ distances)))
    counts = (_BOXES_PER_WORKER * width * distances / distances.sum()).round().clip(1, _MOST_BOXES)
    backend, deadline = relaxations.backend, relaxations.deadline
    dividing = [
        Job(f"period {k}", boxes_of, (each.stage, count if width > 1 else 1, backend, deadline))
        for (k, each), count in zip(hard.items(), counts.tolist())
    ]
    boxes = dict(zip(hard, relaxations.run("proof", dividing, list(hard))))
    attempts, jobs = {}, {}
    for k in sorted(hard, key=lambda k: -gaps[k] / len(boxes[k])):
        bounds = [max(box.bound, hard[k].bound) for box in boxes[k]]
        attempts[k] = replace(hard[k], bounds=bounds, met=[], is_finished=True)
        limits = Limits(0.0, gaps[k], cutoff=hard[k].cost - gaps[k])
        for place, box in enumerate(boxes[k]):
            if bounds[place] < limits.cutoff:
                jobs[k, place] = _job(relaxations, k, attempts[k], limits, (box.lb, box.ub))
    return attempts, jobs


def _job(
    relaxations: Relaxations, k: int, attempt: Attempt, limits: Limits, box: Any = None
) -> Job:
    limits, label = replace(limits, deadline=relaxations.deadline), f"period {k}"
    args = attempt.stage, attempt.state, relaxations.backend, limits, _TIME_SHARE, label, box
    return Job(label, tasks.prove, args)
