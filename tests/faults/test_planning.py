"""Faults met in a planning study."""

import csv
import datetime
import json
import math

from tests.faults.commands import RENEWABLES, THERMAL, nda, small_case, succeed

NETWORK = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
2 1 100 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 0 0 0 0 1 100 1 200 0;
];
mpc.branch = [
1 2 0 0.1 0 250 250 250 0 0 1 -30 30;
];
mpc.gencost = [
2 0 0 2 40 0;
];
"""


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def matpower_case(tmp_path):
    (tmp_path / "two.m").write_text(NETWORK)
    succeed("init", tmp_path / "case", "--matpower", tmp_path / "two.m")
    return tmp_path / "case"


def hourly_year(tmp_path):
    lines = ["time,load,wind,solar"]
    for hour in range(8760):
        time = datetime.datetime(2021, 1, 1) + datetime.timedelta(hours=hour)
        sun = max(0.0, math.sin((time.hour - 6) * math.pi / 12))
        load = 100 + 50 * sun + 40 * math.sin(hour * math.pi / 8760) ** 8
        lines.append(
            f"{time:%Y-%m-%d %H:%M},{load:.2f},{0.4 + 0.3 * math.sin(hour / 37):.3f},{0.8 * sun:.3f}"
        )
    (tmp_path / "year.csv").write_text("\n".join(lines))
    return tmp_path / "year.csv"


def test_days_keeps_a_forecast_that_the_planner_wrote(tmp_path):
    """The "peak" that is kept is the planner's energy times the made-up day, and no longer the network's."""
    case = matpower_case(tmp_path)
    (case / "demand.csv").write_text("year,energy_gwh\n2030,500\n2035,600\n")
    succeed("days", case, hourly_year(tmp_path))
    assert [float(row["energy_gwh"]) for row in rows(case / "demand.csv")] == [500, 600]


def test_the_report_does_not_call_real_days_made_up(tmp_path):
    case = matpower_case(tmp_path)
    succeed("days", case, hourly_year(tmp_path), "--days", 2)
    (tmp_path / "plan.csv").write_text("year,asset,new_units\n")
    succeed("evaluate", case, tmp_path / "plan.csv", "--out", tmp_path / "out")
    assert "made-up day" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_matpower_candidates_have_a_lifetime_or_the_assumptions_say_that_they_lack_one(tmp_path):
    """The tutorial warns that without one "a plan will rather have blackouts than build"."""
    case = matpower_case(tmp_path)
    assets = [
        row for table in ("thermal", "renewables", "lines") for row in rows(case / f"{table}.csv")
    ]
    lacking = [
        row["name"] for row in assets if int(row["max_new"]) and not row.get("lifetime_years")
    ]
    assert not lacking or "lifetime" in (case / "ASSUMED.txt").read_text(encoding="utf-8")


def test_evaluate_without_any_result_does_not_exit_with_0(tmp_path):
    """The exit status is documented as "0 with a result"."""
    (tmp_path / "plan.csv").write_text("year,asset,new_units\n")
    run = nda("evaluate", "ieee24", tmp_path / "plan.csv", "--time-limit", 0.001, "--json")
    assert json.loads(run.stdout)["objective"] is not None or run.returncode != 0


def test_evaluate_says_so_if_it_ignores_the_other_cases_demand(tmp_path):
    """A stress case with half as much demand again must not pass for tested."""
    case = small_case(tmp_path / "case")
    stress = small_case(tmp_path / "stress", demand="year,energy_gwh\n2030,1314\n")
    (tmp_path / "plan.csv").write_text("year,asset,new_units\n")
    run = nda(
        "evaluate", case, tmp_path / "plan.csv", "--scenarios", stress, "--out", tmp_path / "out"
    )
    used = (
        run.returncode == 0
        and round(float(rows(tmp_path / "out" / "years.csv")[0]["demand_gwh"])) == 1314
    )
    assert used or "demand.csv" in run.stdout + run.stderr


def test_a_reserve_that_is_missed_in_every_hour_is_reported(tmp_path):
    case = small_case(
        tmp_path / "case",
        reserve=0.05,
        thermal=THERMAL,
        renewables=RENEWABLES + "Wind,A,wind,300,1,0,0\n",
    )
    printed = succeed("solve", case, "--out", tmp_path / "out").replace(str(tmp_path), "")
    costs = {row["kind"]: float(row["musd"]) for row in rows(tmp_path / "out" / "costs.csv")}
    assert costs["reserve shortfall"] > 40
    assert "reserve" in printed.lower()
