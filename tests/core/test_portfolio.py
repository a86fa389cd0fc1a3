"""How `auto` spends its work on hard integer problems."""

import math
from types import SimpleNamespace

import pytest

from nda.core.auto import pacing
from nda.core.auto.portfolio import Choice, Portfolio
from nda.core.rules import Patience
from nda.cuts.protocol import Round
from nda.cuts.schedules import FAMILIES


@pytest.mark.parametrize("has_cut", [True, False])
def test_a_resting_bound_calls_for_a_costly_full_pass_only_when_paths_make_no_cut(has_cut):
    choices = [Choice(Round(FAMILIES["C"]), sampled) for sampled in (True, False)]
    portfolio = Portfolio(choices, 1000, Patience())
    chosen = [portfolio.choose(float(work), 5.0, math.inf, has_cut) for work in range(3)]
    assert chosen[-1].sampled == has_cut


def test_the_policy_is_costed_once_more_before_the_time_limit(monkeypatch):
    clock = SimpleNamespace(now=20.0)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(time=lambda: clock.now))
    lines = [SimpleNamespace(seconds=seconds) for seconds in (7.0, 10.0)]
    costing = pacing.Costing(SimpleNamespace(deadline=100.0, history=lines))

    def is_due_at(now):
        clock.now = now
        return costing.is_due(None, work=2.0)

    # It took 10 s, so 20 s are kept, and an iteration takes 3 s.
    costing.plan_next(before=0.0, work=1.0, started=10.0)
    assert not is_due_at(76.0) and is_due_at(78.0)
    clock.now = 88.0
    costing.plan_next(before=0.0, work=1.0, started=78.0)
    assert not is_due_at(99.0)
