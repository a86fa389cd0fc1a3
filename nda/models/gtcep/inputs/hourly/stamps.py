"""One cell as a moment."""

import datetime as dt
import re

DAY = 24 * 60  # moments are minutes from the calendar's first day
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {name[:k]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for k in (3, 4, 9)}
EITHER_ORDER = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2}|[a-z]+)[-/.](?P<day>\d{1,2})",
        r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d{1,2})[-./ ]*(?P<month>[a-z]{3,})[-./, ]*(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,})[-. ]*(?P<day>\d{1,2})(st|nd|rd|th)?[-, ]+(?P<year>\d{4})",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d))?(?::?(?P<second>\d\d(?:\.\d*)?))?\s*(?P<half>[ap]m)?"
    r"\s*\(?(?P<zone>z|utc|gmt|[cew]es?t(?:/[cew]est)?)?\)?(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
)
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 60, "cet": 60, "cest": 120}
_OFFSETS |= {"eet": 120, "eest": 180}
_RANGE = re.compile(r"\s+(?:-|–|to)\s+[^(]*")
_SPREADSHEET_ZERO, _UNIX_ZERO = (
    dt.date(*day).toordinal() for day in ((1899, 12, 30), (1970, 1, 1))
)


def moment(text: str, day_first: bool) -> tuple[int, int | None]:
    """A time on its own clock, and that clock's offset from UTC if it says so.

    Of a range, the start counts. Raises ValueError if the text is no time.
    """
    text = _RANGE.sub(" ", text.strip().lower()).strip()
    text = text.removesuffix(" dst")  # ERCOT's mark on the hour that comes twice
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return _SPREADSHEET_ZERO * DAY + round(float(text.replace(",", ".")) * DAY), None
    if re.fullmatch(r"1\d{9}(000)?(\.0*)?", text) and not text.startswith("19"):
        return _UNIX_ZERO * DAY + int(text[:10]) // 60, 0
    if date := EITHER_ORDER.match(text):
        year, month, day = date.group(4, 3, 1) if day_first else date.group(4, 1, 3)
    elif date := next(filter(None, (pattern.match(text) for pattern in _DATES)), None):
        year, month, day = date.group("year", "month", "day")
    rest = text[date.end() :].lstrip("t,:_ ") if date else ""
    clock = _CLOCK.fullmatch(rest.removeprefix("00:00:00 ") or "0") or _CLOCK.fullmatch(rest)
    if date is None or clock is None or int(clock["hour"]) > 24:
        raise ValueError(f"expected a time such as 2030-01-31 13:00, not {text[:40]!r}")
    hour = int(clock["hour"])
    hour = hour % 12 + 12 * (clock["half"] == "pm") if clock["half"] else hour
    # Spreadsheets turn 13:00 into 12:59:59.99.
    minute = int(clock["minute"] or 0) + round(float(clock["second"] or 0) / 60)
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    first = dt.date(century + int(year), month_number(month), int(day)).toordinal() * DAY
    offset = offset_minutes(clock["offset"]) if clock["offset"] else _OFFSETS.get(clock["zone"])
    return first + 60 * hour + minute, offset


def month_number(text: str) -> int:
    """A month by its number or its English name."""
    return MONTHS.get(text.lower().rstrip(".")) or int(float(text))


def offset_minutes(text: str) -> int:
    """An offset such as -08:00, +0530 or +1."""
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, 0) if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return (60 * int(hours) + int(minutes)) * (-1 if text[0] == "-" else 1)
