"""Case format 3, the hourly check, and planning for the year."""

import json
from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.models.gtcep import Profile
from nda.report import render_report, write_results
from tests.models.small import FORMAT_3, Plain, small_case, with_additions, with_format_3
from tests.support import ROOT, assert_solved, close, command


def case_with(additions, earlier=(), **shape):
    return with_format_3(with_additions(small_case(0, **shape), earlier), additions)


@pytest.mark.parametrize("addition", FORMAT_3)
@pytest.mark.sweep(1)
def test_each_matters_and_agrees_with_the_model_written_plainly(addition):
    optimum = Plain(case := case_with([addition], ["prices"])).optimum()
    assert_solved(result := gtcep.solve(case, gap=1e-7), optimum)
    assert sum(result.costs.values()) == close(optimum)
    if addition == "yearly":
        case.storage["cavern"].cycle = "day"
    other = case if addition == "yearly" else case_with([], ["prices"])
    assert optimum != close(Plain(other).optimum(), 1e-5)


def test_all_together_in_every_method():
    optimum = Plain(case := case_with(FORMAT_3, years=1)).optimum()
    for method in ("priced", "nested", "master", "extensive"):
        assert_solved(result := gtcep.solve(case, method=method, gap=1e-7), optimum)
    levels = [row for row in result.table("storage_year") if row["asset"] == "cavern"]
    assert len(levels) == 24 and max(row["level_mwh"] for row in levels) > 100
    assert "Storage through the year" in render_report(result)


def one_bus(**fields):
    """A plant of 100 MW at 50 USD/MWh, of which more can be built, under a flat load of 90 MW."""
    limits = dict.fromkeys(("max_mw", "ramp_up_mw", "ramp_down_mw", "startup_mw"), 100)
    own = {"min_mw": 0, "variable_cost": 50, "existing": 1, "max_new": 2, "investment_per_kw": 100}
    day = Profile(np.array([24.0]), np.ones(1))
    case = small_case(0, scenarios=1)
    usual = {
        "buses": {"a": 1.0},
        "thermal": {"gas": gtcep.Thermal(name="gas", bus="a", **limits, **own)},
        "renewables": {},
        "lines": {},
        "demand": {2030: 788.4},
        "reserve_fraction": 0,
        "discount_rate": 0,
        "profiles": {(name, "d"): day for name in fields.get("scenarios", case.scenarios)},
    }
    return replace(case, **usual | fields)


def test_scenarios_that_last_let_a_plan_wait(warned):
    """High growth doubles the load in the third year. It is known in the second, when plants are cheaper."""
    case = one_bus(scenarios={"low": 0.5, "high": 0.5}, demand=dict.fromkeys((1, 2, 3), 788.4))
    case.scenario_demand, case.prices = (
        {(3, "high"): 1576.8},
        {(3, "gas"): {"investment_per_kw": 300}},
    )
    running = 788.4 * 3.5 * 0.05
    assert gtcep.solve(case, structure="adaptive").objective == close(running + 10)
    case.transitions = {("low", "low"): 1, ("high", "high"): 1}
    result = gtcep.solve(case, structure="adaptive")
    assert result.objective == close(running + 5)
    assert result.plan == [{"year": 2, "branch": "high", "asset": "gas", "new_units": 1}]
    assert not warned()
    assert gtcep.solve(case).objective == close(running + 10) and "transitions.csv" in " ".join(
        warned()
    )


def test_a_hard_margin_that_cannot_be_met():
    result = gtcep.solve(one_bus(planning_margin=2.5))
    assert result.status == "infeasible" and "capacity_shortfall_cost" in result.message


def with_hours(case, count=340):
    rng = np.random.default_rng(1)
    names = next(iter(case.profiles.values())).availability
    load = rng.uniform(0.5, 1.5, count)
    case.hourly = {
        "": Profile(np.ones(count), load / load.mean(), {n: rng.random(count) for n in names})
    }
    return case


