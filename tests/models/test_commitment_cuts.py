"""The cuts that count commitment in a year's relaxation, against the exact days."""

from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.core.expansion import operating_cuts, tightening
from nda.core.expansion.relaxations import Relaxations, with_cuts
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import Year, as_expansion
from tests.models.small import ADDITIONS, FORMAT_3, Plain, small_case, with_additions, with_format_3
from tests.support import assert_solved, close

HIGHS = nda.get_backend("highs")


def lp_cost(stage, state):
    problem = nda.Problem.chain([replace(stage, integrality=0)], initial_state=state)
    return nda.solve_extensive(problem, gap=0).objective


def exact_cost(year, state):
    problems = [
        nda.Problem.chain([year.block(k)], initial_state=state) for k in range(year.block_count)
    ]
    return sum(nda.solve_extensive(problem, gap=0).upper_bound for problem in problems)


def cut_at(year, fit, state, rough, deadline=np.inf):
    given = (
        year,
        fit,
        year.relaxation(*fit),
        state,
        rough,
        HIGHS,
        nda.Limits(0, 0, deadline),
        np.inf,
    )
    return operating_cuts.lagrangian_cut(*given).answer[0]


def shaped(case, shape):
    if shape != "plain":
        case = with_additions(case, [name for name in ADDITIONS if name != "hard cap"])
    return with_format_3(case, FORMAT_3) if shape == "format 3" else case


@pytest.mark.parametrize("shape", ["plain", "format 2", "format 3"])
@pytest.mark.parametrize("seed", [0, 1, 3])  # with seed 2, commitment costs nothing
def test_no_cut_passes_the_exact_days_at_any_state(seed, shape):
    """The later shapes have storage, minimum times and yearly limits."""
    case, rng = shaped(small_case(seed, extras=seed > 0), shape), np.random.default_rng(seed)
    for plant in case.thermal.values():
        plant.startup_cost = 20_000.0
    expansion, gains = as_expansion(System(case), "shared"), []
    year, units = expansion.periods[-1], rng.integers(0, [expansion.max_units + 1] * 3)
    steps = np.eye(len(units[0]), dtype=int)
    near = np.vstack([units, units[0] + steps, units[0] - steps]).clip(0, expansion.max_units)
    states = np.unique(expansion.state(near) * year.allowed, axis=0)
    exact = np.array([exact_cost(year, state) for state in states])
    for allowance in (0.1, 1e-9):
        fine, probe = year.probe(origin := expansion.state(units[0]) * year.allowed, HIGHS)
        uncut = year.relaxation(*(fit := ([probe], np.array([allowance * fine]))))
        cuts = [cut_at(year, fit, origin, rough) for rough in (True, False)]
        cuts.append(operating_cuts.cut_from(uncut, origin, exact_cost(year, origin), (), HIGHS))
        given = year.tight_relaxation(*fit), HIGHS, origin[None], np.zeros(1), 0 * origin
        tight = tightening.tight_cuts(uncut, [], *given, nda.Limits(absolute_gap=1e-7)).answer
        together = with_cuts(uncut, [*filter(None, cuts), *tight])
        assert (np.array([lp_cost(together, state) for state in states]) <= exact + 1e-6).all()
        for cut in filter(None, cuts):
            costs = np.array([lp_cost(with_cuts(uncut, [cut]), state) for state in states])
            plain = np.array([lp_cost(uncut, state) for state in states])
            assert (plain <= costs + 1e-6).all() and (costs <= exact + 1e-6).all()
            assert (costs - plain)[~cut.reaches(states)].max(initial=0) < 1e-6
            gains.append((costs - plain).max())
        tightest = with_cuts(uncut, cuts[-1:]) if cuts[-1] else uncut
        assert lp_cost(tightest, origin) == close(exact_cost(year, origin))
    assert max(gains) > 1e-3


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
def test_without_congestion_a_cut_has_the_cost_of_the_exact_days(seed):
    expansion = as_expansion(System(costly_starts(seed)), "shared")
    year, fit = expansion.periods[-1], ([], np.zeros(0))
    uncut, state = year.relaxation(*fit), 1.0 * year.allowed
    rough, tight = (
        lp_cost(with_cuts(uncut, [cut_at(year, fit, state, r)]), state) for r in (True, False)
    )
    assert lp_cost(uncut, state) < rough < tight == close(exact_cost(year, state))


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
    errors, cut = [], Relaxations.tighten

    def checked(self, *given):
        changed = cut(self, *given)
        for own in self.periods:
            for key in own.probed if own.stage is not own.uncut else ():
                state = own.expansion.state(np.frombuffer(key, np.int64))
                plain = own.period.probe(state, HIGHS)[0] - lp_cost(own.uncut, state)
                errors.append((own.probed[key][0] - own.solved[key][0] - plain, own.added[key]))
        return changed

    monkeypatch.setattr(Relaxations, "tighten", checked)
    gtcep.solve(costly_starts(1), max_iterations=6)
    differences, added = np.array(errors).T
    assert abs(differences).max() < 1e-5 and added.max() > 0.1


@pytest.mark.parametrize("cuts", ["SB+I", "L"])
def test_the_paper_s_patterns_count_commitment(cuts):
    """On the relaxations alone, which is the phase that has no MIP of a whole year."""
    optimum, bounds = Plain(case := committing(1)).optimum(), []
    for on in (False, True):
        result = gtcep.solve(
            case, cuts=cuts, max_iterations=3, strategy=nda.Strategy(tight_bound=on)
        )
        bounds.append(result.lower_bound)
    assert bounds[0] + 0.1 < bounds[1] <= optimum + 1e-7


def test_a_lagrangian_with_other_columns_than_the_relaxation_is_refused(monkeypatch):
    monkeypatch.setattr(Year, "lagrangian", lambda year, *given: (year.block(0), [year.block(0)]))
    with pytest.raises(nda.InputError, match="must have the columns of its relaxation"):
        gtcep.solve(committing(1), gap=1e-7)
