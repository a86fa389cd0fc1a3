"""Using a trained policy: duals, new data, files, tables and plots."""

import csv
import io
import zipfile
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import nda
from nda.models.textbook import air_conditioners, hydrothermal
from nda.report import plot_fan, plot_future_cost
from tests import known
from tests.support import ROOT, RandomProgram, close, command, random_lp

matplotlib.use("agg")


def reservoir(inflows=((5,), (2, 8), (2, 8)), *, sign=1, water=1.0, row=1.0, start=3.3, demand=10):
    """Thermal power costs 1, 2 and 4. Water is counted in units of `water`."""

    def month(price, inflow):
        stage = nda.Stage(
            sign * np.array([0, 0, 0, price]),
            [[-water * row, water * row, row, 0], [0, 0, 1, 1]],
            [0, demand],
            ["<=", "=="],
            ub=[0, 20 / water, 10, 10],
            state_in=["before"],
            state_out="volume",
            column_names=["before", "volume", "hydro", "thermal"],
            row_names=["water", "demand"],
        )
        chances = [1 / len(inflow)] * len(inflow)
        return nda.Node(stage, [nda.Factor(chances, b={"water": row * np.array(inflow)})])

    months = [month(price, inflow) for price, inflow in zip((1, 2, 4), inflows)]
    return nda.Problem.chain(
        months, initial_state={"before": start / water}, maximize=sign < 0, discount=0.9
    )


def optimum(problem):
    return nda.solve_extensive(problem, gap=1e-10).objective


@pytest.fixture(scope="module")
def trained():
    return nda.solve(reservoir(), gap=1e-9)


@pytest.mark.parametrize("units", [{}, {"sign": -1}, {"water": 1e6, "row": 1e-5}])
def test_duals_are_the_slopes_of_the_optimum(units):
    result, base = nda.solve(reservoir(**units), gap=1e-9), optimum(reservoir(**units))
    first = result.simulate(4, duals=True).decisions[0]
    worth = (optimum(reservoir(start=3.31, **units)) - base) / 0.01
    assert worth * units.get("sign", 1) < -1  # the future sets the price, and not this month's fuel
    assert first.dual("water") * units.get("row", 1) == close([worth] * 4)
    assert first.marginal_value("before") / units.get("water", 1) == close([worth] * 4)
    assert (first.dual(0) == first.dual("water")).all() and first.marginal_values.shape == (4, 1)


def test_duals_are_not_discounted_to_the_start(trained):
    last = trained.decide(2, [1], b={"water": 2})
    assert (last.dual("demand")[0], last.marginal_value(0)[0]) == close((4, -4))
    dry = trained.simulate(scenarios=[[0, 0, 0]], duals=True, problem=reservoir([[0], [0], [0]]))
    assert dry.decisions[2].dual("demand") == close([4])


@pytest.mark.parametrize("cuts", ["B+I", "C"])
def test_duals_with_integers_are_those_of_the_lp_with_them_fixed(cuts):
    """Crates of 4 cost 5, and single units 2; what is left over is kept, in whole crates."""
    stage = nda.Stage(
        [0, 0.1, 5, 2], [[4, -4, 4, 1]], [9], ">=", ub=[0, 3, 9, 9], integrality=[0, 1, 1, 0],
        state_in=[0], state_out=[1],
    )  # fmt: skip
    result = nda.solve(nda.Problem.chain([stage] * 2, initial_state=[0]), cuts=cuts)
    for decisions in result.simulate(1, duals=True).decisions.values():
        assert decisions.x[0, 2:] == close([2, 1])
        assert (decisions.dual(0)[0], decisions.marginal_value(0)[0]) == close((2, -8))


def test_duals_follow_the_cuts_of_the_chosen_cell():
    result = nda.solve(known.control(3), cuts="C", max_iterations=8)
    del result._policy.state["lookahead_seconds"]  # so that `future_cost` is that of the cuts
    first = result.simulate(scenarios=[[1, 0, 0]], duals=True).decisions[0]
    [x] = first[1]
    value = [abs(y) + result.future_cost(0, [y]) for y in (x - 1e-6, x, x + 1e-6)]
    low, high = sorted(np.diff(value) / 1e-6)
    assert low - 1e-3 <= first.dual(0)[0] <= high + 1e-3


