"""Step 5: cells to seconds: dates in any usual spelling, clock times, or plain counts."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date
from functools import lru_cache

import numpy as np

from controller_service.config.values import SECONDS
from controller_service.errors import InputError
from controller_service.identification.record import Array

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?\s*(?:([ap])\.? ?m\b\.?)?"
    r"\s*(?:(z\b|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?(?![\d/.-]))?)(?:\s*\b[a-z]{1,3}[sde]t$)?"
)
_COMPACT = re.compile(r"^((?:19|20)\d{6})[t _]?(\d\d)(\d\d)(\d\d)?(?!\d)")
_MONTHS = (
    "jan|ene feb|fév|fev mar|mär|mrz apr|avr|abr may|mai jun|juin "
    "jul|juil aug|aoû|ago sep oct|okt nov dec|dez|déc|dic"
)
_UNITS = {
    "ms": "ms|msec|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_ORDERS = ("dmy", "mdy", "ymd")
_SPREADSHEET_1970 = 25569  # days


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).lower()
    if ":" not in text[:16]:  # 20240305T140000, 202403051400, 5.3.2024 14.00.00
        text = _COMPACT.sub(lambda match: f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}", text)
        text = re.sub(r"(?<=\d\d )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
    clock = _CLOCK.search(text)
    return (f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text).strip(), clock


@lru_cache(4096)
def _day(text: str, order: str) -> float:
    """Midnight in seconds from 1970, or NaN. `order` counts only where the spelling leaves it open."""
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if len(word) > 2]
    months = [n for word in words for n, names in enumerate(_MONTHS.split(), 1) if re.match(names, word)]
    if len(words) > 2 or (
        words and not months and not words[0].startswith(("mon", "tue", "wed", "thu", "fri", "sat", "sun"))
    ):
        return math.nan
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if months and len(numbers) == 2:
        numbers.insert(1, str(months[-1]))
        order = "ymd" if order == "ymd!" else "dmy"
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        return math.nan
    order = "ymd" if len(numbers[0]) == 4 else order
    y, m, d = (int(numbers[order.index(letter)]) for letter in "ymd")
    try:
        return (date(y + 2000 * (y < 100), m, d) - date(1970, 1, 1)).days * DAY
    except ValueError:
        return math.nan


def is_date(cell: str) -> bool:
    text, clock = _split(cell[:60])
    if not clock and re.fullmatch(r"[\d, ]+(\.\d+)?([e][+-]?\d+)?|\d+(\.\d{3})*,\d+", text.lstrip("+-")):
        return False
    return any(not math.isnan(_day(text, order)) for order in _ORDERS)


def is_clock(cell: str) -> bool:
    text, clock = _split(cell[:60])
    return clock is not None and not text


def _clock(clock: re.Match[str] | None) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC or NaN."""
    if clock is None:
        return 0.0, math.nan
    hour, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    if sign:
        return seconds, int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return seconds, 0.0 if utc else math.nan


def from_stamps(cells: Iterable[str], order: str | None, exact: bool) -> tuple[dict[str, float], bool]:
    """Each distinct cell's time on the clock of the first row, and whether the cells hold dates.

    Unless `exact`, only the differences matter, so that a single day such as 01/02/2024 needs no order.
    """
    distinct = list(dict.fromkeys(cells))
    days, clocks = [], []
    for cell in distinct:
        text, clock = _split(cell[:60])
        days.append(text)
        clocks.append(_clock(clock) if text or clock else (math.nan, math.nan))
    seconds, offsets = np.array(clocks).T
    dated = sum(map(bool, days)) > len(days) / 2
    if dated:
        seconds = seconds + _midnights(days, seconds, order, exact)
    else:
        seconds[[bool(text) for text in days]] = np.nan
    zoned = np.isfinite(offsets[np.isfinite(seconds)])
    if zoned.any():
        if not zoned.all():
            odd = np.array(distinct)[np.isfinite(seconds)][~zoned][0]
            raise InputError(
                f"the time '{odd}' has no offset from UTC, though others have; export them alike"
            )
        seconds -= offsets - offsets[np.isfinite(offsets)][0]
    return dict(zip(distinct, seconds.tolist(), strict=True)), dated


def _midnights(days: list[str], clock: Array, order: str | None, exact: bool) -> Array:
    readings = {o: np.array([_day(text, o) for text in days]) for o in ([order + "!"] if order else _ORDERS)}
    most = max(np.isfinite(found).sum() for found in readings.values())
    fits = [found for found in readings.values() if np.isfinite(found).sum() == most]
    if all(np.array_equal(found, fits[0], equal_nan=True) for found in fits):
        return fits[0]
    # Read in the wrong order, a record that runs past midnight jumps by a month or a year.
    unbroken = [
        found
        for found in fits
        if np.diff(np.unique((found + clock)[np.isfinite(found)])).max(initial=0) < DAY
    ]
    if len(unbroken) == 1 or (unbroken and not exact):
        return unbroken[0]
    example = next(text for text, midnight in zip(days, fits[0], strict=True) if math.isfinite(midnight))
    raise InputError(
        f"in dates such as '{example}' the day could be the month; give --date-order dmy, mdy or ymd"
    )


def from_counts(counts: Array, heading: str, unit: str | None) -> tuple[float, float | None, str]:
    """For times that are plain numbers: seconds per count, the count at 1970 if they are dates, and a note."""
    words = re.findall(r"[a-z]+", heading.lower())
    unit = unit or next(
        (u for u, names in _UNITS.items() for word in words if re.fullmatch(names, word)), None
    )
    distinct = np.unique(counts[np.isfinite(counts)])
    first, step = distinct[0], np.median(np.diff(distinct)) if len(distinct) > 1 else 1
    for name, scale in (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if 5e8 < first * scale < 4e9 and unit in (None, name):
            return scale, 0.0, ""
    if 30_000 < first < 70_000 and (unit == "d" or (unit is None and step < 0.05)):
        return DAY, _SPREADSHEET_1970, ""
    if unit is None:
        return (
            1.0,
            None,
            "ASSUMED: the times have no unit and were taken as seconds. If they are not, give --time-unit.",
        )
    return SECONDS[unit], None, ""
