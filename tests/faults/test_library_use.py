"""Faults met when using the library from its documentation."""

import subprocess
import sys

import pytest

import nda
from nda.models.textbook import hydrothermal


def _buy():
    return nda.Stage([1, 2], ub=10, state_out=["a", "b"], column_names=["a", "b"])


def _use(order):
    """Needs 2 of a and 8 of b; a shortfall costs 3 and 5. Only the columns' order varies."""
    need, penalty = {"a": 2, "b": 8}, {"a": 3, "b": 5}
    return nda.Stage(
        [0, 0, *(penalty[k] for k in order)],
        [[1, 0, 1, 0], [0, 1, 0, 1]],
        [need[k] for k in order],
        ">=",
        state_in=list(order),
        column_names=[*order, *(f"short {k}" for k in order)],
    )


@pytest.mark.parametrize("orders", [["ba"], ["ab", "ba"]])
def test_states_with_the_same_names_in_another_order_are_not_crossed(orders):
    """The optimum is 18. Crossing a with b gives 12, or 24, as `optimal`."""
    problem = nda.Problem.chain([_buy(), [(1 / len(orders), _use(o)) for o in orders]])
    assert nda.solve(problem).objective == pytest.approx(18)


def test_a_bound_far_above_the_policys_own_cost_is_not_certified():
    """Cuts from a risk-averse run are too high for the neutral problem, and the simulation shows it."""
    problem = hydrothermal(stages=8, outcomes=10, reservoirs=1)
    averse = nda.solve(problem, risk=nda.CVaR(0.1, 0.9), max_iterations=10)
    cuts = {name: averse.cuts(name) for name in list(problem.nodes)[:-1]}
    try:
        result = nda.solve(problem, start=cuts, time_limit=20)
    except nda.NdaError:
        return  # "an error if the run disproves them"
    disproved = result.lower_bound > 1.5 * result.estimate.high
    assert not (disproved and result.status == "sampled"), result


def test_a_risk_averse_run_does_not_keep_time_for_an_estimate_that_it_never_makes():
    result = nda.solve(hydrothermal(), risk=nda.CVaR(0.1, 0.5), time_limit=3)
    assert result.status == "time_limit"
    assert result.estimate is not None or result.seconds > 0.95 * 3


def test_the_callers_own_highs_can_still_choose_its_threads_after_a_solve():
    """Without the call to nda this script succeeds. It needs two cores or more to fail."""
    script = """
import highspy, nda
from nda.models.textbook import air_conditioners
nda.solve(air_conditioners())
h = highspy.Highs()
h.silent()
h.setOptionValue("threads", 1)
x = h.addIntegral(0, 3)
h.addConstr(2 * x >= 1)
h.setObjective(x)
assert h.run() == highspy.HighsStatus.kOk
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr


def _two_states():
    names = ["volume", "inflow"]
    first = nda.Stage([1, 1], ub=10, state_out=names, column_names=names)
    second = nda.Stage([0, 0, 3], [[1, 1, 1]], [5], ">=", state_in=[0, 1])
    return nda.solve(nda.Problem.chain([first, second]))


def test_plot_future_cost_takes_a_state_as_a_mapping():
    """The reference says that a state may be a mapping from its columns' names to values."""
    pytest.importorskip("matplotlib").use("Agg")
    from nda.report import plot_future_cost

    axes = plot_future_cost(_two_states(), 0, "volume", at={"volume": 0, "inflow": 2})
    assert len(axes.lines) == 1


def test_render_report_takes_a_general_result():
    from nda.report import render_report

    assert "<html" in render_report(_two_states()).lower()
