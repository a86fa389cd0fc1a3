"""The same eight days, in the shapes in which planners download them."""

import datetime as dt

import numpy as np
import pytest

import nda
from nda.models import gtcep
from nda.models.gtcep.inputs.hourly.assembly import Reading, assemble
from tests.support import ROOT, close, command

HOURS = np.arange(8 * 24)
TIMES = [dt.datetime(2021, 6, 25) + dt.timedelta(hours=int(k)) for k in HOURS]
LOAD = (800 - 200 * np.cos(HOURS / 12 * np.pi) + 7 * (HOURS // 24)).round(1)
WIND = (0.3 + 0.25 * np.sin(HOURS / 7)).round(3)
SOLAR = (0.8 * np.maximum(-np.cos(HOURS / 12 * np.pi), 0)).round(3)


def stamps(form="%Y-%m-%d %H:%M", hours=0, years=0):
    return [
        (t.replace(year=t.year + years) + dt.timedelta(hours=hours)).strftime(form) for t in TIMES
    ]


def text(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns))]) + "\n"


def read(folder, load=None, wind=None, solar=None, **options):
    """The three series by day and hour, and the notes."""
    given, notes = {"load": (load, LOAD), "wind": (wind, WIND), "solar": (solar, SOLAR)}, []
    for name, (own, plain) in given.items():
        (folder / f"{name}.csv").write_text(own or text(f"time,{name}", stamps(), plain))
    data = assemble([], {n: folder / f"{n}.csv" for n in given}, Reading(**options), notes)[2]
    return data.transpose(1, 0, 2).ravel(), " ".join(notes)


