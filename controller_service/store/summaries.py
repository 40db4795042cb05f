"""What is kept beside the cycles so that a long period reads quickly: extremes, and when conditions came and went.

It is all derived from stored cycles, a block at a time. So an older folder gains it, and a kill can only undo
the latest blocks.
"""

import sqlite3
import time
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from controller_service.store.rows import unpack_trend
from controller_service.store.stretches import SIZES, Stretches, merged
from controller_service.supervision.conditions import Condition


class Turn(NamedTuple):
    """A condition came, or went."""

    cycle: int
    wall: float
    code: str
    variable: str
    detail: str
    active: bool


def extend(database: sqlite3.Connection, deadline: float) -> bool:
    """Summarise whole blocks, oldest first, until `time.monotonic()` passes the deadline. True if more may wait."""
    source = Stretches(database)
    if not (kept := source.kept()):
        return False
    done = {size: max(summarised(database, size), kept[0] - 1) for size in SIZES}
    while True:
        ends = {size: ((last + 1) // size + 1) * size - 1 for size, last in done.items()}
        size = min(
            SIZES, key=ends.__getitem__
        )  # of blocks that end together the smallest, which the next is made of
        first, last = done[size] + 1, ends[size]
        if last > kept[-1]:
            return False
        for stretch in list(merged((None, part) for part in source.covering(first, last, size - 1))):
            row = size, *stretch[:-1], zlib.compress(stretch.extremes.tobytes())
            database.execute("INSERT INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        if size == SIZES[0]:
            database.executemany(
                "REPLACE INTO conditions VALUES (?, ?, ?, ?, ?, ?)", turns(database, source, first, last)
            )
        done[size] = last
        if time.monotonic() > deadline:
            return True


def summarised(database: sqlite3.Connection, size: int = SIZES[0]) -> int:
    """The key of the last cycle in a summary of this size. The smallest also says how far conditions are listed."""
    query = "SELECT last FROM summaries WHERE size = ? ORDER BY first DESC LIMIT 1"
    row = database.execute(query, [size]).fetchone()
    return int(row[0]) if row else 0


def turns(database: sqlite3.Connection, source: Stretches, first: int, last: int) -> Iterator[Turn]:
    """In these cycles, oldest first."""
    before: dict[tuple[str, str], Condition] = {}
    query = "SELECT id, run, wall, trend FROM cycles WHERE id BETWEEN ? AND ? ORDER BY id"
    for key, run, wall, trend in database.execute(query, (first - 1, last)).fetchall():
        now = {(each.code, each.variable): each for each in unpack_trend(source.width(run), trend)[2]}
        if key >= first:
            yield from (Turn(key, wall, *each, "", False) for each in before if each not in now)
            yield from (Turn(key, wall, *now[each], True) for each in now if each not in before)
        before = now


def prune(database: sqlite3.Connection, edge: int | None) -> None:
    """Drop whatever tells of a cycle before this one."""
    database.executemany(
        "DELETE FROM summaries WHERE size = ? AND first < ?", [(size, edge) for size in SIZES]
    )
    database.execute("DELETE FROM conditions WHERE cycle < ?", [edge])