@pytest.mark.parametrize("earlier", [["storage", "cap", "energy", "links"], ["hard cap", "loads"]])
@pytest.mark.parametrize("built", [["ac", "quick"], ["slow", "wind", "bc"], ["slow"]])
def test_the_hourly_check_against_the_year_as_one_day(earlier, built):
    """Without commitment and reserve the model is the check, and its lines have angles."""
    case = with_hours(case_with(["reservoir", "futures"], earlier, years=1, scenarios=1))
    case.scenario_demand[2030, "s0"] = 3 * case.demand[2030]
    plan = [{"year": 2030, "asset": name, "new_units": 1} for name in built]
    [row] = gtcep.evaluate(case, plan, hourly=True).hourly
    case.days, case.profiles = {"d": 8760 / 340}, {("s0", "d"): case.hourly[""]}
    case.calendar, case.reserve_fraction = {}, 0
    for asset in case.assets:
        asset.existing, asset.max_new = asset.existing + (asset.name in built), 0
    for plant in case.thermal.values():
        plant.min_mw, plant.ramp_up_mw, plant.ramp_down_mw, plant.startup_mw = 0, 999, 999, 999
    for store in case.storage.values():
        store.cycle = "day"
    whole = gtcep.solve(case, method="extensive", gap=1e-7)
    [year] = whole.table("years")
    assert row["cost_musd"] == close(whole.objective, 2e-4)
    assert row["unserved_gwh"] == close(year["unserved_gwh"], 2e-3) and row["unserved_gwh"] > 1
    assert row["demand_gwh"] == close(year["demand_gwh"])


def misleading():
    """The day is flat. In the year, a tenth of the hours have a load of 171 MW."""
    load = np.where(np.arange(400) % 10, 0.9, 1.9)
    case = one_bus(
        hourly={"": Profile(np.ones(400), load)}, max_emissions={2030: 0.3}, emission_excess_cost=20
    )
    case.thermal["gas"].emissions_t_per_mwh, case.thermal["gas"].technology = 0.5, "gas"
    return case


def test_the_check_finds_what_the_days_hide():
    result = gtcep.evaluate(misleading(), [], hourly=True)
    [row] = result.hourly
    assert (row["days_unserved_gwh"], row["unserved_gwh"]) == (0, close(71 * 0.876, 1e-3))
    assert (row["loss_of_load_hours"], row["cap_usd_per_t"]) == (close(876), close(20, 1e-3))
    assert row["emissions_mt"] == close((788.4 - 71 * 0.876) / 2000, 1e-3)
    assert "The days mislead in year 2030" in render_report(result)
    assert "hourly check is missing" in render_report(gtcep.evaluate(misleading(), []))


def test_planning_for_the_year_mends_the_plan(tmp_path):
    gtcep.save_case(misleading(), folder := tmp_path / "case")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = command("solve", folder, "--hourly", "--json", "--out", tmp_path / "out")
    found = json.loads(done.stdout)
    assert found["plan"] == [{"year": 2030, "asset": "gas", "new_units": 1}]
    assert (
        found["hourly"][0]["unserved_gwh"] == close(0, 1e-3) and "Checked every hour" in done.stderr
    )
    days = gtcep.solve(folder)
    assert days.plan == [] and found["lower_bound"] <= days.objective + 1e-6
    assert found["objective"] == close(days.objective + 10) and found["status"] == "stalled"
    assert "representative days only" in found["message"]
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    write_results(days, tmp_path / "out")  # the other plan's check must not stay
    assert not (tmp_path / "out" / "hourly_check.csv").exists()


def test_the_check_needs_hours_and_time():
    with pytest.raises(nda.InputError, match="nda days"):
        gtcep.solve(one_bus(), hourly=True)
    result = gtcep.evaluate(misleading(), [], hourly=True, time_limit=0)
    assert result.status == "time_limit" and not result.hourly


def everything():
    case = with_hours(case_with(FORMAT_3), 30)
    case.transitions = {("s0", "s0"): 1.0, ("s1", "s0"): 0.25, ("s1", "s1"): 0.75}
    case.thermal["old"].technology = "hydro"
    return case


