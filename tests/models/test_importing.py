"""MATPOWER networks and hourly data."""

import datetime as dt
import math
import zoneinfo

import numpy as np
import pytest

import nda
from nda.models import gtcep
from tests.support import PUBLIC_DATA, ROOT, close, needs_public_data

NETWORK = ROOT / "tests" / "data" / "three_bus.m"


def test_a_matpower_network():
    case, assumed = gtcep.from_matpower(NETWORK)
    assert case.buses == {"1": 0, "2": 0.75, "5": 0.25} and case.reference_bus == "1"
    plants = [
        (p.bus, p.existing, p.min_mw, p.max_mw, p.variable_cost) for p in case.thermal.values()
    ]
    assert plants == [("1", 2, 20, 100, 0.1 * 120 + 20), ("5", 1, 10, 60, 4000 / 50)]
    lines = [(k.name, k.existing, k.max_new, k.reactance_pu, k.max_mw) for k in case.lines.values()]
    assert lines == [("1-2", 2, 1, 0.1, 80), ("1-5", 1, 0, 0.3, math.inf), ("2-5", 0, 1, 0.25, 40)]
    assert case.demand[1] * 1000 / 8760 * case.profiles["base", "typical"].load.max() == close(
        200, 1e-3
    )
    for words in ("1 isolated", "1 generators out of service", "rating of 0", "discount_rate"):
        assert any(words in line for line in assumed)
    assert gtcep.solve(case, gap=0.05).status == "optimal"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 5 0 0.25", "2 7 0 0.25", "line 22: there is no bus 7"),
        ("2 1 150", "2 1 lots", "line 7: in mpc.bus"),
        ("mpc.branch", "mpc.other", "no mpc.branch"),
        ("2 0 0 2 5 0 0 0 0 0;\n];", "2 0", "cut off"),
        ("mpc.gencost", "mpc.bus(:, 3) = 0;\nmpc.gencost", "line 24: this code changes"),
    ],
)
def test_a_faulty_network(tmp_path, old, new, message):
    (path := tmp_path / "bad.m").write_text(NETWORK.read_text().replace(old, new))
    with pytest.raises(nda.InputError, match=message):
        gtcep.from_matpower(path)


def imported(tmp_path, *changes, more=""):
    text = NETWORK.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (path := tmp_path / NETWORK.name).write_text(f"{text}\n{more}\n")
    return gtcep.from_matpower(path)[0]


@pytest.mark.parametrize(
    ("changes", "more"),
    [
        ([], "%{\nmpc.gen = [1 0 0 9 -9 1 100 1 50 0];\n%{\n%}\nmpc.baseMVA = 1;\n%}"),
        ([("2 1 150", "2 1 (100 + 200) / 2")], "kw = 1e3; mpc.baseMVA = kw / 10;"),
        (
            [],
            "mpc.note = 'it''s 5% [so]; mpc.bus = []'; mpc.areas(1, 2) = 3;\nreturn\nmpc.bus = [];",
        ),
    ],
)
def test_comments_and_expressions_are_read_as_matlab_reads_them(tmp_path, changes, more):
    assert imported(tmp_path, *changes, more=more) == gtcep.from_matpower(NETWORK)[0]


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.gen = mpc.gen(1:2, :);",
        "mpc.bus = [1 3 5] * 2;",
        "mpc.baseMVA *= 2;",
        "if big, mpc.baseMVA = 2; end",
        "for k = 1:0",
        "load other.mat",
        "[mpc.bus, n] = deal(1, 2);",
    ],
)
def test_code_that_is_not_evaluated_is_refused_by_line(tmp_path, code):
    line = NETWORK.read_text().count("\n") + 2
    with pytest.raises(nda.InputError, match=f"line {line}: this code changes"):
        imported(tmp_path, more=code)


def test_appended_rows_fuels_names_links_and_negative_loads(tmp_path):
    more = """
        mpc.branch = [mpc.branch; 1 2 0 0.1 0 80 0 0 0 0 1];
        mpc.bus = [1 3 -60; 2 1 150; 5 1 50];
        mpc.gen = [1 0 0 0 0 1 100 1 Inf 0; 5 0 0 0 0 1 100 1 70 0];
        mpc.genfuel = {'coal'; 'wind'};
        mpc.bus_name = {'Alpha'; 'Beta'; 'Beta'};
        mpc.dcline = [1 5 1 0 0 0 0 1 1 -150 120];
    """
    case = imported(tmp_path, more=more)
    assert (
        list(case.buses) == ["Alpha", "Beta 2", "Beta 5"]
        and case.lines["Alpha-Beta 2"].existing == 3
    )
    assert {name: unit.max_mw for name, unit in case.thermal.items()} == {
        "G420-Alpha": 420,
        "embedded-Alpha": 60,
    }
    assert [(p.profile, p.max_mw) for p in case.renewables.values() if p.existing] == [("wind", 70)]
    assert [k.max_mw for k in case.lines.values() if k.kind == "dc"] == [150]
    assert gtcep.check_case(case) == []


