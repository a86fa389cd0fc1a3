"""The relaxation that has starts and ramps, and the bound that pricing takes from it."""

from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.core.expansion import tightening
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion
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


@pytest.mark.parametrize("seed", [1, 2])
def test_the_tight_bound_on_and_off(seed, calls):
    case, seen = costly_starts(seed), calls(tightening, "proofs")
    for plant in case.thermal.values():
        plant.existing, plant.max_new = plant.existing + plant.max_new + 1, 0
    optimum, bounds = Plain(case).optimum(), []
    for on in (False, True):
        result = gtcep.solve(case, gap=1e-7, strategy=nda.Strategy(tight_bound=on))
        assert_solved(result, optimum)
        assert len(seen) == on
        bounds.append(result.history[1].lower_bound)
    assert bounds[0] + 0.1 < bounds[1] <= optimum + 1e-7


def test_a_tight_bound_that_runs_out_of_time_proves_nothing(monkeypatch, calls):
    monkeypatch.setattr(tightening, "_WORTH", -np.inf)
    monkeypatch.setattr(tightening, "_MOST_SHARE", 0.0)
    case, seen = costly_starts(0), calls(tightening, "proofs")
    assert_solved(result := gtcep.solve(case, gap=1e-7, time_limit=600), Plain(case).optimum())
    assert len(seen) == 1 and result.history[1].lower_bound == result.history[0].lower_bound
