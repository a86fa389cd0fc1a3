"""Rare combinations, interruptions and bad input."""

import io
import json
import signal
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

import nda
from nda.models import gtcep


def hydro_and_gas():
    """Two scenarios of two load blocks. The reservoir's 440 GWh cover the 438 needed, for nothing."""

    def plant(name, **own):
        limits = {
            "max_mw": 100,
            "min_mw": 0,
            "ramp_up_mw": 100,
            "ramp_down_mw": 100,
            "startup_mw": 100,
        }
        return gtcep.Thermal(name=name, bus="a", **limits, **own)

    day = gtcep.Profile(np.array([12.0, 12.0]), np.array([1.2, 0.8]))
    return gtcep.Case(
        name="blocks",
        discount_rate=0,
        reserve_fraction=0,
        value_of_lost_load=1000,
        base_mva=100,
        max_angle_degrees=60,
        reference_bus="a",
        buses={"a": 1.0},
        thermal={
            "hydro": plant(
                "hydro", existing=1, max_new=0, investment_per_kw=0, variable_cost=10, max_gwh=440
            ),
            "gas": plant("gas", existing=0, max_new=1, investment_per_kw=500, variable_cost=50),
        },
        renewables={},
        lines={},
        demand={2030: 438},
        scenarios={"x": 0.5, "y": 0.5},
        days={"d": 365.0},
        profiles={("x", "d"): day, ("y", "d"): day},
    )


@pytest.mark.parametrize("method", ["priced", "nested"])
def test_yearly_limits_with_few_periods(method):
    result = gtcep.solve(hydro_and_gas(), method=method, time_limit=20)
    assert result.lower_bound <= 4.38 + 1e-6
    assert result.status == "optimal" and result.objective == pytest.approx(4.38)


def test_policy_of_an_optimal_result_is_optimal():
    first = nda.Stage([0], ub=1, state_out=[0], offset=1)
    store = nda.Stage([0, 0], ub=[0, 10], state_in=[0], state_out=[1])
    miss = nda.Stage([0, 1], [[-1, 1], [1, 1]], [-5, 5], ">=", state_in=[0])  # |stored - 5|
    result = nda.solve(nda.Problem.chain([first, store, miss]))
    assert result.status == "optimal" and result.objective == pytest.approx(1)
    assert result.simulate(1).values[0] == pytest.approx(1)


class WorstOfTwo:
    """A coherent measure: the dearer of two distributions, neither of which is the problem's."""

    def reweigh(self, probabilities, costs):
        if len(probabilities) != 2:
            return probabilities
        return max(np.array([[0.9, 0.1], [0.8, 0.2]]), key=lambda chances: chances @ costs)


@pytest.mark.parametrize("sampling", [True, False])
def test_risk_measure_below_the_mean(sampling):
    stages = [nda.Stage([1], lb=cost, ub=cost) for cost in (0, 0, 0, 100)]
    problem = nda.Problem.tree(stages, [None, 0, 1, 1], [1, 1, 0.5, 0.5])
    result = nda.solve(problem, risk=WorstOfTwo(), sampling=sampling, max_iterations=30)
    assert result.lower_bound == pytest.approx(20)


def lumpy():
    """Buy at 1, and cover what is short in lots of 2 at 3 each. The optimum is 3.7."""
    outcomes = [
        (0.5, nda.Stage([0, 3], [[1, 2]], [demand], ">=", integrality=[0, 1], state_in=[0]))
        for demand in (2.5, 3.7)
    ]
    return nda.Problem.chain([nda.Stage([1], ub=4, state_out=[0]), outcomes])


def interrupted_in(function, line, **options):
    """Solve, with Ctrl-C at the n-th line run in functions of that name. False if it never came."""
    seen = 0

    def count(frame, event, _):
        nonlocal seen
        seen += event == "line"
        if event == "line" and seen == line:
            signal.raise_signal(signal.SIGINT)
        return count

    def enter(frame, *_):
        is_ours = frame.f_globals.get("__name__", "").startswith("nda.")
        return count if is_ours and frame.f_code.co_name == function else None

    handler, tracer = signal.signal(signal.SIGINT, signal.default_int_handler), sys.gettrace()
    sys.settrace(enter)
    try:
        nda.solve(lumpy(), **options)
    finally:
        sys.settrace(tracer)
        signal.signal(signal.SIGINT, handler)
    return seen >= line


def resumes_after_each_line(function, lines, folder):
    for line in lines:
        options = {"cuts": "C", "max_iterations": 40, "checkpoint": folder / f"{line}.checkpoint"}
        if not interrupted_in(function, line, **options):
            pytest.fail(f"no function named {function!r} ran {line} lines")
        result = nda.solve(lumpy(), **options)
        assert result.status == "optimal", line
        assert result.objective == pytest.approx(3.7, rel=1e-3)


def test_ctrl_c_while_a_cell_is_split(tmp_path):
    resumes_after_each_line("split", range(8, 20), tmp_path)


def month(price, inflows):
    stage = nda.Stage(
        [0, 0, 0, price],
        [[-1, 1, 1, 0], [0, 0, 1, 1]],
        [0, 10],
        ["<=", "=="],
        ub=[0, 20, 10, 10],
        state_in=[0],
        state_out=[1],
    )
    return nda.Node(stage, [nda.Factor([1 / len(inflows)] * len(inflows), b={0: inflows})])


def reservoir():
    return nda.Problem.chain([month(1, [5]), month(2, [2, 8]), month(4, [2, 8])], initial_state=[4])


def endless_reservoir(discount):
    months = [month(1, [2, 8]), month(4, [2, 8])]
    return nda.Problem.cycle(months, discount=discount, initial_state=[4])


