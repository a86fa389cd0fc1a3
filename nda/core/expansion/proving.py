"""Proving each period's least cost at given prices: briefly at first, and then the hard ones."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from nda.core.expansion import splits, tasks
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.state_tree import StateTree, search
from nda.core.stage import Stage
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Limits

_PIECE, _BRIEF, _HARD = 300, 1000, 50_000  # LPs: in a job, and in a brief and a hard search
_LOOK = 0.05  # share of its LPs that the longest hard search gets before the others are finished
_PIECES_PER_WORKER = 2
_SURPRISE_GAP = 0.2  # share of its slack that a hard proof may leave below a better state
_SEARCH_SHARE, _MIP_SHARE = 0.4, 0.6  # of the time that is left, for searches and for one MIP
_LAST_SHARE = 0.8  # for searches that end the run if they finish


@dataclass
class Attempt:
    """One period's proof, up to `target` or to within `gap` of the best state's cost."""

    stage: Stage
    state: Array
    cost: float
    gap: float
    bound: float = -math.inf
    target: float = math.inf
    met: list[Array] = field(default_factory=list)
    is_finished: bool = False
    pieces: list[StateTree] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.tree = StateTree.root(self.stage, self.cost)

    def enter(self, answers: dict[int, Any]) -> None:
        """Take in a batch's answers: the pieces of the tree that came back, or one MIP's."""
        if self.pieces:
            tree = self.tree.joined([answers.get(k, old) for k, old in enumerate(self.pieces)])
            answers = {0: (tree.bound, tree.cost, tree.states, not tree.open)}
            self.tree, self.pieces, tree.states = tree, [], []
        for bound, cost, states, self.is_finished in answers.values():
            self.bound, self.met = max(self.bound, bound), (self.met + states)[-3:]
            if cost < self.cost:
                self.cost, self.state = cost, states[-1]


Attempts = dict[int, Attempt]  # by period
Jobs = dict[Any, Job]  # by period and piece


@dataclass(frozen=True, eq=False)
class Recheck:
    """A second look at each cheaper state that a hard search finds.

    The state may only look cheap, where the relaxation is poor. Then `refine` mends that, and the
    search goes on from where it stood before: its closed boxes hold for any relaxation.
    """

    prices: Array
    refine: Callable[[Sequence[int]], bool]

    def __call__(
        self, relaxations: Relaxations, k: int, attempt: Attempt, tree: StateTree, state: Array
    ) -> None:
        """`tree` and `state` are the attempt's from before the last batch."""
        if attempt.cost >= tree.cost - attempt.gap:
            return
        relaxations.probe([(k, units := relaxations.expansion.units(attempt.state))])
        if not self.refine([k]):
            return
        attempt.stage = _deciding(relaxations, k, self.prices)
        cost = relaxations.cost(k, units) + self.prices[k] @ attempt.state
        if cost > attempt.cost + attempt.gap:
            attempt.state = attempt.state if cost < tree.cost else state
            attempt.cost, attempt.is_finished = min(cost, tree.cost), False
            attempt.tree = replace(tree, cost=attempt.cost, solves=attempt.tree.solves)


def attempts_on_blocks(
    relaxations: Relaxations, prices: Array, choices: Array, gaps: Array
) -> Attempts:
    """An attempt for each period with all its blocks."""
    expansion, attempts = relaxations.expansion, {}
    for k in reversed(range(len(prices))):  # later periods tend to be the harder ones
        blocks = splits.blocks_of(expansion, k)
        stage = splits.deciding(expansion, k, blocks, expansion.holding[k] + prices[k])
        attempts[k] = Attempt(stage, expansion.state(choices[k]), math.inf, gaps[k])
    return attempts


def attempts_on_relaxations(
    relaxations: Relaxations, prices: Array, choices: Array, gaps: Array, proven: Array
) -> Attempts:
    """An attempt for each relaxation whose choice is not yet `proven` to be within its gap."""
    expansion, attempts = relaxations.expansion, {}
    for k in reversed(range(len(prices))):
        state = expansion.state(choices[k])
        if proven[k] < (cost := relaxations.cost(k, choices[k]) + prices[k] @ state) - gaps[k]:
            stage = _deciding(relaxations, k, prices)
            attempts[k] = Attempt(stage, state, cost, gaps[k], proven[k])
    return attempts


