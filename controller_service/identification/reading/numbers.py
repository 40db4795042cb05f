"""Step 3: cells to numbers, whatever the decimal mark and the grouping."""

import math
import re
import unicodedata
from collections import Counter

import numpy as np

from controller_service.errors import InputError
from controller_service.identification.record import Array

_SIMPLE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_SPELT = re.compile(
    r"(?P<before>[+(-]?)(?P<digits>[.,]?\d(?:[\d.,]|[ '](?=\d{3}))*)(?P<power>[eE][+-]?\d+)?(?P<after>[)-]?)"
    r" ?(?P<unit>[^\d\s.,:/()+-][^\s]{0,11})?",
    re.ASCII,
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:(?:[{mark}]\d\d)*[{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def _parts(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return _SPELT.fullmatch(cell.lstrip("'"))


def marks(cells: list[str]) -> Counter[str]:
    """How many cells prove each decimal mark. Those like 1,234 prove neither, and count under ",?"."""
    votes: Counter[str] = Counter()
    for cell in cells:
        match = _parts(cell) if "." in cell or "," in cell else None
        digits = match["digits"] if match else ""
        last = max(".,", key=digits.rfind)
        if match and last in digits:
            if match["power"] or not _GROUPED[last].fullmatch(digits):
                votes[last] += digits.count(last) == 1
            else:
                votes[last + "?" if digits.count(last) == 1 else _OTHER[last]] += 1
    return +votes


def decimal_mark(own: Counter[str], whole_file: Counter[str], separator: str, name: str) -> str:
    """A column's own cells decide; failing that, the other columns'."""
    for votes in (own, whole_file):
        if min(votes["."], votes[","]) > 0.05 * max(votes["."], votes[","]):
            if votes is own:
                raise InputError(f"{name!r} mixes decimal points and commas; mend it, or give --decimal")
        elif votes["."] or votes[","]:
            return max(".,", key=lambda mark: votes[mark])
    if own[",?"] or (own[".?"] and separator == ";"):
        mark = "," if own[",?"] else "."
        raise InputError(
            f"in {name!r}, numbers such as 1{mark}234 could be about one or about a thousand; "
            "give --decimal comma or --decimal point"
        )
    return "."


def to_numbers(cells: list[str], mark: str) -> tuple[Array, str]:
    """NaN where a cell is no number, and the unit that follows the numbers, if any."""
    parsed = [_number(cell, mark) for cell in cells]
    units = Counter(unit for value, unit in parsed if not math.isnan(value))
    if not units:
        return np.array([_SWITCH.get(cell.lower(), math.nan) for cell in cells]), ""
    usual = units.most_common(1)[0][0]
    values = np.array([value if unit == usual else math.nan for value, unit in parsed])
    return np.where(abs(values) < 1e30, values, np.nan), usual  # beyond that, a logger's mark for "no value"


def _number(cell: str, mark: str) -> tuple[float, str]:
    if mark == "." and _SIMPLE.fullmatch(cell):
        return float(cell), ""
    match = _parts(cell)
    if match is None or (match["before"] == "(") != (match["after"] == ")"):
        return math.nan, ""
    whole, _, fraction = match["digits"].replace(" ", "").replace("'", "").partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    if not (whole + fraction).isdecimal():
        return math.nan, ""
    sign = "-" if match["before"] == "-" or match["after"] else ""
    return float(f"{sign}{whole}.{fraction}{match['power'] or ''}"), match["unit"] or ""
