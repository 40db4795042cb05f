"""Step 2a: tell the header from titles and data, and find columns in it."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from controller_service.config.files import suggest
from controller_service.errors import InputError
from controller_service.identification.reading.numbers import marks, to_numbers
from controller_service.identification.reading.times import is_clock, is_date

_TIME = re.compile(
    r"(elapsed|date|time|zeit|temps$|tiempo|epoch)(?!r|out).*|(t|sec(ond)?s?|min(ute)?s?|hours?)(_\w{1,3})?"
)
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?")


@lru_cache(4096)
def plain(text: str) -> str:
    """Text without the differences that a reader would not see, or not mind."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().lstrip("#'").split())


def bare(text: str) -> str:
    """A heading without its unit."""
    match = _UNIT.fullmatch(text[:200])
    return plain(match[1] if match else text)


def cell(cells: list[str], index: int | None) -> str:
    return cells[index] if index is not None and index < len(cells) else ""


def is_stamp(text: str) -> bool:
    return is_date(text) or is_clock(text)


def is_word(text: str) -> bool:
    return not (_NUMBER.fullmatch(plain(text)) or is_stamp(text))


def matches(heading: str, cells: list[str]) -> list[int]:
    """An exact match goes before one in other case, and that before one with a unit."""
    return (
        [i for i, text in enumerate(cells) if text == heading]
        or [i for i, text in enumerate(cells) if plain(text) == plain(heading)]
        or [i for i, text in enumerate(cells) if bare(text) == plain(heading)]
    )


@dataclass(frozen=True)
class Header:
    names: list[str]  # empty if the table has no header
    units: list[str]
    sample: list[list[str]]  # the first rows of data

    @property
    def width(self) -> int:
        return len(self.names) or max(map(len, self.sample))

    def column(self, index: int) -> list[str]:
        return [text for row in self.sample if (text := cell(row, index))]

    def locate(self, heading: str) -> int:
        found = matches(heading, self.names)
        if len(found) > 1:
            numbers = " and ".join(str(i + 1) for i in found)
            raise InputError(
                f"columns {numbers} are both called {heading!r}; give a number, as in NAME={found[0] + 1}"
            )
        if found:
            return found[0]
        if heading.isdecimal() and 0 < int(heading) <= self.width:
            return int(heading) - 1
        if not self.names:
            raise InputError(
                f"has no header, so no column {heading!r}; write NAME=NUMBER, from 1 to {self.width}"
            )
        raise InputError(f"has no column {heading!r}; {suggest(heading, filter(None, self.names))}")

    def unit(self, index: int) -> str:
        match = _UNIT.fullmatch(cell(self.names, index)[:200])
        return match[2] if match else cell(self.units, index).strip("[]()")

    def times(self, choice: str | None, taken: list[int]) -> list[tuple[int, ...]]:
        """Each place that gives a time: one column, or a date beside a clock, or none."""
        if choice == "none":
            return [()]
        firsts = [next(iter(self.column(i)), "") for i in range(self.width + 1)]
        free = [i for i in range(self.width) if i not in taken]
        stamps = [i for i in free if is_stamp(firsts[i])]
        counts = [i for i in free if _TIME.fullmatch(bare(cell(self.names, i)))]
        starts = (
            [self.locate(choice)]
            if choice
            else stamps or counts[:1] or list(filter(self._counts, free[:2]))[:1]
        )
        if not starts:
            raise InputError(
                "has no column of times; give --time-column NAME, or --time-column none and --sample-time"
            )
        found: list[tuple[int, ...]] = []
        for i in starts:
            if not (found and i in found[-1]):
                pair = firsts[i : i + 2]
                split = any(is_date(text) and ":" not in text for text in pair) and any(map(is_clock, pair))
                found.append((i, i + 1) if split else (i,))
        return found

    def _counts(self, index: int) -> bool:
        """Whether an unnamed column could be the time: numbers that nearly always rise."""
        cells = self.column(index)
        values = to_numbers(cells, "," if marks(cells)[","] else ".")[0]
        steps = np.diff(values)
        return bool((steps > 0).sum() > 10 * (steps < 0).sum() and (steps > 0).sum() > len(steps) / 20)


def find_header(top: list[list[str]], headings: list[str]) -> tuple[Header, int]:
    """From a file's first rows: the header, and how many rows come before the data."""
    named = [sum(bool(matches(h, row)) for h in headings if not h.isdecimal()) for row in top]
    data = [_is_data(row) and count < 2 for row, count in zip(top, named, strict=True)]
    widths = sorted(len(row) for row, is_data in zip(top, data, strict=True) if is_data)
    if not widths:
        raise InputError("has no rows of data; it needs a time and numbers in each row, as text or xlsx")
    wide = [len(row) >= max(widths[len(widths) // 2] - 1, 2) for row in top]
    # Titles can hold dates and numbers too, but a header comes soon after them.
    heads = [not data[i] and (wide[i] or named[i] > 1) for i in range(len(top))]
    first = next((i for i in range(len(top)) if data[i] and not any(heads[i : i + 12])), data.index(True))
    sample = [row for row, is_data in zip(top[first:], data[first:], strict=True) if is_data]
    candidates = [i for i in range(first) if heads[i]]
    if not candidates:
        return Header([], [], sample), first
    row = max(
        candidates,
        key=lambda i: (named[i], wide[i], any(_TIME.fullmatch(bare(c)) for c in top[i]), len(top[i])),
    )
    return Header(top[row], _units(top[row + 1 : first]), sample), first


def _is_data(row: list[str]) -> bool:
    filled = [text for text in row if text][:8]
    numbers = [not is_word(text) for text in filled]
    # A long table may have a tag first and count its times; a header may have numbers for tags.
    tagged = len(filled) < 6 and sum(numbers) > 1 and not _TIME.fullmatch(bare(filled[0]))
    return len(filled) > 1 and (numbers[0] or tagged or any(map(is_stamp, filled)))


def _units(rows: list[list[str]]) -> list[str]:
    """Of the rows between header and data, the one labelled as units, or else the first of short words."""
    labelled = [row for row in rows if "unit" in plain(row[0])]
    short = [row for row in rows if all(len(text) <= 10 and is_word(text) for text in row[1:])]
    return next(iter(labelled + short), [])
