"""From a history to a policy, and back: against known models, and against plans written out."""

import numpy as np
import pandas as pd
import pytest

import nda
from nda.report import plot_water_values, render_report
from tests.support import PUBLIC_DATA, close, command, needs_public_data


def known_history(cycles=300, memory=(0.6,), period=4, level=0.0, seed=0):
    """Two series with correlated noise, around seasonal means."""
    rng, values = np.random.default_rng(seed), np.zeros((cycles * period, 2))
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(values))
    for t in range(len(memory), len(values)):
        values[t] = (
            np.dot(memory, values[t - len(memory) : t][::-1]) + noise[t] if memory else noise[t]
        )
    return level + values + 3 * (np.arange(len(values)) % period)[:, None]


def inflows(cycles=40):
    return np.exp(
        1 + 0.3 * known_history(cycles)[:, :1] - 0.7 * (np.arange(4 * cycles) % 4)[:, None]
    )


@pytest.mark.parametrize("memory", [(), (0.6,), (-0.5,), (0.9, -0.4)])
@pytest.mark.parametrize("level", [0, 50])
def test_a_known_model_is_found(memory, level):
    process = nda.fit_par(history := known_history(memory=memory, level=level), period=4)
    assert process.order == len(memory)
    assert process.coefficients.mean(axis=(0, 2)) == pytest.approx(memory, abs=0.06)
    drawn = process.sample(4000, 4)
    assert drawn.mean(axis=(0, 2)) == pytest.approx(level + 3 * np.arange(4), abs=0.25)
    assert np.corrcoef(drawn[:, 2].T) == pytest.approx(np.corrcoef(history[2::4].T), abs=0.05)


@needs_public_data
def test_the_record_of_brazil():
    files = [PUBLIC_DATA / "brazil-hydro" / f"hist_{k}.csv" for k in range(4)]
    years = np.stack(
        [np.genfromtxt(f, delimiter=";", skip_header=1)[:, 1:] for f in files], axis=-1
    )
    process = nda.fit_par(years.reshape(-1, 4), period=12)
    drawn, whole = (
        process.sample(2000, 60)[:, 12:].reshape(-1, 12, 4),
        years[~np.isnan(years).any(axis=(1, 2))],
    )

    def figures(values):
        z = (values - values.mean(axis=0)) / values.std(axis=0)
        return (
            values.mean(axis=0),
            values.std(axis=0),
            (z[:, 1:] * z[:, :-1]).mean(axis=0),
            np.corrcoef(z.reshape(-1, 4).T),
        )

    ours, real = figures(drawn), figures(whole)
    assert abs(ours[0] / real[0] - 1).mean() < 0.03 and abs(ours[1] / real[1] - 1).mean() < 0.12
    assert abs(ours[2] - real[2]).mean() < 0.08 and abs(ours[3] - real[3]).max() < 0.1
    assert drawn.min() >= 0 and process.fit["correlation"] < 0.1


@pytest.mark.parametrize(("period", "step"), [(12, "MS"), (52, "W-MON"), (24, "h")])
def test_dates_give_the_seasons_despite_gaps_a_leap_week_and_a_late_start(period, step):
    index, rng = (
        pd.date_range("2001-07-02 05:00", periods=30 * period, freq=step),
        np.random.default_rng(0),
    )
    season = {
        12: index.month - 1,
        52: np.minimum(index.isocalendar().week, 52) - 1,
        24: index.hour,
    }[period]
    table = pd.DataFrame(
        {"river": np.array(season, float) + 1 + 0.1 * rng.random(len(index))}, index
    )
    table.iloc[5] = np.nan
    process = nda.fit_par(table.drop(index[40:43]).iloc[::-1], period)
    assert process.mean[:, 0] == pytest.approx(
        np.arange(period) + 1.05, abs=0.03
    ) and "river" in str(process)


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (known_history(2), "too short: 'series 0'"),
        (known_history(9).T, "down the rows"),
        (np.c_[known_history(9), np.ones(36)], "'series 2' is constant"),
        (pd.DataFrame({"a": [1.0, 2, 3], "b": [1, "dry", 2]}), "column 'b': 'dry'"),
        (np.ones((9, 4, 2)), r"shape \(time, series\)"),
        ([[1, 2], [3]], "rows of one length"),
    ],
)
def test_bad_history(history, words):
    with pytest.raises(nda.InputError, match=words):
        nda.fit_par(history, period=4)


