import csv
import html
import json
import math
import shutil

import matplotlib
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import nda
from nda.models import gtcep
from nda.models.textbook import hydrothermal
from nda.report import plot_bounds, write_results
from tests.models.small import small_case
from tests.support import close

MARKUP = "<img src=x onerror=\"document.title='run'\">"
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


@pytest.fixture(scope="module", params=["shared", "adaptive"])
def written(request, tmp_path_factory):
    case, folder = small_case(0, extras=True), tmp_path_factory.mktemp("out")
    case.name, case.thermal["quick"].name, case.thermal["old"].name = MARKUP, MARKUP, "=1+1"
    result = gtcep.solve(case, structure=request.param, gap=0.02)
    write_results(result, folder)
    return result, folder


def table(folder, name):
    return list(
        csv.DictReader((folder / f"{name}.csv").read_text(encoding="utf-8-sig").splitlines())
    )


def test_tables_add_up_and_names_stay_text(written):
    result, folder = written
    assert sum(float(row["expected_musd"]) for row in table(folder, "costs")) == close(
        result.objective
    )
    assert len(table(folder, "history")) == result.iterations
    assert ("branch" in table(folder, "plan")[0]) == (result.structure == "adaptive")
    assert {"'=1+1", MARKUP} <= {row["asset"] for row in table(folder, "dispatch")}
    supplied = sum(float(row["output_mw"]) for row in table(folder, "dispatch"))
    assert supplied == close(
        sum(float(r["demand_mw"]) - float(r["unserved_mw"]) for r in table(folder, "unserved"))
    )


@pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome on the path")
def test_the_report_in_a_browser(written):
    result, folder = written
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=BROWSER, args=["--disable-background-networking"]
        )
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((folder / "report.html").as_uri())
        assert len(requests) == 1 and page.title() == f"Expansion plan: {MARKUP}"
        assert page.locator("img, script").count() == 0 and page.locator("section").count() >= 11
        least = math.floor(result.lower_bound * 10) / 10
        assert f"no plan costs less than {least:,.1f} million" in page.inner_text("main")
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert all(chart.bounding_box()["width"] > 280 for chart in page.locator("svg").all())
        browser.close()


@pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome on the path")
def test_a_transition_in_a_browser(tmp_path):
    write_results(gtcep.solve("transition", gap=0.02), tmp_path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=BROWSER, args=["--disable-background-networking"]
        )
        (page := browser.new_page(offline=True)).goto((tmp_path / "report.html").as_uri())
        assert "× Coal" in page.locator("section", has_text="What to build").inner_text()
        assert "70.0%" in page.locator("section", has_text="Shadow price").inner_text()
        page.set_viewport_size({"width": 360, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        browser.close()


def test_plotting_several_runs():
    matplotlib.use("agg")
    runs = {cuts: nda.solve(hydrothermal(5, 3), cuts=cuts) for cuts in ("auto", "B")}
    lines = plot_bounds(runs).lines
    assert [line.get_label() for line in lines[:2]] == ["auto upper bound", "auto lower bound"]
    assert list(lines[3].get_ydata()) == runs["B"].history_table()["lower_bound"]


def test_blackouts_are_warned_of_with_their_size_place_and_time(tmp_path):
    case = small_case(1, years=1, scenarios=1)
    case.buses, case.lines, case.renewables = {"a": 1.0}, {}, {}
    case.thermal, case.reserve_fraction = {"old": (unit := case.thermal["old"])}, 0.0
    unit.ramp_up_mw = unit.ramp_down_mw = unit.startup_mw = unit.max_mw = 100
    case.demand, case.profiles["s0", "d"].load = {2030: 876.0}, np.array([0.6, 0.9, 1.2])
    case.assumptions = MARKUP
    write_results(gtcep.solve(case), tmp_path)
    page, summary = (
        (tmp_path / "report.html").read_text(),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert summary["years"][0]["unserved_gwh"] == close(20 * 8 * 365 / 1000)
    assert float(table(tmp_path, "years")[0]["unserved_gwh"]) == close(58.4)
    warning = page[page.index('class="warning"') : page.index("<dl>")]
    assert (
        "58.4 GWh in year 2030" in warning
        and "20.0 MW at bus a" in warning
        and "period 3" in warning
    )
    assert "No line stands." in page and "Nothing is built." in page and "optimal" not in page
    assert MARKUP not in page and html.escape(MARKUP) in page