RIGHT = np.ravel([LOAD / LOAD.mean(), WIND, SOLAR])
RANGES = [f"{a} - {b}" for a, b in zip(stamps("%d.%m.%Y %H:%M"), stamps("%d.%m.%Y %H:%M", 1))]
OPSD = text(
    "utc_timestamp,cet_cest_timestamp,DE_load_actual_entsoe_transparency,DE_load_forecast_entsoe_transparency,"
    "DE_price_day_ahead,DE_solar_capacity,DE_solar_generation_actual,DE_solar_profile,DE_wind_profile,"
    "DE_wind_onshore_profile",
    *(
        stamps("%Y-%m-%dT%H:%M:%SZ", -2),
        stamps("%Y-%m-%dT%H:%M:%S+0200"),
        LOAD,
        LOAD[::-1],
        LOAD / 20,
    ),
    *(HOURS * 0 + 500, SOLAR * 500, SOLAR, WIND, WIND[::-1]),
)
LONG = text(
    "time,type,value", np.repeat(stamps(), 2), ["wind", "solar"] * 192, np.ravel([WIND, SOLAR], "F")
)
QUARTERS = [f"{stamp[:-2]}{minute:02}" for stamp in stamps() for minute in (0, 15, 30, 45)]
SHAPES = {
    "forecast and actual": {"load": text("time,forecast,actual", stamps(), LOAD[::-1], LOAD)},
    "regions and their total": {
        "load": text("time,north,south,total", stamps(), LOAD - 300, 0 * LOAD + 300, LOAD)
    },
    "regions and row numbers": {
        "load": text("line,time,north,south", HOURS, stamps(), LOAD - 300, 0 * LOAD + 300)
    },
    "wind speed": {"wind": text("time,electricity,wind_speed", stamps(), WIND, 4 + 10 * WIND)},
    "minutes": {"solar": text("Year,Month,Day,Hour,Minute,pv", stamps("%Y,%m,%d,%H,30"), SOLAR)},
    "a capacity": {"wind": text("time,wind_mw", stamps(), 100 * WIND), "capacities": {"wind": 100}},
    "offsets": {
        "load": text("time,load", stamps("%Y-%m-%dT%H:%M:%S-08:00"), LOAD),
        "solar": text("time,solar", stamps("%Y-%m-%dT%H:%M:%SZ", 8), SOLAR),
    },
    "a named clock": {
        "solar": text("time,solar", stamps("%Y-%m-%dT%H:%MZ", -2), SOLAR),
        "timezone": "Europe/Berlin",
    },
    "quarter hours": {"load": text("time,load", QUARTERS, LOAD.repeat(4))},
    "ENTSO-E": {
        "load": text(
            "Time (CET/CEST),Day-ahead Total Load Forecast [MW],Actual Total Load [MW]",
            RANGES,
            LOAD[::-1],
            LOAD,
        ),
        "wind": text(
            "Area,MTU,Biomass - Actual Aggregated [MW],Wind Offshore - Actual Aggregated [MW],"
            "Wind Onshore - Actual Aggregated [MW]",
            *(
                ["BZN|XX"] * 192,
                [f"{r} (CET/CEST)" for r in RANGES],
                LOAD,
                ["n/e"] * 192,
                50 * WIND,
            ),
        ),
        "solar": text("MTU (UTC),Solar", stamps("%d/%m/%Y %H:%M:%S", -2), SOLAR),
        "capacities": {"wind": 50},
    },
    "Open Power System Data": dict.fromkeys(("load", "wind", "solar"), OPSD),
    "Renewables.ninja": {
        "wind": '# Units: time in UTC\n# {"params": {"lat": "52", "capacity": "20"}}\n'
        + text("time,local_time,electricity", stamps(hours=-2), stamps(), 20 * WIND)
    },
    "PVWatts": {
        "solar": "DC System Size (kW):,4\n"
        + "Setting:,0\n" * 30
        + text(
            "Month,Day,Hour,Beam Irradiance (W/m^2),DC Array Output (W),AC System Output (W)",
            *(stamps("%m,%d,%H"), 900 * SOLAR, 4200 * SOLAR, 4000 * SOLAR),
        )
        + "Totals,,,1,2,3\n"
    },
    "another weather year": {"wind": text("time,wind", stamps(years=-2), WIND)},
    "a long table": {"wind": LONG, "solar": LONG},
    "a long table of regions": {
        "load": text(
            "time,region,mw",
            np.repeat(stamps(), 2),
            [1, 2] * 192,
            np.ravel([LOAD - 300, 0 * LOAD + 300], "F"),
        )
    },
    "month names": {
        "load": text("time,load", stamps("%d-%b-%y %H:%M"), LOAD),
        "wind": text("time,wind", stamps('"%B %d, %Y %I:%M %p"'), WIND),
        "solar": text("year,month,day,hour,solar", stamps("%Y,%b,%d,%H"), SOLAR),
    },
    "serial dates": {"load": text("date,load", (44372 + HOURS / 24).round(6), LOAD)},
    "a row of units": {"load": text("time,load\n(local),MW", stamps(), LOAD)},
    "an index without a name": {"load": text(",load", stamps(), LOAD)},
    "named columns": {
        "load": text("time,low,high", stamps(), LOAD, LOAD**2),
        "columns": {"load": ["Low"]},
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_read(tmp_path, shape):
    found, notes = read(tmp_path, **SHAPES[shape])
    assert found == close(RIGHT, 1e-9)
    assert f"mean is {LOAD.mean():.6g}" in notes and "clock change" not in notes


def test_a_lone_spike_is_mended_aloud_or_kept(tmp_path):
    load = text("time,load", stamps(), np.where(HOURS == 30, 99999, LOAD))
    found, notes = read(tmp_path, load)
    assert found == close(RIGHT, 1e-3) and "up to 99999" in notes
    assert read(tmp_path, load, keep_spikes=True)[0].max() > 50


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"load": text("time,low,high", stamps(), LOAD, 2 * LOAD)}, "versions.*--load-columns"),
        ({"load": text("time,a_mw,b_kw", stamps(), LOAD, 9 * LOAD)}, "units differ"),
        ({"load": text("time,ours,theirs", stamps(), LOAD, LOAD + 3)}, "nearly the same"),
        ({"wind": text("time,wind_speed", stamps(), 20 * WIND)}, "--wind-columns"),
        ({"wind": text("time,out,v80", stamps(), WIND, 20 * WIND)}, "--wind-columns"),
        ({"solar": text("time,solar", stamps("%Y-%m-%dT%H:%MZ"), SOLAR)}, "UTC.*--timezone"),
        ({"wind": text("time,wind", stamps(), 90 * WIND), "capacities": {"wind": 9}}, "own unit"),
        ({"columns": {"load": ["lod"]}}, "did you mean 'load'"),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, given, words):
    with pytest.raises(nda.InputError, match=words):
        read(tmp_path, **given)


@pytest.mark.parametrize("keep", [None, "energy"])
def test_an_imported_network_keeps_its_peak_unless_told_otherwise(tmp_path, keep):
    gtcep.init_case(folder := tmp_path / "case", matpower=ROOT / "tests" / "data" / "three_bus.m")
    before, _ = gtcep.load_case(folder), read(tmp_path)
    files = [
        word
        for name in ("load", "wind", "solar")
        for word in (f"--{name}", tmp_path / f"{name}.csv")
    ]
    done = command("days", folder, *files, *(["--keep", keep] if keep else []))
    after = gtcep.load_case(folder)
    assert (after.demand == before.demand) == bool(keep) == (after.peak_mw(1) != close(200, 1e-3))
    assert f"peak was 200 MW and is now {after.peak_mw(1):.0f} MW" in done.stdout