def test_format_3_is_saved_and_read(tmp_path):
    gtcep.save_case(everything(), tmp_path)
    assert "format = 3" in (tmp_path / "case.toml").read_text()
    assert (
        gtcep.load_case(tmp_path)
        == everything()
        == gtcep.load_case(ROOT / "tests/data/case-format-3")
    )


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("calendar", ",4,e", ",4,x", "line 5, column 3 (day): there is no day 'x'"),
        ("calendar", ",4,e", ",40,e", "must be consecutive"),
        ("days", "e,4", "e,9", "'e' stands for 4 dates"),
        ("storage", ",year,", ",week,", "day or year"),
        ("storage", "river", "brook", "no profile 'brook'"),
        ("transitions", "0.75", "0.5", "from 's1' sum to 0.75"),
        ("demand", ",s1", ",s7", "no scenario 's7'"),
        ("prices", "200,,,s1", "200,5,,s1", "no other price"),
        ("hourly", "\n2,", "\n2,-", "line 3, column 2 (load)"),
        ("renewables", ",0.3", ",30", "as a fraction"),
    ],
)
def test_faults_are_named(tmp_path, table, old, new, words):
    gtcep.save_case(everything(), tmp_path)
    path = tmp_path / f"{table}.csv"
    path.write_text(path.read_text().replace(old, new, 1))
    assert any(words in str(fault) and not fault.warning for fault in gtcep.check_case(tmp_path))


def test_a_long_store_on_a_daily_cycle_is_a_warning():
    case = case_with(["yearly"])
    case.storage["cavern"].cycle = "day"
    assert any("set cycle to year" in fault.message for fault in gtcep.check_case(case))


def test_days_keeps_the_hours_and_a_calendar(tmp_path, warned):
    hours = np.arange(8760)
    load, winter = 100 + 10 * np.sin(hours * np.pi / 12), (hours < 2160) | (hours >= 8040)
    load += 80 * winter + (hours == 486)
    lines = [f"{hour},{mw},0.5" for hour, mw in zip(hours, load)]
    (tmp_path / "year.csv").write_text("\n".join(["hour,load,wind", *lines]))
    gtcep.init_case(folder := tmp_path / "case")
    gtcep.representative_days([tmp_path / "year.csv"], days=3).save(folder)
    case = gtcep.load_case(folder)
    assert case.hourly[""].load == close(load / load.mean(), 1e-5) and not warned()
    dates = case.calendar[""]
    assert len(dates) == 365 and dates.index("peak") == 20 and dates[0] == dates[350] != dates[180]
    assert "year.csv" in case.assumptions


def test_the_report_counts_hydro_and_shows_retirements():
    case = one_bus(demand={2030: 788.4, 2035: 788.4})
    case.thermal["dam"] = replace(
        case.thermal["gas"], name="dam", max_mw=45, variable_cost=0, max_new=0
    )
    case.thermal["dam"].technology, case.thermal["dam"].retirement_year = "Hydro", 2035
    result = gtcep.solve(case)
    first, last = result.table("years")
    assert (first["renewable_share"], last["renewable_share"]) == (close(0.5), 0)
    assert (first["peak_mw"], first["firm_mw"], last["margin"]) == (close(90), 145, close(1 / 9))
    page = render_report(result)
    assert "1 × dam (45 MW)" in page and "<b>37.5</b><span>USD per MWh" in page
    assert 'background:#2f6690"></i>Hydro' in page


def test_an_older_case_may_have_files_of_the_new_names(tmp_path):
    gtcep.save_case(case := gtcep.load_case("garver"), tmp_path)
    (tmp_path / "hourly.csv").write_text("date,hour,load\n2030-01-01,1,500\n2030-01-02,1,520\n")
    (tmp_path / "calendar.csv").write_text("holiday,date\nNew Year,2030-01-01\n")
    assert gtcep.load_case(tmp_path) == case
    assert (
        sum("this table is not used" in fault.message for fault in gtcep.check_case(tmp_path)) == 2
    )