@needs_public_data
@pytest.mark.parametrize("buses", [24, 73, 118])
def test_public_networks_import_cleanly(tmp_path, buses):
    gtcep.init_case(tmp_path, matpower=next((PUBLIC_DATA / "matpower").glob(f"*case{buses}_*")))
    assert gtcep.check_case(tmp_path) == [] and len(gtcep.load_case(tmp_path).buses) == buses


def hourly(years=(2023, 2024)):
    """Moments with load and wind, in a zone with clock changes; 2024 is a leap year."""
    rng, zone = np.random.default_rng(0), zoneinfo.ZoneInfo("Europe/Madrid")
    first, last = (
        dt.datetime(y, 1, 1, tzinfo=zone).astimezone(dt.UTC) for y in (years[0], years[-1] + 1)
    )
    k = np.arange(int((last - first).total_seconds()) // 3600)
    load = (
        900
        + 200 * np.sin(k / 24 * 2 * np.pi)
        + 150 * np.cos(k / 8766 * 2 * np.pi)
        + rng.normal(0, 20, len(k))
    )
    wind = rng.beta(2, 3, len(k) // 24).repeat(24)
    return [(first + dt.timedelta(hours=int(h))).astimezone(zone) for h in k], load, wind


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def test_days_keep_the_peak_and_each_year_s_energy(tmp_path):
    times, load, wind = hourly()
    rows = [(t.isoformat(), a, b) for t, a, b in zip(times, load, wind)]
    del rows[5000:5003], rows[9000:9050]
    found = gtcep.representative_days(
        [write(tmp_path / "data.csv", "Timestamp,Load,Wind", rows)], days=6
    )
    assert list(found.scenarios) == ["2023", "2024"] and sum(found.days.values()) == close(365)
    for year in found.scenarios:
        own, days = (
            np.array([t.year == int(year) for t in times]),
            {d: found.profiles[year, d] for d in found.days},
        )
        assert days["peak"].load.max() == close(load[own].max() / load.mean(), 2e-3)
        assert sum(found.days[d] * p.load.mean() for d, p in days.items()) / 365 == close(
            load[own].mean() / load.mean(), 2e-3
        )
        assert sum(
            found.days[d] * p.availability["wind"].mean() for d, p in days.items()
        ) / 365 == close(wind[own].mean(), 3e-3)
    assert 0 < found.errors["load"][0] < 0.03
    notes = " ".join(found.notes)
    assert (
        "2 hours have several values" in notes
        and "5 missing hours" in notes
        and "days with gaps" in notes
    )


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M:%S"]
)
def test_times_in_any_usual_form_give_the_same_days(tmp_path, form):
    rows = list(zip(*hourly([2023])))[: 24 * 40]
    parts = [(t.year, t.month, t.day, t.hour + 1, a, b) for t, a, b in rows]
    stamps = [(t.strftime(form), a, b, "checked") for t, a, b in rows]
    first = gtcep.representative_days(
        [write(tmp_path / "a.csv", "Year,Month,Day,Period,load,wind", parts)], scenarios=2
    )
    second = gtcep.representative_days(
        [write(tmp_path / "b.csv", "time,load,wind,remarks", stamps)], scenarios=2
    )
    assert first.profiles == second.profiles and first.scenarios == {"s1": 0.5, "s2": 0.5}
    calm, windy = (first.profiles[s, "d1"].availability["wind"].mean() for s in first.scenarios)
    assert calm < windy


def test_an_ambiguous_date_is_named(tmp_path):
    rows = [(f"01/0{day}/2024 {hour}:00", 1) for day in (2, 3) for hour in range(24)]
    with pytest.raises(
        nda.InputError, match=r"line 2, column 1 \(time\): '01/02/2024' is ambiguous"
    ):
        gtcep.representative_days([write(tmp_path / "a.csv", "time,load", rows)])


def test_saving_days_keeps_the_old_tables(tmp_path):
    gtcep.init_case(folder := tmp_path / "case")
    before = (folder / "profiles.csv").read_text()
    rows = [(t.isoformat(), a, b) for t, a, b in list(zip(*hourly([2023])))[: 24 * 20]]
    found = gtcep.representative_days([write(tmp_path / "data.csv", "time,load,wind", rows)])
    assert found.save(folder)[-1].read_text() == before
    assert gtcep.load_case(folder).profiles == found.profiles and gtcep.check_case(folder) == []