def test_duals_must_be_asked_for_and_named(trained):
    with pytest.raises(nda.InputError, match="duals=True"):
        trained.simulate(1).decisions[0].dual("water")
    with pytest.raises(nda.InputError, match="no row named 'watr'; did you mean 'water'"):
        trained.decide(0, [1]).dual("watr")
    with pytest.raises(nda.InputError, match="no row 5"):
        trained.decide(0, [1]).dual(5)


def by_hand(result, state, inflows):
    """The policy's cost on one path, by a search over the water that is kept."""
    total = 0.0
    for t, (price, inflow) in enumerate(zip((1, 2, 4), inflows)):
        kept = np.arange(0, min(state + inflow, 20) + 1e-9, 0.05)
        costs = price * (10 - np.minimum(state + inflow - kept, 10))
        best = np.argmin(costs + [result.future_cost(t, [x]) if t < 2 else 0 for x in kept])
        total, state = total + 0.9**t * costs[best], kept[best]
    return total


def test_history_and_single_decisions(trained):
    inflows = 1.5, 12, 0.5
    history = trained.simulate(2, problem=reservoir([[x] for x in inflows], start=6))
    assert history.values == close([by_hand(trained, 6, inflows)] * 2)
    state = {"before": 6}
    for t, inflow in enumerate(inflows):
        made = trained.decide(t, state, b={"water": inflow})
        assert isinstance(made, nda.Decisions) and made.x[0] == close(history.decisions[t].x[0])
        state = made["volume"]
    assert trained.decide(0, [3], b={0: 5}, c={"thermal": 50})["hydro"] == close([8])
    with pytest.raises(nda.InputError, match=r"no decision meets stage 1.*demand"):
        trained.decide(1, [0], b={"demand": 99})


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (RandomProgram(4, top=3, width=2).problem(), {"cuts": "B+I"}),
        (random_lp(2, kinds="bWcu"), {"strategy": nda.Strategy(multicut=True)}),
        (random_lp(3), {"risk": nda.CVaR(0.3, 0.5)}),
        (known.control(3), {"cuts": "C"}),
        (known.no_end(), {"max_iterations": 5}),
        (reservoir(water=1e6, row=1e-5), {}),
    ],
)
def test_a_saved_policy_and_its_own_problem_change_nothing(problem, options, tmp_path):
    result = nda.solve(problem, **{"max_iterations": 8} | options)
    result.save(tmp_path / "result.nda")
    loaded, expected = nda.load_result(tmp_path / "result.nda"), result.simulate(20).values
    assert loaded.simulate(20).values == close(expected)
    assert result.simulate(20, problem=loaded.problem).values == close(expected)
    assert loaded.history == result.history and loaded.estimate == result.estimate
    assert loaded.problem.fingerprint() == problem.fingerprint()
    further = nda.solve(loaded.problem, start=loaded, **options | {"max_iterations": 1})
    assert further.lower_bound >= result.lower_bound and further.iterations >= result.iterations


def test_a_mismatch_of_shape_names_the_node(trained):
    nodes = reservoir().nodes
    wider = replace(nodes[1].stage, A=np.ones((3, 4)), b=1, sense="<=", row_names=None)
    for steps, message in (
        ([nodes[0], wider, nodes[2]], "stage 1 differs .* number of rows: 3, and not 2"),
        (
            [nodes[0], nodes[1], replace(nodes[2].stage, state_in=[2])],
            "stage 2 differs .* state_in",
        ),
        ([nodes[0], nodes[1]], "ends at stage 1"),
        ([*nodes.values(), nodes[2]], "has a stage 3"),
    ):
        with pytest.raises(nda.InputError, match=message):
            trained.simulate(problem=nda.Problem.chain(steps, initial_state=[1]))


def test_a_result_file_of_format_1():
    result = nda.load_result(ROOT / "tests" / "data" / "result-format-1.nda")
    assert (result.status, result.iterations) == ("iteration_limit", 1)
    further = nda.solve(air_conditioners(), start=result)
    assert further.objective == close(62_500) and further.history[0] == result.history[0]


