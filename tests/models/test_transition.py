"""Clean shares, carbon paths, retirement, availability, decided projects, and any size."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.report import render_report, render_study, write_results
from tests.faults.test_more_planning import one_bus, plant
from tests.models.small import transition_case
from tests.support import PUBLIC_DATA, ROOT, close, needs_public_data

SAMPLE = ROOT / "tests" / "data" / "case-format-4"
FLAT = {"flat": (365.0, [100, 100])}
MUSD = 100 * 8760 / 1e6  # of a year of that load, at 1 USD/MWh


def solar(**more):
    own = {
        "bus": "town",
        "profile": "sun",
        "max_mw": 400,
        "existing": 0,
        "max_new": 1,
        "investment_per_kw": 10,
    }
    return gtcep.Renewable(name="solar", **own | more)


def with_sun(case, *plants):
    for profile in case.profiles.values():
        profile.availability["sun"] = 0.5 + 0 * profile.load
    case.renewables = {own.name: own for own in plants}
    return case


def test_a_clean_share_and_its_shadow_price():
    plants = [plant("coal", 0, 100, 20), plant("nuclear", 0, 100, 50, clean=1)]
    result = gtcep.solve(one_bus(plants, FLAT, min_clean_share={2030: 0.4}))
    assert result.objective == close(MUSD * (0.6 * 20 + 0.4 * 50))
    [row] = result.table("policies")
    assert (row["target"], row["reached"], row["price"]) == close((0.4, 0.4, 30))
    assert "30.0 USD/MWh" in render_report(result)


def test_a_carbon_price_of_the_period():
    case = one_bus([plant("coal", 0, 100, 20, emissions_t_per_mwh=1)], FLAT, emission_price=5.0)
    assert gtcep.solve(replace(case, emission_prices={2030: 30.0})).objective == close(MUSD * 50)


@pytest.mark.parametrize("method", ["auto", "priced", "nested", "master", "extensive"])
def test_any_size_with_a_credit(method):
    case = with_sun(
        one_bus([plant("coal", 0, 100, 20)], FLAT), solar(continuous=1, variable_cost=-5.0)
    )
    result = gtcep.solve(case, method=method, gap=1e-7)
    assert result.objective == close(2 - 5 * MUSD)
    assert result.plan == [{"year": 2030, "asset": "solar", "new_units": close(0.5)}]
    assert gtcep.evaluate(case, result.plan).objective == close(result.objective)


@pytest.mark.parametrize("start_cost", [0.0, 1.0], ids=["as a group", "one by one"])
def test_retirement(start_cost):
    coal = plant(
        "coal", 0, 100, 20, existing=3, fixed_cost_musd=7, may_retire=1, startup_cost=start_cost
    )
    result = gtcep.solve(case := one_bus([coal], FLAT))
    assert result.objective == close(20 * MUSD + 7)
    assert result.plan == [{"year": 2030, "asset": "coal", "new_units": -2}]
    assert {row["unit"] for row in result.table("dispatch")} == {1}
    assert "2 × coal" in render_report(result)
    with pytest.raises(nda.InputError, match="closes 4 units, but only 3 exist"):
        gtcep.evaluate(case, [{"year": 2030, "asset": "coal", "new_units": -4}])


def test_a_unit_is_off_where_its_minimum_does_not_fit():
    plants = [plant("coal", 60, 100, 20, availability_profile="sun"), plant("oil", 0, 100, 80)]
    assert gtcep.solve(with_sun(one_bus(plants, FLAT))).objective == close(80 * MUSD)


def test_a_store_holds_reserve_for_so_many_hours():
    case = replace(
        one_bus([plant("coal", 0, 100, 20)], FLAT),
        reserve_fraction=0.2,
        reserve_shortfall_cost=100.0,
    )
    sizes = {"max_mw": 50, "max_mwh": 30, "charge_efficiency": 1, "discharge_efficiency": 0.8}
    case.storage["store"] = gtcep.Storage(
        name="store",
        bus="town",
        existing=1,
        max_new=0,
        investment_per_kw=0,
        reserve_hours=2,
        **sizes,
    )
    assert gtcep.solve(case).objective == close(MUSD * (20 + 0.08 * 100))  # it holds 12 of 20 MW


def test_a_project_that_is_decided():
    case = with_sun(one_bus([plant("coal", 0, 100, 0)], FLAT), solar(min_new=1))
    assert gtcep.solve(case).objective == close(4)
    with pytest.raises(nda.InputError, match="min_new asks for 1"):
        gtcep.evaluate(case, [])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sweep(2)
def test_every_bound_holds_on_the_extensive_form(seed):
    case, structure = transition_case(seed), ("shared", "adaptive", "foresight")[seed % 3]
    optimum = gtcep.solve(case, structure=structure, method="extensive", gap=1e-8).objective
    for method, most in (("priced", None), ("nested", 6)):
        result = gtcep.solve(
            case, structure=structure, method=method, gap=1e-6, max_iterations=most
        )
        assert all(
            line.lower_bound - 1e-5 <= optimum <= line.upper_bound + 1e-5 for line in result.history
        )
        assert most or sum(result.costs.values()) == close(optimum)


@needs_public_data
@pytest.mark.parametrize("name", ["credits", "storage-reserve"])
def test_independent_optima(name):
    folder = PUBLIC_DATA.parent / "studies-4"
    [row] = [
        r
        for r in csv.DictReader((folder / "optima.csv").read_text().splitlines())
        if r["case"] == name
    ]
    result = gtcep.solve(folder / name, gap=0.01)
    assert (
        result.lower_bound <= float(row["optimum"]) * (1 + 1e-8) <= result.upper_bound * (1 + 2e-8)
    )


def test_the_hourly_check_follows_the_rules_and_takes_a_profile_from_the_days():
    coal = plant(
        "coal", 0, 100, 20, existing=2, fixed_cost_musd=1, may_retire=1, availability_profile="sun"
    )
    year = gtcep.Profile(np.ones(48), np.ones(48))
    case = with_sun(one_bus([coal], FLAT, hourly={"": year}, calendar={"": ["flat"] * 365}))
    [row] = gtcep.evaluate(
        case, [{"year": 2030, "asset": "coal", "new_units": -1}], hourly=True
    ).hourly
    assert row["unserved_gwh"] == close(50 * 8.76, 1e-3)


def test_the_sample_of_format_4_is_written_as_it_is_read(tmp_path):
    gtcep.save_case(case := gtcep.load_case(SAMPLE), tmp_path)
    assert gtcep.load_case(tmp_path) == case == transition_case(1)
    assert (tmp_path / "case.toml").read_text().startswith("format = 4")


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("yes", "No"), ("1.0", "0")])
def test_flags_as_spreadsheets_save_them(tmp_path, yes, no):
    shutil.copytree(SAMPLE, folder := tmp_path / "case")
    rows = list(csv.DictReader((folder / "thermal.csv").read_text().splitlines()))
    rows = [row | {"may_retire": flag} for row, flag in zip(rows, (yes, "", no))]
    (folder / "thermal.csv").write_text(
        "\n".join(";".join(own) for own in [rows[0], *(r.values() for r in rows)])
    )
    assert [own.may_retire for own in gtcep.load_case(folder).thermal.values()] == [1, 0, 0]


def test_check_names_what_cannot_be():
    def said(case):
        return " ".join(map(str, gtcep.check_case(case)))

    case = with_sun(
        one_bus([plant("coal", 0, 100, 20)], FLAT, min_clean_share={2030: 0.9}), solar(max_mw=100)
    )
    assert "90% cannot be met" in said(case) and "at most 50%" in said(case)
    assert "2 is above max_new" in said(with_sun(case, solar(min_new=2)))
    late = with_sun(
        replace(case, demand={2030: 876.0, 2031: 876.0}),
        solar(earliest_year=2031, investment_per_kw=900),
    )
    assert "does not pay for that" in said(late)


def test_a_plan_is_saved_whole_and_without_pickle(tmp_path):
    result = gtcep.solve(transition_case(1), structure="adaptive", gap=0.01)
    write_results(result, tmp_path)
    loaded = gtcep.load_plan(tmp_path / "result.nda")
    assert (loaded.case, loaded.history, loaded.status) == (
        result.case,
        result.history,
        result.status,
    )
    assert render_report(loaded) == render_report(result)
    (tmp_path / "cut").write_bytes((tmp_path / "result.nda").read_bytes()[:-50])
    for path in (tmp_path / "cut", ROOT / "tests" / "data" / "result-format-2.nda"):
        with pytest.raises(nda.InputError, match="not a saved plan"):
            gtcep.load_plan(path)


def test_the_sample_plan_of_format_1():
    plan = gtcep.load_plan(ROOT / "tests" / "data" / "plan-format-1.nda")
    assert plan.case == transition_case(1) and sum(plan.costs.values()) == close(plan.objective)


def test_the_page_of_the_study_gives_a_verdict_on_each_finding():
    gaps = {
        "extensive form": 0,
        "B": 0.1,
        "I": 0.8,
        "SB": 0,
        "2SB+I": 0,
        "3SB+I": 0,
        "4SB+I": 0,
        "5SB+I": 0,
    }
    trials = [
        nda.Trial(
            "<b>",
            label,
            "stalled" if gap else "optimal",
            1 - gap,
            1,
            1,
            gap,
            1.0 + k,
            1,
            "",
            [[1, 1 - gap, 1]],
        )
        for k, (label, gap) in enumerate(gaps.items())
    ]
    page = render_study(nda.Comparison(trials))
    assert page.count("Not confirmed") == 2 and page.count("Confirmed") == 2 and "&lt;b&gt;" in page
