"""The relaxation that has starts and ramps, and the cuts that pricing takes from it."""

from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.core.expansion import tightening
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import Year, as_expansion
from tests.models.small import ADDITIONS, FORMAT_3, Plain, small_case, with_additions, with_format_3
from tests.support import assert_solved, close

HIGHS = nda.get_backend("highs")


def lp_cost(stage, state):
    problem = nda.Problem.chain([replace(stage, integrality=0)], initial_state=state)
    return nda.solve_extensive(problem, gap=0).objective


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


def costly_starts(seed):
    """A case whose network never binds, and whose units have no minimum times."""
    case = small_case(seed)
    case.max_angle_degrees = 90.0
    for line in case.lines.values():
        line.existing, line.max_new, line.max_mw = 1, 0, 1000.0
    for plant in case.thermal.values():
        plant.startup_cost = 20_000.0
    return case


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
    given = small, tight, len(small.b), HIGHS, states, costs, prices
    cut = tightening.with_cuts(*given, nda.Limits(absolute_gap=1e-7, **limits)).answer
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


def committing(seed):
    """A case whose thermal plants all stand, so that starts cost the same in any plan."""
    case = costly_starts(seed)
    for plant in case.thermal.values():
        plant.existing, plant.max_new = plant.existing + plant.max_new + 1, 0
    return case


@pytest.mark.parametrize("seed", [1, 2])
def test_the_tight_bound_on_and_off(seed):
    optimum, bounds = Plain(case := committing(seed)).optimum(), []
    for on in (False, True):
        result = gtcep.solve(case, gap=1e-7, strategy=nda.Strategy(tight_bound=on))
        assert_solved(result, optimum)
        assert ("cuts" in result.counters.by_family) == on
        bounds.append(result.history[1].lower_bound)
    assert bounds[0] + 0.1 < bounds[1] <= optimum + 1e-7


def test_cuts_hide_nothing_of_what_merging_hours_loses(monkeypatch):
    """A probed cost less the relaxation's is the same with cuts as without."""
    errors, cut = [], tightening.Tightening.cut

    def checked(self, *given):
        changed = cut(self, *given)
        for own in self._relaxations.periods:
            for key in own.probed if own.stage is not own.uncut else ():
                state = own.expansion.state(np.frombuffer(key, np.int64))
                plain = own.period.probe(state, HIGHS)[0] - lp_cost(own.uncut, state)
                errors.append((own.probed[key][0] - own.solved[key][0] - plain, own.added[key]))
        return changed

    monkeypatch.setattr(tightening.Tightening, "cut", checked)
    gtcep.solve(costly_starts(1), max_iterations=3)
    differences, added = np.array(errors).T
    assert abs(differences).max() < 1e-5 and added.max() > 0.1


def test_a_tight_relaxation_that_does_not_extend_the_small_one_is_refused(monkeypatch):
    monkeypatch.setattr(Year, "tight_relaxation", lambda year, *fit: year.block(0))
    with pytest.raises(nda.InputError, match=r"of period \d must begin with the rows and columns"):
        gtcep.solve(committing(1), gap=1e-7)
