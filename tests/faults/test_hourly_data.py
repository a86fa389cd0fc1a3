"""Faults that users have reported of similar tools, each on a small input of our own."""

import datetime as dt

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


def test_whole_days_of_zero_load_are_gaps(tmp_path):
    """Silent misread: 0.2 makes a typical day without any load, for 73 days a year, and says nothing."""

    def row(date, hour):
        return f"{date} {hour:02}:00,{SHAPE[hour] * (date < DATES[16]) * (1 + date.day / 200):.0f}"

    found = load_days(tmp_path, "timestamp,load", row, days=3)
    is_noted = any("zero" in note or " of 0" in note for note in found.notes)
    assert is_noted or all(day.load.min() > 0.5 for day in found.profiles.values())