def _deciding(relaxations: Relaxations, k: int, prices: Array) -> Stage:
    expansion, stage = relaxations.expansion, relaxations.periods[k].stage
    return splits.deciding(expansion, k, [stage], expansion.holding[k] + prices[k])


def brief_proofs(relaxations: Relaxations, attempts: Attempts) -> Iterator[Jobs]:
    """The batches of a short search of each period's states."""
    return _searches(relaxations, attempts, _BRIEF, _SEARCH_SHARE)


def hard_proofs(
    relaxations: Relaxations, hard: Attempts, slack: float, recheck: Recheck | None, *, ends: bool
) -> Iterator[Jobs]:
    """The batches that finish some attempts, to within `slack` of their best states in all.

    The slack goes mostly where the distance left is long. The longest comes last, and gets what the
    others leave. A search that does not end goes to the MIP solver, whose cuts may do better,
    and so does every attempt if there is no `recheck`. `ends` says that the proofs would end the run.
    """
    reach = relaxations.expansion.reach
    distances = {k: min(max(each.cost - each.bound, 1e-12), 1e30) for k, each in hard.items()}
    *others, longest = sorted(hard, key=distances.__getitem__)
    total, costs = sum(reach[k] * distances[k] for k in hard), {k: hard[k].cost for k in hard}
    shares = {k: slack * distances[k] / total for k in hard}

    def searched(gaps: dict[int, float], most: int) -> Iterator[Jobs]:
        attempts = {k: hard[k] for k in gaps}
        for k, each in attempts.items():
            each.gap, each.target = _SURPRISE_GAP * gaps[k], costs[k] - gaps[k]
        if recheck is None:
            return
        for jobs in _searches(relaxations, attempts, most, _LAST_SHARE if ends else _SEARCH_SHARE):
            before = {k: (attempts[k].tree, attempts[k].state) for k, _ in jobs}
            yield jobs
            for k, earlier in before.items():
                recheck(relaxations, k, attempts[k], *earlier)

    def finished(gaps: dict[int, float]) -> Iterator[Jobs]:
        yield from searched(gaps, _HARD)
        yield mip_proofs(relaxations, {k: hard[k] for k in gaps})

    if others:
        # A cheaper state in the longest would waste the others' proofs, and most show up early.
        yield from searched({longest: shares[longest] / 2}, round(_LOOK * _HARD))
    yield from finished({k: shares[k] for k in others})
    left = slack - sum(reach[k] * (costs[k] - hard[k].bound) for k in others)
    yield from finished({longest: left / reach[longest] if 0 < left <= slack else shares[longest]})


def mip_proofs(relaxations: Relaxations, attempts: Attempts) -> Jobs:
    """A MIP for each attempt that is not finished."""
    jobs = {}
    for k, each in attempts.items():
        if not each.is_finished:
            cutoff = min(each.cost - each.gap, each.target)
            limits = Limits(0.0, each.gap, relaxations.deadline, cutoff=cutoff)
            args = each.stage, each.state, relaxations.backend, limits, _MIP_SHARE, f"period {k}"
            jobs[k, 0] = Job(f"period {k}", tasks.prove, args)
    return jobs


def _searches(
    relaxations: Relaxations, attempts: Attempts, most: int, share: float
) -> Iterator[Jobs]:
    until = time.time() + share * (relaxations.deadline - time.time())
    while time.time() < until:
        active = {k: a for k, a in attempts.items() if a.tree.open and a.tree.solves < most}
        if not active:
            return
        width, jobs = relaxations.dispatcher.width(), {}
        count = math.ceil(_PIECES_PER_WORKER * width / len(active)) if width > 1 else 1
        for k, each in active.items():
            each.pieces = each.tree.pieces(count)
            limits = Limits(0.0, each.gap, until, cutoff=each.target)
            for place, piece in enumerate(each.pieces):
                args = each.stage, piece, relaxations.backend, limits, _PIECE
                jobs[k, place] = Job(f"period {k}", search, args, effort=0.2)
        yield jobs
