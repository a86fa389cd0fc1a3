"""The relaxation that has starts and ramps, and the cuts that pricing takes from it."""

import numpy as np
import pytest

import nda
from nda.core.expansion import relaxations, tightening
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import Year, as_expansion
from tests.models.small import ADDITIONS, FORMAT_3, small_case, with_additions, with_format_3
from tests.models.test_commitment_cuts import committing, costly_starts, lp_cost
from tests.support import close

HIGHS = nda.get_backend("highs")


def costs_at_random_states(case, seed, allowance):
    """Rows of the plain relaxation's cost, the tight one's, and that of the blocks as LPs."""
    expansion, rng, rows = as_expansion(System(case), "shared"), np.random.default_rng(seed), []
    for year in [*expansion.periods] * 2:
        state = expansion.state(rng.integers(0, expansion.max_units + 1)) * year.allowed
        fine, probe = year.probe(state, HIGHS)
        fit = [probe], np.array([allowance * fine])
        blocks = sum(lp_cost(year.block(k), state) for k in range(year.block_count))
        stages = year.relaxation(*fit), year.tight_relaxation(*fit)
        rows.append([*(lp_cost(stage, state) for stage in stages), blocks])
    return np.array(rows).T


@pytest.mark.parametrize("shape", ["plain", "format 2", "format 3"])
@pytest.mark.parametrize("seed", range(3))
def test_it_lies_between_the_plain_relaxation_and_the_blocks(seed, shape):
    case = small_case(seed, extras=seed > 0)
    if shape != "plain":
        case = with_additions(case, [name for name in ADDITIONS if name != "hard cap"])
    if shape == "format 3":
        case = with_format_3(case, FORMAT_3)
    for allowance in (0.1, 1e-9):
        plain, tight, blocks = costs_at_random_states(case, seed, allowance)
        assert (plain <= tight + 1e-6).all() and (tight <= blocks + 1e-6).all()
    assert (tight - plain).max() > 1e-3  # coarse groups can hide congestion, and then all the gain


@pytest.mark.parametrize("seed", range(4))
def test_without_congestion_one_group_has_the_cost_of_the_blocks(seed):
    plain, tight, blocks = costs_at_random_states(costly_starts(seed), seed, 1e6)
    assert tight == close(blocks) and (blocks - plain).max() > 1


def with_cuts(case, seed, **limits):
    """A year's small, cut and tight relaxations, and the states and prices that the cuts are for."""
    expansion, rng = as_expansion(System(case), "shared"), np.random.default_rng(seed)
    year, units = expansion.periods[-1], rng.integers(0, [expansion.max_units + 1] * 8)
    fit, prices = ([], np.zeros(0)), rng.uniform(0, 2, len(expansion.owner))
    small, tight = year.relaxation(*fit), year.tight_relaxation(*fit)
    states = expansion.state(units) * year.allowed
    costs = np.array([lp_cost(small, state) for state in states]) + states @ prices
    given = small, [], tight, HIGHS, states, costs, prices
    cuts = tightening.tight_cuts(*given, nda.Limits(absolute_gap=1e-7, **limits)).answer
    cut = relaxations.with_cuts(small, cuts) if cuts else None
    return small, cut, tight, states, prices


@pytest.mark.parametrize("shape", ["costly starts", "format 3"])
@pytest.mark.parametrize("seed", range(3))
def test_cuts_reach_the_tight_relaxation_at_the_cheapest_state_and_pass_it_nowhere(seed, shape):
    case = costly_starts(seed)
    if shape == "format 3":
        case = with_additions(case, [name for name in ADDITIONS if name != "hard cap"])
        case = with_format_3(case, FORMAT_3)
    *stages, states, prices = with_cuts(case, seed)
    fractions = np.random.default_rng(seed).uniform(0, states.max(axis=0), (4, len(prices)))
    small, cut, tight = (
        np.array([lp_cost(stage, state) + prices @ state for state in (*states, *fractions)])
        for stage in stages
    )
    assert (small <= cut + 1e-6).all() and (cut <= tight + 1e-6).all()
    assert small[:8].min() + 1e-5 < cut[:8].min() == pytest.approx(tight[:8].min(), abs=1e-6)


def test_there_is_no_cut_once_time_is_up():
    assert with_cuts(costly_starts(0), 0, deadline=0.0)[1] is None


def test_a_tight_relaxation_that_does_not_extend_the_small_one_is_refused(monkeypatch):
    monkeypatch.setattr(Year, "tight_relaxation", lambda year, *fit: year.block(0))
    with pytest.raises(nda.InputError, match=r"of period \d must begin with the rows and columns"):
        gtcep.solve(committing(1), gap=1e-7)