def test_damaged_and_foreign_files_are_refused(trained, tmp_path):
    trained.save(path := tmp_path / "result.nda")
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(tmp_path / "newer", "w") as newer:
        for name in archive.namelist():
            newer.writestr(name, archive.read(name).replace(b'"format": 3', b'"format": 4'))
    for data in (b"", whole[:-40], whole[:900] + bytes(9) + whole[909:]):
        path.write_bytes(data)
        with pytest.raises(nda.InputError, match="damaged"):
            nda.load_result(path)
    with pytest.raises(nda.InputError, match="newer nda"):
        nda.load_result(tmp_path / "newer")
    with pytest.raises(nda.InputError, match="is a checkpoint"):
        nda.load_result(ROOT / "tests" / "data" / "nested-format-1.checkpoint")


def test_a_failed_save_keeps_the_old_file(trained, tmp_path, monkeypatch):
    nda.solve_extensive(reservoir()).save(path := tmp_path / "result.nda")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(nda.InputError, match="No space left"):
        trained.save(path)
    assert nda.load_result(path).decisions[0]["thermal"] == close([10])
    assert list(tmp_path.iterdir()) == [path]


def test_the_table_and_the_plots(trained):
    found = trained.simulate(30, duals=True)
    frame = pd.DataFrame(found.table())
    assert len(frame) == 30 * 3 * (4 + 1 + 2 + 1) and frame["value"].dtype == float
    costs = frame[frame["kind"] == "cost"]
    totals = (costs["value"] * 0.9 ** costs["stage"]).groupby(costs["path"]).sum()
    assert totals.to_numpy() == close(found.values)
    median = plot_fan(found, "water").lines[0].get_ydata()
    assert median == close([np.median(found.decisions[t].dual("water")) for t in range(3)])
    x, y = plot_future_cost(trained, 1, "volume").lines[0].get_data()
    assert (x[0], x[-1], y[20]) == close((0, 20, trained.future_cost(1, {"volume": 2})))
    with pytest.raises(nda.InputError, match="did you mean 'hydro'"):
        plot_fan(found, "hidro")


def test_stages_go_on_rising_around_a_cycle():
    result = nda.solve(known.no_end(), max_iterations=2)
    assert result.simulate(scenarios=[[0] * 4]).table("cost")["stage"].tolist() == [0, 1, 2, 3]


def test_the_commands(tmp_path):
    nda.write_sof(hydrothermal(3, 2), problem := tmp_path / "p.sof.json")
    assert command("solve", problem, "--out", tmp_path / "out").returncode == 0
    done = command("simulate", tmp_path / "out", "--paths", 5, "--duals", "--problem", problem)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    expected = nda.load_result(tmp_path / "out" / "result.nda").simulate(5, duals=True).table()
    assert [float(row["value"]) for row in rows] == close(expected["value"].tolist())
    assert "statistical estimate" in done.stderr
    command("simulate", tmp_path / "out", "--only", "cost", "--out", tmp_path / "new")
    assert len((tmp_path / "new" / "simulation.csv").read_text().splitlines()) == 301
    assert command("simulate", problem).returncode == 2


def test_names_stand_for_indices():
    stage = reservoir().nodes[0].stage
    named = nda.Factor([1], A={("water", "hydro"): 2}, c={"thermal": 3}, ub={"volume": 1, 2: 4})
    plain = nda.Factor([1], A={(0, 2): 2}, c={3: 3}, ub={1: 1, 2: 4})
    first, second = (
        nda.Problem.chain([nda.Node(stage, [factor])], initial_state=start)
        for factor, start in ((named, {"before": 7}), (plain, [7]))
    )
    assert first.fingerprint() == second.fingerprint()
    for make, message in (
        (lambda: replace(stage, state_out=["volum"]), "did you mean 'volume'"),
        (lambda: nda.Stage([1], state_in=["x"]), "give column_names"),
        (lambda: nda.Node(stage, [nda.Factor([1], b={"water": 1, 0: 2})]), "twice"),
        (lambda: nda.Problem.chain([stage], initial_state={}), "no value for 'before'"),
    ):
        with pytest.raises(nda.InputError, match=message):
            make()