def two_beginnings(most):
    def buy(ub):
        return nda.Stage([1], ub=ub, state_out=[0])

    short = nda.Stage([0, 3], [[1, 1]], [5], ">=", state_in=[0])
    edges = [nda.Edge(None, "b", 0.5), nda.Edge(None, "a", 0.5)]
    edges += [nda.Edge("a", "short"), nda.Edge("b", "short")]
    return nda.Problem({"a": buy(most), "b": buy(9), "short": short}, edges)


def test_other_data_at_one_of_several_first_nodes():
    paths = nda.solve(two_beginnings(9)).simulate(scenarios=[{"a": 0}], problem=two_beginnings(2))
    assert paths.values[0] == pytest.approx(2 + 3 * 3)


def test_precision_on_a_linear_problem():
    first = nda.Stage([1], ub=10, state_out=[0])
    buy = nda.Stage([0, 1], ub=10, state_in=[0], state_out=[1])
    short = nda.Stage([0, 3], [[1, 1]], [4.5], ">=", state_in=[0])
    result = nda.solve(nda.Problem.chain([first, buy, short]), precision=1)
    assert result.status == "optimal" and result.objective == pytest.approx(5)


def test_precision_on_a_cycle_from_a_state_off_the_grid():
    options = {"max_iterations": 5, "sampling": nda.Sampling(simulations=4)}
    assert nda.solve(endless_reservoir(0.5), precision=3, **options).status != "infeasible"


def test_decide_at_an_unbounded_stage():
    result = nda.solve(reservoir())
    with pytest.raises(nda.InputError, match="falls without limit"):
        result.decide(2, [1], c={1: -1}, ub={1: np.inf}, A={(0, 1): 0})


def test_cycle_that_runs_dry():
    drain = nda.Stage([0, 1], [[-1, 1]], [-1], "==", ub=[0, 40], state_in=[0], state_out=[1])
    problem = nda.Problem.cycle([drain], discount=0.5, initial_state=[40])
    result = nda.solve(problem, sampling=nda.Sampling(simulations=200), max_iterations=200)
    assert result.status == "infeasible"


def test_start_from_an_unbounded_result():
    buy, sell = nda.Stage([1], state_out=[0]), nda.Stage([0, -2], [[-1, 1]], [5], state_in=[0])
    problem = nda.Problem.chain([buy, sell])
    first = nda.solve(problem)
    assert first.status == "unbounded"
    assert nda.solve(problem, start=first, max_iterations=50).status == "unbounded"


def test_start_with_the_same_risk_as_a_numpy_number():
    first = nda.solve(reservoir(), risk=nda.CVaR(np.float64(0.5)))
    assert nda.solve(reservoir(), risk=nda.CVaR(0.5), start=first).status == "optimal"


def rewrite(path, change, arrays=None):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        state = json.loads(old.read("state.json"))
        change(state)
        new.writestr("header.json", old.read("header.json"))
        new.writestr("state.json", json.dumps(state))
        new.writestr("arrays.bin", old.read("arrays.bin") + (arrays or b""))


def test_result_file_whose_arrays_overlap(tmp_path):
    nda.solve(reservoir()).save(path := tmp_path / "result.nda")
    many = [{"$array": "<f8", "shape": [125_000], "offset": 0}] * 200
    rewrite(path, lambda state: state.update(more=many), bytes(1_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(nda.InputError):
            nda.load_result(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * path.stat().st_size


def test_checkpoint_that_lacks_a_field(tmp_path):
    nda.solve(reservoir(), max_iterations=1, checkpoint=(path := tmp_path / "run.checkpoint"))
    rewrite(path, lambda state: state.pop("pools"))
    with pytest.raises(nda.InputError):
        nda.solve(reservoir(), checkpoint=path)


def test_infinite_gap():
    loose, optimum = nda.solve(reservoir(), gap=np.inf), nda.solve_extensive(reservoir()).objective
    assert (loose.status, loose.iterations) == ("optimal", 1)
    assert loose.lower_bound <= optimum + 1e-9 and optimum <= loose.objective + 1e-9


def too_many_to_list():
    stage = nda.Stage([1], np.ones((400, 1)), 0, ">=")
    factors = [nda.Factor([0.1] * 10, b={row: range(10)}) for row in range(400)]
    return nda.solve(nda.Problem.chain([nda.Node(stage, factors)]), sampling=False)


BAD_INPUT = {
    "no edge from the start": lambda: nda.solve(
        nda.Problem({0: month(1, [1])}, [nda.Edge(0, 0, discount=0.5)])
    ),
    "one scenario, not in a list": lambda: nda.solve(reservoir()).simulate(scenarios=[0, 1, 1]),
    "a ragged scenario": lambda: nda.solve(reservoir()).simulate(scenarios=[[0, [1, [1]], 1]]),
    "a cut that is no pair": lambda: nda.solve(reservoir(), start={0: 5}),
    "the class for a measure": lambda: nda.solve(reservoir(), risk=nda.CVaR),
    "text for a tail": lambda: nda.CVaR("0.1"),
    "no transitions": lambda: nda.Problem.lattice([[month(1, [1])]], None, initial_state=[1]),
    "no problem to evaluate": lambda: nda.evaluate("problem.sof.json", [1]),
    "a sampler's name": lambda: nda.solve(
        endless_reservoir(0.5), sampling=nda.Sampling(sampler="latin_hypercube")
    ),
    "1e400 outcomes to list": too_many_to_list,
}


@pytest.mark.parametrize("call", BAD_INPUT.values(), ids=BAD_INPUT)
def test_bad_input(call):
    with pytest.raises(nda.InputError):
        call()
