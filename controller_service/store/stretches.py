"""Cycles in a row, boiled down to their extremes. Summaries are stored in this form, and trends are made of it."""

import json
import sqlite3
import zlib
from collections.abc import Hashable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.store.folder import PAGE
from controller_service.store.rows import Run

SIZES = (16, 64, 256, 1024, 4096)  # cycles in a block of summaries; a block starts at a multiple of its size


class Stretch(NamedTuple):
    """Consecutive cycles of one run, all in one mode. `first` and `last` are their keys in the database."""

    first: int
    last: int
    run: int
    mode: str
    first_wall: float
    last_wall: float
    first_time: float
    last_time: float
    extremes: NDArray[
        Any
    ]  # two rows: each column's least and greatest, in the order they came. One cycle, one row


class Stretches:
    """Reads them from the summaries where there are any, and else from the cycles."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._runs: dict[int, tuple[Run, int]] = {}

    def run(self, key: int) -> Run:
        return self._described(key)[0]

    def width(self, key: int) -> int:
        """The number of a run's columns."""
        return self._described(key)[1]

    def kept(self) -> range:
        """The keys of the cycles."""
        query = "SELECT (SELECT min(id) FROM cycles), (SELECT max(id) FROM cycles)"
        first, last = self._database.execute(query).fetchone()
        return range(0) if first is None else range(first, last + 1)

    def covering(self, first: int, last: int, most: int) -> Iterator[Stretch]:
        """These cycles in order, each once, in stretches of at most so many."""
        if first > last:
            return
        size = block_size(most)
        if size == 1:
            yield from self._cycles(first, last)
            return
        while rows := self._database.execute(
            "SELECT first, last, run, mode, first_wall, last_wall, first_time, last_time, extremes FROM summaries"
            " WHERE size = ?1 AND first BETWEEN ?2 AND ?3 AND last <= ?3 ORDER BY first LIMIT ?4",
            (size, first, last, PAGE),
        ).fetchall():
            for stretch in map(self._unpacked, rows):
                yield from self.covering(first, stretch.first - 1, size - 1)
                yield stretch
                first = stretch.last + 1
        yield from self.covering(first, last, size - 1)

    def _cycles(self, first: int, last: int) -> Iterator[Stretch]:
        for at in range(first, last + 1, PAGE):
            rows = self._database.execute(
                "SELECT id, id, run, mode, wall, wall, time, time, trend FROM cycles"
                " WHERE id BETWEEN ? AND ? ORDER BY id",
                (at, min(at + PAGE - 1, last)),
            )
            yield from map(self._unpacked, rows.fetchall())

    def _unpacked(self, row: tuple[Any, ...]) -> Stretch:
        first, last, run, mode, first_wall, last_wall, first_time, last_time, packed = row
        shape = 1 if first == last else 2, self.width(run)
        extremes = np.frombuffer(zlib.decompress(packed), "<f4", shape[0] * shape[1]).reshape(shape)
        return Stretch(first, last, run, mode, first_wall, last_wall, first_time, last_time, extremes)

    def _described(self, key: int) -> tuple[Run, int]:
        if key not in self._runs:
            (text,) = self._database.execute("SELECT description FROM runs WHERE id = ?", [key]).fetchone()
            run = Run(**json.loads(text))
            self._runs[key] = run, len(run.columns)
        return self._runs[key]


def block_size(most: int) -> int:
    """The greatest that is no more than this; 1 stands for the cycles themselves."""
    return max((size for size in SIZES if size <= most), default=1)


def merged(stretches: Iterable[tuple[Hashable, Stretch]]) -> Iterator[Stretch]:
    """Joins neighbours that have the same label, but never across a restart or a change of mode."""
    for _, group in groupby(stretches, lambda each: (each[0], each[1].run, each[1].mode)):
        parts = [stretch for _, stretch in group]
        yield parts[0] if len(parts) == 1 else _joined(parts)


def _joined(parts: list[Stretch]) -> Stretch:
    table, end = np.concatenate([part.extremes for part in parts]), parts[-1]
    missing = np.isnan(table)
    least = np.where(missing, np.inf, table).argmin(axis=0)
    greatest = np.where(missing, -np.inf, table).argmax(axis=0)
    extremes = np.take_along_axis(table, np.sort([least, greatest], axis=0), axis=0)
    return parts[0]._replace(
        last=end.last, last_wall=end.last_wall, last_time=end.last_time, extremes=extremes
    )