def season(t, values, thermal=np.inf):
    """A reservoir of 10 and a demand of 5. Half the river can also be used at once, at a cost."""
    return nda.Stage(
        [0, 0, 0, 1 + t % 4, 0.5], [[-1, 1, 1, 0, 0], [0, 0, 1, 1, 1]], [values[0], 5], ["<=", "=="],
        ub=[0, 10, 5, thermal, values[0] / 2],
        offset=0.1 * values[0], state_in=[0], state_out=[1], name=f"season {t}",
        column_names=["before", "volume", "hydro", "thermal", "river"], row_names=["water", "demand"],
    )  # fmt: skip


def tree_of(process, steps, first, past):
    """The model's scenario tree, with the user's own stages and no states for lags."""
    stages, parents, level = [], [], [(None, past)]
    for t in range(steps):
        own, after = (first + t) % 4, []
        for parent, lags in level:
            predicted = process.intercept[own] + (process.coefficients[own] * lags).sum(axis=0)
            for values in predicted * (1 + process.noise[own]):
                after.append((len(stages), np.vstack([values, lags])[: process.order]))
                stages.append(season(t, values)), parents.append(parent)
        level = after
    return nda.Problem.tree(
        stages, parents, 1 / process.noise.shape[1], initial_state=[3], discount=0.9
    )


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_problem_is_the_model_s_scenario_tree(order):
    process, past = nda.fit_par(inflows(), 4, order=order, outcomes=3), np.array([[2.0], [5.0]])
    problem = process.problem(
        season, 4, initial_state={"before": 3}, first_season=1, past=past, discount=0.9
    )
    expected = nda.solve_extensive(tree_of(process, 4, 1, past[::-1][:order]))
    assert nda.solve(problem, gap=1e-8).objective == close(expected.objective)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda t, v: nda.Stage([v[0]], column_names=["sold"]),
            "cost of column 'sold'.*fit_lattice",
        ),
        (lambda t, v: nda.Stage([1], [[v[0]]], [1]), "entry of row '0'.*fit_lattice"),
        (lambda t, v: nda.Stage([1], [[1]], [min(v[0], 3)]), "not linear"),
        (lambda t, v: "stage", "must return a Stage"),
    ],
)
def test_what_would_make_cuts_false_is_refused(build, words):
    with pytest.raises(nda.InputError, match=words):
        nda.fit_par(inflows(), 4, order=1).problem(build, 3)


@pytest.fixture(scope="module")
def trained():
    process = nda.fit_par(pd.DataFrame(inflows(), columns=["inflow"]), 4, order=1, outcomes=4)
    return process, nda.solve(process.problem(season, 4, initial_state=[3]), gap=1e-8)


def test_a_replay_meets_its_rows_and_never_looks_ahead(trained, tmp_path):
    (process, result), years = trained, inflows().reshape(-1, 4, 1)
    result.save(tmp_path / "result.nda")
    paths = nda.load_result(tmp_path / "result.nda").replay(years, duals=True)
    made = [paths.decisions[t] for t in range(4)]
    assert sum(own.cost for own in made) == close(paths.values) and paths.outside == 0
    for t, own in enumerate(made):
        assert (
            own["inflow"] == close(years[:, t, 0]) and (own.state_out[:, 0] == own["volume"]).all()
        )
        assert (own["volume"] + own["hydro"] - own["before"] <= years[:, t, 0] + 1e-7).all()
    for year, value in zip(years[:5], paths.values):
        foresight = nda.Problem.chain(
            [season(t, own) for t, own in enumerate(year)], initial_state=[3]
        )
        assert value >= nda.solve_extensive(foresight).objective - 1e-7
    other = result.replay(years * np.array([1, 1, 9, 9])[:, None])
    assert other.decisions[1].x == close(made[1].x) and other.outside > 0
    fresh = result.replay(process.sample(4000, 4, past=process.mean[-1:])).estimate
    assert fresh.low < result.objective < fresh.high


