import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import nda
from nda.core.expansion.evaluation import Ledger
from tests.support import close

PERIOD = SimpleNamespace(price=np.zeros(4), upkeep=np.zeros(4), allowed=np.ones(4), block_count=1)
FORK = nda.Expansion([2, 2], [PERIOD] * 3, [(None, 0, 1.0), (0, 1, 0.25), (0, 2, 0.75)], "fork")


def enter(ledger, period, units, cost, **options):
    [block] = ledger.blocks(period, np.array(units))
    ledger.enter(block, nda.Solution(nda.SolveStatus.LIMIT, cost, cost, np.zeros(1)), **options)


@pytest.mark.parametrize("seed", range(10))
def test_the_best_plan_is_the_best_combination_of_costed_states(seed):
    rng, ledger = np.random.default_rng(seed), Ledger(FORK, None)
    costs = [{tuple(rng.integers(0, 3, 2)): rng.normal() for _ in range(3)} for _ in range(3)]
    for period, own in enumerate(costs):
        for units, cost in own.items():
            enter(ledger, period, units, cost)
    ledger.recombine()
    totals = [
        costs[0][first] + 0.25 * costs[1][left] + 0.75 * costs[2][right]
        for first, left, right in itertools.product(*costs)
        if (np.minimum(left, right) >= first).all()
    ]
    assert ledger.value == close(min(totals, default=np.inf))


def test_a_rough_block_is_polished_once_also_after_a_restart():
    before, after, plan = Ledger(FORK, None), Ledger(FORK, None), np.zeros((3, 2), np.int64)
    for period in range(3):
        enter(before, period, (0, 0), 1.0, unpolished=period == 1)
    before.recombine()
    after.restore(before.snapshot())
    assert [period for period, _, _ in after.jobs(FORK.places(plan), nda.Limits(), 1.0)] == [1]
    enter(after, 1, (0, 0), 0.5)
    after.recombine()
    assert after.value == 1.875 and not after.jobs(FORK.places(plan), nda.Limits(), 1.0)
