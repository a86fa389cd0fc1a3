"""Data beyond what a policy was trained on, and files with more in them than is read."""

import datetime as dt

import numpy as np
import pytest

import nda
from nda.models import gtcep

# A day's load in MW, by the hour in which it begins. The peak is from 18:00 to 19:00.
SHAPE = [600, 580, 570, 560, 580, 620, 700, 780, 820, 840, 850, 850]
SHAPE += [840, 830, 820, 840, 900, 960, 1000, 970, 900, 800, 700, 640]
DATES = [dt.date(2023, 1, 1) + dt.timedelta(days) for days in range(20)]


def load_days(tmp_path, header, row, days=2):
    """The representative days of a load file that has `row(date, hour)` for each hour."""
    lines = [header, *(row(date, hour) for date in DATES for hour in range(24))]
    (path := tmp_path / "load.csv").write_text("\n".join(lines) + "\n")
    return gtcep.representative_days(sums={"load": path}, days=days)


def test_given_path_on_a_lattice_is_followed_or_refused():

    def sell(price):
        return nda.Stage(
            c=[0, 0, price],
            A=[[-1, 1, 1]],
            b=[0],
            sense="==",
            ub=[2, 2, 1],
            state_in=[0],
            state_out=[1],
        )

    problem = nda.Problem.lattice(
        [[sell(2)], [sell(1), sell(6)], [sell(3), sell(5)]],
        [[[1]], [[0.5, 0.5]], [[1, 0], [0, 1]]],
        initial_state=[2],
        maximize=True,
    )
    result = nda.solve(problem)
    try:  # history took a step that the model gives no chance
        paths = result.simulate(scenarios=[{"0.0": 0, "1.1": 0, "2.0": 0}])
    except nda.InputError as error:
        assert "2.0" in str(error) or "2.1" in str(error)
    else:
        assert "2.1" not in paths.decisions
        assert paths.values[0] == pytest.approx(6 + 3)


def test_integer_policy_on_history_beyond_the_trained_range():

    def month(arrivals):
        stage = nda.Stage(
            c=[0, 1, 5, 7],
            A=[[-1, 1, -3, -1]],
            b=[0],
            sense="==",
            ub=[np.inf, np.inf, 2, 4],
            integrality=1,
            state_in=[0],
            state_out=[1],
            column_names=["before", "stock", "batches", "singles"],
        )
        return nda.Node(stage, [nda.Factor([1 / len(arrivals)] * len(arrivals), b={0: arrivals})])

    def months(*arrivals):
        return nda.Problem.chain([month(each) for each in arrivals], initial_state=[0])

    result = nda.solve(months([-1], [-2, -4], [-1, -4]))
    assert result.objective == pytest.approx(16)
    history = result.simulate(1, problem=months([40], [-2], [-1]))
    assert history.values[0] == pytest.approx(40 + 38 + 37)  # nothing is bought


def test_terminal_cuts_are_taken_or_refused_with_a_true_reason():
    first = nda.Stage(c=[1], ub=[5], state_out=[0])
    last = nda.Stage(c=[0, 0], A=[[-1, 1]], b=[0], state_in=[0], state_out=[1])
    problem = nda.Problem.chain([first, last])
    try:  # what is left at the end saves 2 a unit
        result = nda.solve(problem, start={1: (np.array([10.0]), np.array([[-2.0]]))})
    except nda.InputError as error:
        assert "(1, 1), not (1, 1)" not in str(error)
    else:
        assert result.objective == pytest.approx(5)


def test_stamps_that_run_from_one_to_twenty_four_end_their_hours(tmp_path):
    found = load_days(
        tmp_path, "date,time,load", lambda date, hour: f"{date},{hour + 1:02}:00,{SHAPE[hour]}"
    )
    assert [int(day.load.argmax()) for day in found.profiles.values()] == [18, 18]


def test_a_price_is_not_added_to_demand(tmp_path):

    def row(date, hour):
        price = 900 if date == DATES[7] and hour in (8, 9) else 40 + hour
        return f"{date} {hour:02}:00,{SHAPE[hour]},{price}"

    try:
        found = load_days(tmp_path, "timestamp,TOTALDEMAND,RRP", row)
    except nda.InputError as error:
        assert "--load-columns" in str(error)
    else:
        for day in found.profiles.values():
            assert day.load / day.load.max() == pytest.approx(np.array(SHAPE) / 1000, abs=1e-4)


def test_matpower_tables_of_candidates_and_storage_are_read_or_mentioned(tmp_path):
    (path := tmp_path / "three.m").write_text(
        """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
2 1 150 0 0 0 1 1 0 230 1 1.1 0.9;
3 1 50 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [1 0 0 0 0 1 100 1 300 0];
mpc.branch = [1 2 0 0.1 0 300 0 0 0 0 1 -360 360];
mpc.ne_branch = [2 3 0 0.1 0 100 0 0 0 0 1 -30 30 7];
mpc.storage = [2 0 0 20 100 50 50 0.9 0.9 50 0 0 0 0 0 0 1];
"""
    )
    case, assumed = gtcep.from_matpower(path)
    said = "\n".join(assumed)
    reached = {bus for line in case.lines.values() for bus in (line.from_bus, line.to_bus)}
    assert "3" in reached or "ne_branch" in said
    assert case.storage or "mpc.storage" in said