def test_a_drought_beyond_the_training_still_gets_a_decision():
    process = nda.fit_par(inflows() + 3, 4, order=0, outcomes=3)
    result = nda.solve(process.problem(lambda t, v: season(t, v, thermal=0), 4, initial_state=[3]))
    assert result.status == "optimal"
    paths = result.replay([[[1.5], [3.4], [3.4], [9]], [[0], [0], [0], [0]]][:])
    assert np.isfinite(paths.values[0]) and paths.values[1] == np.inf and paths.outside >= 2


def test_feasibility_cuts_give_way_in_a_replay():
    def month(t, values):  # the second month takes 5 from the store, and can expect only 2
        A, columns = [[-1, 1, 1]], {"state_in": [0], "state_out": [1]}
        return nda.Stage([0, 0, -1], A, [values[0] - 5 * t], ub=[0, 20, 9], **columns)

    process = nda.fit_par(np.tile([[2.0], [2.0], [4.0], [4.0]], (3, 1)), 2, order=0, outcomes=2)
    result = nda.solve(process.problem(month, 2, initial_state=[2]))
    paths = result.replay([[0, 4]])
    assert (
        paths.forced == 1
        and paths.decisions[0].state_out[0] == close([2])
        and paths.values == close([-1])
    )


def prices(count, seed):
    rng, x = np.random.default_rng(seed), np.zeros((count, 12))
    for t in range(1, 12):
        x[:, t] = 0.7 * x[:, t - 1] + rng.normal(0, 0.7, count)
    return 40 + 10 * x + 5 * np.sin(np.arange(12))


def trade(t, values):
    costs, columns = [0, 0, -values[0], 0.9 * values[0]], {"state_in": [0], "state_out": [1]}
    return nda.Stage(costs, [[-1, 1, -1, 1]], [0], "==", ub=[0, 4, 1, 1], **columns)


def best_earnings(paths):
    """What the policy of dynamic programming, on a fine grid of prices, earns on some paths."""
    grid, levels, futures = np.linspace(-5, 5, 401), np.arange(5), [np.zeros((401, 5))]
    moves = np.exp(-0.5 * ((grid - 0.7 * grid[:, None]) / 0.7) ** 2)
    sold = levels[:, None] - levels
    gains, barred = np.where(sold > 0, 0.9, 1) * sold, 1e9 * (abs(sold) > 1)
    for t in range(11, 0, -1):
        best = (
            (40 + 10 * grid + 5 * np.sin(t))[:, None, None] * gains - barred + futures[0][:, None]
        ).max(axis=2)
        futures.insert(0, moves @ best / moves.sum(axis=1, keepdims=True))
    level, total = np.zeros(len(paths), int), 0
    for t, price in enumerate(paths.T):
        now, near = (
            price[:, None] * gains[level] - barred[level],
            grid.searchsorted((price - 40 - 5 * np.sin(t)) / 10),
        )
        level = (now + futures[t][near]).argmax(axis=1)
        total += now[np.arange(len(paths)), level]
    return total.mean()


def test_a_battery_on_a_lattice_earns_what_dynamic_programming_does():
    process, fresh = nda.fit_lattice(prices(3000, 0)[..., None], nodes=15), prices(500, 1)
    assert [len(own) for own in process.values] == [1] + [15] * 11 and process.fit[
        "explained"
    ] > 0.97
    assert all(
        (own.sum(axis=0) > 0).all() and own.sum(axis=1) == close([1] * len(own))
        for own in process.transitions
    )
    result = nda.solve(
        process.problem(trade, 12, initial_state=[0], maximize=True), max_iterations=20
    )
    assert result.replay(fresh).estimate.mean >= 0.98 * best_earnings(fresh) > 0


