"""A plug-in gets what a built-in part gets, by what it declares."""

import numpy as np
import pytest

import nda
from examples.magnanti_wong import MagnantiWong
from examples.pereira_pinto import pereira_pinto
from examples.risk_adjusted_pass import RiskAdjustedPass
from nda.models.textbook import air_conditioners, hydrothermal
from tests import known
from tests.support import assert_solved, close, random_lp


def course(result):
    return [(line.lower_bound, line.upper_bound, line.solves) for line in result.history]


@pytest.mark.parametrize(
    ("family", "problem", "options"),
    [
        (nda.Benders(), hydrothermal(4, 9), {"sampling": nda.Sampling(simulations=2)}),
        (nda.IntegerOptimality(), known.knapsacks(2), {}),
        (nda.Lagrangian(), known.knapsacks(2), {}),
        (nda.CellCuts(), known.no_linear_cut(), {}),
    ],
)
def test_a_stranger_with_the_same_declarations_has_the_same_run(family, problem, options):
    declared = {key: getattr(family, key) for key in ("needs", "exact_at") if hasattr(family, key)}
    stranger = type("Stranger", (), {"name": "x", "cut": staticmethod(family.cut)} | declared)()
    ours, theirs = (
        nda.solve(problem, cuts=c, max_iterations=30, **options) for c in (family, stranger)
    )
    assert course(ours) == course(theirs) and ours.status == theirs.status


def test_a_name_gives_no_favours_and_an_override_is_called():
    class Impostor(nda.Benders):
        name, calls = "I", 0

        def cut(self, node, state):
            Impostor.calls += 1
            return super().cut(node, state)

    assert nda.solve(known.knapsacks(2), cuts=Impostor()).status == "stalled" and Impostor.calls


@pytest.mark.parametrize("seed", range(3))
def test_a_family_sees_the_node_its_outcome_and_the_duals(seed):
    problem, seen = random_lp(seed, stages=2, kinds="bTc"), set()

    class Looking:
        name = "looking"

        def cut(self, node, state):
            stage, duals, tangent = (
                node.stage,
                node.row_duals(state),
                nda.Benders().cut(node, state),
            )
            seen.add((node.name, *node.outcome.tolist()))
            lb, ub, reduced = stage.lb.copy(), stage.ub.copy(), (stage.c - duals @ stage.A).round(9)
            lb[stage.state_in] = ub[stage.state_in] = state
            dual_value = duals @ stage.b + reduced @ np.where(reduced >= 0, lb, ub) + stage.offset
            assert dual_value == close(tangent.nu + tangent.pi @ state)

    assert nda.solve(problem, cuts=Looking()).status == "optimal"
    assert seen == {(1, *outcome) for outcome in np.ndindex(3, 3, 3)}


@pytest.mark.parametrize("maximize", [False, True])
def test_a_forward_pass_sees_costs(maximize):
    sign, moves = -1 if maximize else 1, []
    buy = nda.Stage([sign], ub=10, state_out=[0])
    use = nda.Stage([0, 3 * sign], [[1, 1]], [12], ">=", state_in=[0])

    class Watching:
        def trial_states(self, explorer):
            moves.append(explorer.move(0, []))
            return {0: moves[-1].state}

    nda.solve(
        nda.Problem.chain([buy, use], maximize=maximize), forward=Watching(), max_iterations=3
    )
    assert (moves[-1].state[0], moves[-1].cost, moves[-1].future_cost) == (10, 10 * sign, 6 * sign)


def test_magnanti_wong_cuts_are_the_highest_at_the_core_point():
    """At a stock of 0, slopes from -5 to -1 are all tangents, and -1 is the best."""
    first = nda.Stage([9], ub=4, state_out=[0])
    last = nda.Stage([0, 1, 4], [[1, 1, 0], [1, 0, 1]], [3, 0], ">=", state_in=[0])
    result = nda.solve(nda.Problem.chain([first, last]), cuts=MagnantiWong())
    assert result.future_cost(0, [2]) == close(1) and result.objective == close(3)
    for problem in (random_lp(seed, complete=seed % 2) for seed in (1, 2, 3)):
        assert_solved(
            nda.solve(problem, cuts=MagnantiWong(), gap=1e-8),
            nda.solve_extensive(problem).objective,
        )


def test_the_risk_adjusted_pass_reaches_the_risk_averse_optimum():
    problem, risk = hydrothermal(4, 4), nda.CVaR(0.25, 0.5)
    result = nda.solve(problem, risk=risk, forward=RiskAdjustedPass(risk), gap=1e-8)
    assert result.lower_bound == close(nda.solve(problem, risk=risk, gap=1e-8).objective)


def test_pereira_and_pinto_stop_once_the_bound_is_in_the_interval():
    options = {"strategy": nda.Strategy.textbook(), "sampling": nda.Sampling(paths=50)}
    result = nda.solve(hydrothermal(8, 10), stop=pereira_pinto, **options)
    costs = np.array(result.history[-1].path_costs)
    assert result.status == "stopped" and result.iterations > 1 and len(costs) == 50
    assert abs(costs.mean() - result.lower_bound) <= 1.96 * costs.std(ddof=1) / 50**0.5


def test_solves_are_a_running_total_across_runs():
    first = nda.solve(air_conditioners(), max_iterations=1, strategy=nda.Strategy.textbook())
    second = nda.solve(air_conditioners(), start=first)
    work = [sum(own.solves for own in run.counters.by_family.values()) for run in (first, second)]
    assert [first.history[-1].solves, second.history[-1].solves] == [work[0], sum(work)]
