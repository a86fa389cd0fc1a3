"""The layouts of ERCOT, AEMO and PVGIS, with made-up values; and zeros that are gaps."""

import datetime as dt

import numpy as np
import pytest

from nda.models import gtcep

HOURS = [dt.datetime(2023, 1, 1) + dt.timedelta(hours=k) for k in range(24 * 20)]
LOAD = [900 + 100 * (time.hour == 18) + time.day for time in HOURS]


def hours_of(tmp_path, timezone=None, **files):
    for name, lines in files.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(lines) + "\n")
    sums = {name: tmp_path / f"{name}.csv" for name in files}
    found = gtcep.representative_days(sums=sums, days=2, timezone=timezone)
    return found.hourly[""], " ".join(found.notes)


def ercot():
    yield "Hour Ending,COAST,EAST,WEST,ERCOT"
    for time, mw in zip(HOURS, LOAD):
        yield f"{time:%m/%d/%Y} {time.hour + 1:02}:00,{mw / 2},{mw / 4},{mw / 4},{mw}"


def aemo():
    yield "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"
    for time, mw in zip(HOURS, LOAD):
        for minutes in (30, 60):
            yield f"NSW1,{time + dt.timedelta(minutes=minutes):%Y/%m/%d %H:%M:%S},{mw},{mw % 77},TRADE"


@pytest.mark.parametrize("layout", [ercot, aemo])
def test_times_that_end_their_periods(tmp_path, layout):
    hours, notes = hours_of(tmp_path, load=layout())
    assert hours.load == pytest.approx(LOAD / np.mean(LOAD), abs=1e-5) and "marks the end" in notes


def test_pvgis(tmp_path):
    solar = ["Latitude (decimal degrees):\t45.000", "Radiation database:\tPVGIS-SARAH3", ""]
    solar += [
        "Nominal power of the PV system (c-Si) (kWp):\t2.0",
        "time,P,G(i),H_sun,T2m,WS10m,Int",
    ]
    solar += [
        f"{time:%Y%m%d:%H}10,{1500.0 * (time.hour == 11)},700.0,20.5,3.1,1.2,0.0" for time in HOURS
    ]
    solar += ["", "P: PV system power (W)", "T2m: 2-m air temperature (degree Celsius)"]
    load = ["time,load", *(f"{time},{mw}" for time, mw in zip(HOURS, LOAD))]
    hours, _ = hours_of(tmp_path, "UTC+01:00", load=load, solar=solar)
    assert hours.availability["solar"][:24].tolist() == [0] * 12 + [0.75] + [0] * 11


def test_a_stretch_of_zeros_in_a_load_is_a_gap(tmp_path):
    load = np.array(LOAD, float)
    load[30:33] = load[100:115] = 0
    hours, notes = hours_of(
        tmp_path, load=["time,load", *(f"{t},{mw}" for t, mw in zip(HOURS, load))]
    )
    assert len(hours.load) == 24 * 19 and hours.load.min() > 0.9 and "18 zeros" in notes
