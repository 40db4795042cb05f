"""A historian's export as samples: steps 1 to 5 in turn."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from controller_service.errors import InputError
from controller_service.identification.reading import numbers, times
from controller_service.identification.reading.cells import Cells
from controller_service.identification.reading.hints import Hints, Samples, Signal
from controller_service.identification.reading.history import TRUSTED
from controller_service.identification.reading.layout import Column, collect
from controller_service.identification.reading.quality import good_codes
from controller_service.identification.record import Array


def read_export(path: Path, headings: dict[str, str], hints: Hints) -> Samples:
    """`headings` gives each variable's column or tag."""
    cells = Cells(path, hints)
    rows = iter(cells)
    first = list(islice(rows, 1))
    ours = any(row[:3] == ["time", "plant_time_s", "mode"] for _, row in first)
    if ours:
        hints = replace(hints, time_column=hints.time_column or "plant_time_s", good=hints.good or TRUSTED)
    try:
        layout = collect(chain(first, rows), list(headings.values()), hints)
    except InputError as error:
        raise InputError(" ".join([f"{error}{'.' * bool(cells.notes)}", *cells.notes])) from None
    columns = {name: layout.columns[heading] for name, heading in headings.items()}
    samples = Samples(readbacks=ours, notes=cells.notes)
    if ours and "conditions" not in first[0][1]:
        samples.notes.append("This export does not show masked readings as such; `export --detail` does.")
    _note_rows(samples, layout.overlong, "more cells than the header")
    votes = {name: numbers.marks(column.values) for name, column in columns.items()}
    every = sum(votes.values(), Counter[str]())

    def mark(name: str, own: Counter[str]) -> str:
        return hints.decimal or numbers.decimal_mark(own, every, cells.separator, name)

    stamps = list(dict.fromkeys(chain.from_iterable(column.times for column in columns.values())))
    seconds: dict[str, Array]
    if hints.time_column == "none":
        if hints.sample_time is None:
            raise InputError("--time-column none needs the time between rows; give --sample-time")
        seconds = {
            name: np.arange(len(column.lines), dtype=np.float64) * hints.sample_time
            for name, column in columns.items()
        }
    else:
        if any(times.is_date(cell) or times.is_clock(cell) for cell in stamps[:5]):
            exact = any("-" in text for text in (*hints.use, *hints.skip))
            table, samples.dated = times.from_stamps(stamps, hints.date_order, exact)
        else:
            counts, unit = numbers.to_numbers(stamps, mark("the times", numbers.marks(stamps)))
            heading = f"{unit} {next(iter(columns.values())).time_heading}"
            table = dict(zip(stamps, _count_seconds(counts, heading, hints, samples), strict=True))
        seconds = {name: np.array([table[cell] for cell in column.times]) for name, column in columns.items()}
        if not samples.dated and times.is_clock(stamps[0]):
            seconds = {name: _past_midnight(found) for name, found in seconds.items()}
    for name, column in columns.items():
        peers = (c.qualities for c in columns.values() if c.quality_heading == column.quality_heading)
        good = good_codes(column.quality_heading, list(chain.from_iterable(peers)), hints.good)
        samples.signals[name] = _signal(column, seconds[name], mark(name, votes[name]), good)
    untimed = {
        line
        for name, column in columns.items()
        for line, time, cell in zip(column.lines, seconds[name], column.values, strict=True)
        if cell and np.isnan(time)
    }
    _note_rows(samples, untimed, "no readable time")
    return samples


def _note_rows(samples: Samples, lines: Collection[int], reason: str) -> None:
    if lines:
        samples.notes.append(f"Rows left out for {reason}: {len(lines)}, the first on line {min(lines)}.")


def _count_seconds(counts: Array, heading: str, hints: Hints, samples: Samples) -> Array:
    if not np.isfinite(counts).any():
        raise InputError("has no times that can be read; name their column with --time-column")
    scale, origin, note = times.from_counts(counts, heading, hints.time_unit)
    samples.dated = origin is not None
    samples.notes += [note] if note else []
    return (counts - (origin or 0)) * scale


def _past_midnight(clock: Array) -> Array:
    """Clock times without a date start again each day."""
    good = np.isfinite(clock)
    clock[good] = np.unwrap(clock[good], period=times.DAY)
    return clock


def _signal(column: Column, seconds: Array, mark: str, good: set[str]) -> Signal:
    values, unit = numbers.to_numbers(column.values, mark)
    filled = np.array([bool(cell) for cell in column.values], bool)
    flagged = np.array([cell not in good for cell in column.qualities], bool)
    untimed = np.flatnonzero(filled & np.isnan(seconds))
    if len(untimed) > max(10, 0.1 * filled.sum()):
        row = untimed[0]
        raise InputError(
            f"line {column.lines[row]}: {column.times[row]!r:.60} is not a time, nor are {len(untimed) - 1} more; "
            "check --time-column and --date-order, or export the times as 2024-03-05 14:00:00"
        )
    kept = (filled | flagged) & np.isfinite(seconds)
    values[flagged] = np.nan
    left_out = Counter(
        f"of quality {column.qualities[row]!r:.40}" if flagged[row] else f"reading {column.values[row]!r:.50}"
        for row in np.flatnonzero(kept & np.isnan(values))
    )
    return Signal(np.round(seconds[kept], 3), values[kept], column.unit or unit, left_out)
