"""Each family's cuts at every binary state, against brute force."""

import numpy as np
import pytest

import nda
from tests import known
from tests.support import SOLVERS, RandomProgram, close

FAMILIES = {
    "B": nda.Benders(),
    "SB": nda.StrengthenedBenders(),
    "I": nda.IntegerOptimality(),
    "bundle": nda.Lagrangian(nda.LevelBundle()),
    "subgradient": nda.Lagrangian(nda.Subgradient()),
}


class Recorder:
    """A family that asks all the others, at every state, once the run solves exactly."""

    name = "recorder"

    def __init__(self, states):
        self.states, self.cuts = states, {}

    def cut(self, node, state):
        if not self.cuts and node.gap == 0 and len(state) == 3:
            self.exact = np.array([node.solve(s).value for s in self.states])
            for name, family in FAMILIES.items():
                self.cuts[name] = [family.cut(node, s) for s in self.states]
        return None


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(4))
def test_valid_everywhere_and_tight_where_promised(seed, solver):
    program = RandomProgram(seed, stages=2, states=3)
    program.steps[1][0] = [(1.0, program.steps[1][0][0][1])]
    program.sign = 1
    states = np.array(program.domain, float)
    recorder = Recorder(states)
    # The run must not end before it is exact, so a second block has a gap that no cut here closes.
    first, second = program.problem().nodes.values()
    nodes = {0: first, 1: second, **{f"x{k}": n for k, n in known.no_linear_cut().nodes.items()}}
    edges = [
        nda.Edge(None, 0),
        nda.Edge(0, 1),
        nda.Edge(None, "x0", block=True, states=[]),
        nda.Edge("x0", "x1"),
    ]
    problem = nda.Problem(nodes, edges, initial_state=program.start)
    nda.solve(problem, cuts=recorder, solver=solver)
    step = program.steps[1][0][0][1]
    truth = np.array([program.outcome_value(1, 0, step, s) for s in program.domain])
    scale = 2.0 ** np.round(np.log2(abs(truth).max() / abs(recorder.exact).max()))  # the engine's
    assert scale * recorder.exact == close(truth)

    heights = {
        n: scale * np.array([nu + states @ pi for nu, pi in cuts])
        for n, cuts in recorder.cuts.items()
    }
    for name, table in heights.items():
        assert (table <= truth + 1e-6).all(), name
    assert (heights["SB"] >= heights["B"] - 1e-9).all()
    for name in ("I", "bundle", "subgradient"):
        assert heights[name].diagonal() == close(truth), name
    assert heights["B"].diagonal().sum() < truth.sum() - 0.1  # so tightness was not for free


@pytest.mark.parametrize(
    ("pattern", "order"),
    [("3SB+I", "SB SB SB I SB"), ("I+2SB", "I SB SB I SB"), (" b + l", "B L B L B")],
)
def test_patterns_run_in_the_written_order(pattern, order):
    schedule, history = nda.Pattern.parse(pattern), []
    for number in range(5):
        name = schedule.next_round(history).family.name
        history.append(nda.Iteration(number, 0, 1, 1, 0, name, 1))
    assert [line.family for line in history] == order.split()


@pytest.mark.parametrize("pattern", ["", "X", "0B", "SB+", "B++I", "-1B"])
def test_bad_patterns(pattern):
    with pytest.raises(nda.InputError, match="cuts"):
        nda.Pattern.parse(pattern)


def test_auto_escalates_only_after_benders_has_stalled():
    history = nda.solve(RandomProgram(0, states=3).problem(), gap=1e-8).history
    dearer = [k for k, line in enumerate(history) if line.family != "B"]
    assert dearer and history[0].family == "B"
    assert all(history[k - 1].stalled for k in dearer)