def test_a_lattice_that_is_not_linear_needs_the_function_again_and_can_cycle():
    def squared(t, values):
        return trade(t, values**2 / 40)

    process = nda.fit_lattice(prices(200, 0)[:, 1:4], nodes=3)
    problem = process.problem(
        squared, 3, initial_state=[0], maximize=True, cycle=True, discount=0.8, first_season=1
    )
    result, paths = nda.solve(problem, max_iterations=9), process.sample(3, 7, first_season=1)
    with pytest.raises(nda.InputError, match="pass build="):
        result.replay(paths)
    assert result.replay(paths, build=squared).table()["stage"].max() == 6


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_next_week_starts_from_this_week_s_cuts(trained, lost):
    process, result = trained
    later = process.problem(
        lambda t, v: season(t + lost, v), 4 - lost, initial_state=[8], first_season=lost, past=[[4]]
    )
    optimum, options = (
        nda.solve_extensive(later).objective,
        {"max_iterations": 1, "strategy": nda.Strategy.textbook()},
    )
    assert nda.solve(later, **options).gap > nda.solve(later, start=result, **options).gap
    assert nda.solve(later, start=result, gap=1e-8).objective == close(optimum)
    shorter = process.problem(season, 3, initial_state=[3])
    with pytest.warns(nda.NdaWarning, match="only its trial states"):
        found = nda.solve(shorter, start=result, gap=1e-8)
    assert found.objective == close(nda.solve_extensive(shorter).objective)
    with pytest.raises(nda.InputError, match="risk measure"):
        nda.solve(later, start=result, risk=nda.CVaR(0.5))


def test_cuts_that_rest_on_a_narrower_range_are_not_carried_over(warned):
    def problem(start):  # the state is handed straight on, and sold at the end
        on = nda.Stage([0], state_in=[0], state_out=[0])
        return nda.Problem.chain([on, on, nda.Stage([-1], state_in=[0])], initial_state=[start])

    assert nda.solve(problem(5), start=nda.solve(problem(1))).objective == close(-5)
    assert "not carried over" in " ".join(warned())


def test_an_endless_policy_gives_a_horizon_its_end_value():
    process = nda.fit_par(inflows(), 4, order=1, outcomes=2)
    shape = {"initial_state": [3], "discount": 0.7}
    endless = nda.solve(
        process.problem(season, 4, cycle=True, **shape),
        sampling=nda.Sampling(simulations=20),
        max_iterations=150,
    )
    finite = nda.solve(process.problem(season, 4, **shape).with_end(endless.end_value(3)), gap=1e-8)
    assert finite.objective == close(endless.lower_bound, 1e-3)
    assert "end" in finite.replay(inflows()[:4]).decisions


@pytest.mark.parametrize("sign", [1, -1])
def test_water_values_are_the_slopes_of_the_true_future_cost(sign):
    keep = nda.Stage(
        [2 * sign, 0], lb=[0, 1], ub=[8, 1], state_out=[0, 1], column_names=["volume", "<b>"]
    )
    use = nda.Stage([0, 0, 3 * sign], [[1, 1, 1]], [0], ">=", state_in=[0, 1])
    problem = nda.Problem.chain(
        [keep, nda.Node(use, [nda.Factor([0.5, 0.5], b={0: [3, 7]})])], maximize=sign < 0
    )

    class Everywhere:
        def trial_states(self, explorer):
            return {0: [[volume, 1] for volume in (1, 3, 7)]}

    result = nda.solve(problem, forward=Everywhere(), max_iterations=1)
    table = result.water_values("volume", points=4)
    assert table["volume"] == close([1, 3, 5, 7]) and table["value"] == close([3, 1.5, 1.5, 0])
    pytest.importorskip("matplotlib").use("Agg")
    assert "simulated mean" in plot_water_values(result, "volume").get_title()
    page = render_report(result)
    assert "Water value of volume" in page and "State &lt;b&gt;" in page and "Dual of row" in page


def test_the_command_replays_a_table(trained, tmp_path):
    (_, result), years = trained, inflows()[:9]
    result.save(saved := tmp_path / "result.nda")
    rows = [f"2001-{k + 1:02}-01;{value:.9f}".replace(".", ",") for k, [value] in enumerate(years)]
    (tmp_path / "history.csv").write_text("\n".join(["Date;Inflow", *rows]))
    done = command("simulate", saved, "--history", tmp_path / "history.csv", "--only", "cost")
    total = sum(float(line.split(",")[-1]) for line in done.stdout.splitlines()[1:])
    assert (
        total == close(result.replay(years[:8].reshape(2, 4)).values.sum())
        and "last 1 rows" in done.stderr
    )
    (tmp_path / "history.csv").write_text("inflow\n1\ndry\n")
    done = command("simulate", saved, "--history", tmp_path / "history.csv")
    assert done.returncode == 2 and "line 3, column 1 (inflow): expected a number" in done.stderr
