"""Proving each period's least cost at given prices, by searches that raise their bounds steadily."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nda.core.expansion import splits, state_tree
from nda.core.expansion.branches import Branch
from nda.core.expansion.prices import Proof
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.search import cheapest_state
from nda.core.expansion.state_tree import StateTree
from nda.core.stage import Stage
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Limits

_PIECE, _NEARBY = 300, 200  # LPs in one job: of a search, and of a look for cheaper states
_PIECES_PER_WORKER = 2
_PROMISING = 0.3  # share of the best period's promise that another needs, to be searched too
_LOOKING_SHARE = 0.1  # of a period's LPs, for looks that find nothing
_MIP_SHARE = 0.3  # of the time that is left
_MOST_REFINEMENTS = 4


@dataclass(eq=False)
class PeriodProof:
    """One period's search, and the cheapest `state` known, which has that `cost`."""

    tree: StateTree
    stage: Stage
    state: Array
    cost: float
    solves: int = 0
    looked: int = 0  # LPs spent on looks for cheaper states, since one last succeeded


class Proofs:
    """The searches of one branch at its present prices.

    `refine` mends some periods' relaxations at their cheapest states, and says whether any changed.
    The boxes keep their bounds, which hold of the true cost.
    """

    def __init__(
        self,
        relaxations: Relaxations,
        branch: Branch,
        refine: Callable[[Sequence[int]], bool],
        *,
        by_mip: bool,
    ) -> None:
        self._relaxations, self.branch, self._refine = relaxations, branch, refine
        self._prices, self._by_mip = branch.prices, by_mip
        self._reach, self._proven = relaxations.expansion.reach, branch.proven(branch.prices)
        branch.move_trees()
        self.periods = [
            PeriodProof(tree, *self._cheapest(k)) for k, tree in enumerate(branch.trees)
        ]
        self.first_expected = self.expected

    @property
    def expected(self) -> float:
        """The bound that these prices give if no cheaper state turns up."""
        return float(self._reach @ [each.cost for each in self.periods])

    @property
    def bounds(self) -> Array:
        """What is proven of each period."""
        return np.maximum(self._proven, [each.tree.bound for each in self.periods])

    @property
    def solves(self) -> int:
        """The LPs so far."""
        return sum(each.solves for each in self.periods)

    def cutoffs(self, gaps: Array, goal: float) -> Array:
        """How far to prove each period: to within its gap, or less far if that still meets the goal.

        The slack goes mostly where the tree is large and the distance left is long.
        """
        bounds, costs = self.bounds, np.array([each.cost for each in self.periods])
        ceilings = np.maximum(costs - gaps / 10, bounds)
        if not 0 < (slack := self._reach @ ceilings - goal) < math.inf:
            return costs - gaps
        sizes = [1 + len(each.tree.open) + len(each.tree.closed) for each in self.periods]
        needs = (ceilings - bounds).clip(1e-12, 1e30) * sizes
        return ceilings - slack * needs / (self._reach @ needs)

    def unfinished(self, cutoffs: Array) -> list[int]:
        """The periods that are not yet proven up to their cutoffs."""
        for each, cutoff in zip(self.periods, cutoffs):
            each.tree.aim_at(cutoff)
        is_open = (self.bounds < cutoffs) & [bool(each.tree.open) for each in self.periods]
        return np.flatnonzero(is_open).tolist()

    def advance(self, periods: list[int], cutoffs: Array, gaps: Array) -> None:
        """Run one batch of searches, in those periods that promise the most for their open boxes."""
        relaxations, boxes = self._relaxations, [len(self.periods[k].tree.open) for k in periods]
        distances = self._reach[periods] * (cutoffs[periods] - self.bounds[periods])
        promise = distances.clip(max=1e30) / np.sqrt(np.add(boxes, _PIECE))
        periods = [k for k, own in zip(periods, promise) if own >= _PROMISING * promise.max()][::-1]
        width, jobs, pieces = relaxations.dispatcher.width(), dict[tuple[int, int], Job](), {}
        count = math.ceil(_PIECES_PER_WORKER * width / len(periods)) if width > 1 else 1
        for k in periods:
            limits = Limits(0.0, gaps[k], relaxations.deadline, cutoff=cutoffs[k])
            pieces[k], own_jobs = self._jobs(k, count, limits)
            jobs |= {(k, place): job for place, job in enumerate(own_jobs)}
        try:
            relaxations.dispatcher.run(list(jobs.values()))
        finally:
            for index, done in sorted(relaxations.dispatcher.finished.items()):
                k, place = list(jobs)[index]
                relaxations.counters.add("proof", k, done.solves, done.seconds)
                pieces[k][place], proof = done.answer, self.periods[k]
                proof.solves += _PIECE if self._by_mip else done.solves
                if jobs[k, place].function is state_tree.search_between:
                    proof.looked = 0 if done.answer.found else proof.looked + done.solves
            for k in periods:
                self.periods[k].tree.join(pieces[k])
        self._recheck([k for k in periods if self.periods[k].tree.found])

    def _jobs(self, k: int, count: int, limits: Limits) -> tuple[list[StateTree], list[Job]]:
        """Pieces taken out of a period's tree, and a job for each."""
        proof, label, backend = self.periods[k], f"period {k}", self._relaxations.backend
        pieces, level = proof.tree.deal(count)
        if self._by_mip:
            args = proof.stage, pieces[0], backend, replace(limits, absolute_gap=0.0), _MIP_SHARE
            return pieces, [Job(label, state_tree.solve_by_mip, args)]
        jobs = [
            Job(
                label,
                state_tree.search,
                (proof.stage, piece, level, backend, limits, _PIECE),
                effort=0.2,
            )
            for piece in pieces
        ]
        if proof.looked < _LOOKING_SHARE * proof.solves and proof.cost < math.inf:
            lowest = StateTree(pieces[0].open[-1:], proof.tree.gains)
            cheaper = replace(limits, cutoff=proof.cost - limits.absolute_gap)
            near = proof.stage, lowest, proof.state, backend, cheaper, _NEARBY
            jobs.append(Job(label, state_tree.search_between, near, effort=0.2))
            pieces.append(StateTree([], proof.tree.gains))
        return pieces, jobs

    def _recheck(self, periods: list[int]) -> None:
        """Descend from the states that searches have found, and mend what made them look cheap."""
        relaxations, units = self._relaxations, self._relaxations.expansion.units
        versions = {k: relaxations.periods[k].version for k in periods}
        relaxations.solve((k, units(x)) for k in periods for _, x in self.periods[k].tree.found)
        relaxations.allow(0.1)
        for is_last in [False] * _MOST_REFINEMENTS + [True] if periods else []:
            relaxations.explore([cheapest_state(relaxations, k, self._prices[k]) for k in periods])
            if is_last or not self._refine(periods):
                break
        for k in periods:
            proof = self.periods[k]
            proof.stage, proof.state, proof.cost = self._cheapest(k)
            if relaxations.periods[k].version == versions[k]:  # whatever rounding says, go below it
                proof.cost = min(proof.cost, *(cost for cost, _ in proof.tree.found))

    def _cheapest(self, k: int) -> tuple[Stage, Array, float]:
        """A period's stage with its state free, its cheapest known state, and the cost of that."""
        expansion, relaxation = self._relaxations.expansion, self._relaxations.periods[k]
        units, costs = relaxation.listed(relaxation.solved, self._prices[k])
        stage = splits.deciding(
            expansion, k, [relaxation.stage], expansion.holding[k] + self._prices[k]
        )
        lb, ub = stage.lb.copy(), stage.ub.copy()
        lb[stage.state_out], ub[stage.state_out] = (ends[k] for ends in self.branch.box)
        return replace(stage, lb=lb, ub=ub), expansion.state(units[0]), float(costs[0])

    def hand_over(self) -> int:
        """Give the branch what has been proven since the last call; return for how many periods."""
        bounds, branch = self.bounds, self.branch
        risen = np.flatnonzero(bounds > self._proven).tolist()
        branch.proofs = [
            old
            for old in branch.proofs
            if old.period not in risen or not np.array_equal(old.prices, self._prices[old.period])
        ] + [Proof(k, self._prices[k], float(bounds[k])) for k in risen]
        self._proven = bounds
        return len(risen)
