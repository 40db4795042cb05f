"""What happened: the audit trail and the conditions as one list, and what nobody has acknowledged yet."""

import heapq
import json
import math
import sqlite3
from collections.abc import Collection, Iterator
from typing import NamedTuple

from controller_service.store.folder import PAGE
from controller_service.store.reader import DIGEST_FOR_FILE
from controller_service.store.rows import Change
from controller_service.store.stretches import Stretches
from controller_service.store.summaries import Turn, summarised, turns

ACKNOWLEDGE = "acknowledge"


class Restart(NamedTuple):
    """A start that follows no orderly stop."""

    wall: float
    failure: str  # what the service noted as it ended; empty if it had no chance to
    mode: str  # of the last cycle before it, or empty
    down: float  # seconds since that cycle


class Incidents(NamedTuple):
    """Since control last began or someone last acknowledged."""

    shed: Change | None
    restarts: list[Restart]  # newest first


Happening = Change | Restart | Turn


class Events:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database, self._source = database, Stretches(database)

    def between(
        self, start: float, end: float, actions: Collection[str], others: bool, conditions: bool
    ) -> Iterator[Happening]:
        """Newest first: the audit trail's lines with these actions, or with `others` all but them."""
        parts: list[Iterator[Happening]] = [self._lines(start, end, actions, others)]
        if conditions:
            parts.append(self._turns(start, end))
        return heapq.merge(*parts, key=lambda each: -each.wall)

    def plant_time(self, wall: float) -> float | None:
        """None until a cycle has followed."""
        query = "SELECT run, wall, time FROM cycles WHERE wall >= ? ORDER BY wall LIMIT 1"
        if not (row := self._database.execute(query, [wall]).fetchone()):
            return None
        run, then, time = row
        speed = self._source.run(run).speed
        return float(time - (then - wall) * speed if speed < math.inf else time)

    def incidents(self) -> Incidents:
        (since,) = self._database.execute(
            "SELECT max(coalesce((SELECT max(id) FROM audit WHERE action = ?), 0),"
            " coalesce((SELECT id FROM audit WHERE action = 'mode' AND new = ? ORDER BY id DESC LIMIT 1), 0))",
            (ACKNOWLEDGE, json.dumps("control")),
        ).fetchone()
        rows = self._database.execute(
            "SELECT id, wall, user, action, note FROM audit WHERE action IN ('shed', 'start') AND id > ?"
            " ORDER BY id DESC",
            [since],
        ).fetchall()
        sheds = (
            Change(wall, user, action, note=note) for _, wall, user, action, note in rows if action == "shed"
        )
        starts = (self._restart(key, wall) for key, wall, _, action, _ in rows if action == "start")
        return Incidents(next(sheds, None), [restart for restart in starts if restart])

    def _restart(self, key: int, wall: float) -> Restart | None:
        """None for the first start, and for one after an orderly stop, which has no note."""
        latest = "SELECT id, action, note FROM audit WHERE action = ? AND id < ? ORDER BY id DESC LIMIT 1"
        earlier = [
            row for action in ("start", "stop") for row in self._database.execute(latest, (action, key))
        ]
        if not earlier:
            return None
        _, action, note = max(earlier)
        if action == "stop" and not note:
            return None
        query = "SELECT mode, wall FROM cycles WHERE wall < ? ORDER BY wall DESC LIMIT 1"
        mode, then = self._database.execute(query, [wall]).fetchone() or ("", wall)
        return Restart(wall, note, mode, wall - then)

    def _lines(self, start: float, end: float, actions: Collection[str], others: bool) -> Iterator[Happening]:
        rows = self._database.execute(
            f"SELECT id, wall, user, action, variable, old, {DIGEST_FOR_FILE}, note FROM audit"
            f" WHERE wall BETWEEN ? AND ? AND +action {'NOT IN' if others else 'IN'} (SELECT value FROM json_each(?))"
            " ORDER BY wall DESC, id DESC",
            (start, end, json.dumps(list(actions))),
        )
        for key, wall, user, action, variable, old, new, note in rows:
            restart = self._restart(key, wall) if action == "start" else None
            yield restart or Change(wall, user, action, variable, json.loads(old), json.loads(new), note)

    def _turns(self, start: float, end: float) -> Iterator[Happening]:
        """The latest come from the cycles, since they are listed only once their block is full."""
        listed, kept = summarised(self._database), self._source.kept()
        latest = turns(self._database, self._source, max(listed + 1, kept.stop - PAGE), kept.stop)
        yield from reversed([turn for turn in latest if start <= turn.wall <= end])
        query = "SELECT * FROM conditions WHERE wall BETWEEN ? AND ? AND +cycle <= ? ORDER BY wall DESC"
        yield from map(Turn._make, self._database.execute(query, (start, end, listed)))
