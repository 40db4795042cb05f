"""Long periods of history, read from the summaries."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from controller_service.store.folder import reading
from controller_service.store.reader import Reader
from controller_service.store.rows import Values, by_name, columns_of
from controller_service.store.stretches import SIZES, Stretch, Stretches, block_size, merged


class Trend(NamedTuple):
    wall: list[float]
    time: list[float]
    mode: list[str]
    values: Values


class Uptime(NamedTuple):
    """In plant seconds."""

    in_control: float
    period: float  # shorter than was asked for, if the history is


def trend(reader: Reader, start: float, end: float, names: Sequence[str], most: int) -> Trend:
    """Every cycle, if there are no more than `most`. Else the period is cut into intervals.

    An interval has a point at its first cycle and one at its last, which hold each figure's extremes in the order
    in which they came. Every change of mode and every restart begins an interval, even if that takes more points
    than `most`. The latest cycle is given as it was.
    """
    wanted = reader.variables(names)
    with reading(reader.folder) as database:
        query = "SELECT min(id), max(id), count(*) FROM cycles WHERE wall BETWEEN ? AND ?"
        first, last, count = database.execute(query, (start, end)).fetchone()
        source = Stretches(database)

        def read(first: int, last: int, size: int) -> Iterator[Stretch]:
            # Where the clock was set back, cycles of other times lie between.
            found = source.covering(first, last, size)
            inside = (
                each for each in found if start <= each.first_wall <= end or start <= each.last_wall <= end
            )
            return _narrowed(inside, source, wanted)

        if count <= most:
            stretches = list(read(first, last, 1)) if count else []
        else:
            size = block_size(2 * count // most)
            blocks = list(merged((each.first // size, each) for each in read(first, last - 1, size)))
            stretches = [*_intervals(blocks, most - 1), *read(last, last, 1)]

    walls, times, modes = [], [], []
    for each in stretches:
        points = len(each.extremes)
        walls += [each.first_wall, each.last_wall][:points]
        times += [each.first_time, each.last_time][:points]
        modes += [each.mode] * points
    table = np.concatenate([np.empty((0, len(columns_of(wanted)))), *(each.extremes for each in stretches)])
    return Trend(walls, times, modes, by_name(wanted, table))


def uptime(reader: Reader, period: float) -> Uptime:
    """Over so many plant seconds up to the latest cycle. Time without cycles counts as not in control."""
    with reading(reader.folder) as database:
        source = Stretches(database)
        if not (kept := source.kept()):
            return Uptime(0.0, 0.0)

        def time_of(key: int) -> float:
            row = database.execute("SELECT time FROM cycles WHERE id = ?", [key]).fetchone()
            return row[0] if row else -math.inf  # pruned just now

        now = time_of(kept[-1])
        first = kept[bisect_right(kept, now - period, key=time_of)]
        seconds = sample_time = 0.0
        for each in source.covering(first, kept[-1], SIZES[-1]):
            sample_time = source.run(each.run).sample_time
            if each.mode == "control":
                seconds += (each.last - each.first + 1) * sample_time
        period = min(period, now - time_of(kept[0]) + sample_time)
    return Uptime(min(seconds, period), period)


def _narrowed(
    stretches: Iterable[Stretch], source: Stretches, wanted: dict[str, dict[str, Any]]
) -> Iterator[Stretch]:
    """With the columns of the wanted variables in place of their run's."""
    width, places = len(columns_of(wanted)), {}
    for stretch in stretches:
        if stretch.run not in places:
            places[stretch.run] = source.run(stretch.run).places(wanted)
        to, stored = places[stretch.run]
        extremes = np.full((len(stretch.extremes), width), np.nan, np.float32)
        extremes[:, to] = stretch.extremes[:, stored]
        yield stretch._replace(extremes=extremes)


def _intervals(blocks: list[Stretch], points: int) -> Iterator[Stretch]:
    breaks = sum((one.run, one.mode) != (other.run, other.mode) for one, other in pairwise(blocks))
    count = max(points // 2 - breaks, points // 6, 1)
    return merged((i * count // len(blocks), block) for i, block in enumerate(blocks))
