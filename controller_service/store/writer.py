"""Writing to the data folder on a thread of its own, so that no caller ever waits for the disk."""

import json
import math
import sqlite3
import threading
import time
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from pathlib import Path

from controller_service.errors import InputError
from controller_service.store import summaries
from controller_service.store.audit import add_to_audit
from controller_service.store.folder import connect, explained, lock, upgrade
from controller_service.store.reader import Reader
from controller_service.store.rows import Change, Checkpoint, Run, Step, pack, pack_inputs, pack_trend
from controller_service.supervision.record import Cycle

BACKLOG = 2000  # cycles that wait in memory for a disk in trouble, and as many lines of the audit trail
SLOW = 5.0  # seconds that a write may take before it counts as failing
RETRY = 1.0
SUMMARISING, RESTING = 0.02, 0.06  # seconds at a time, so that catching up leaves the processor to the cycle
_AFTER_FAILURE = 60.0  # seconds before summaries are tried again
_PRUNED_AT_ONCE = 5000
_CycleRow = tuple[int, float, float, str, str, bytes, bytes]


class Store:
    """The one writer of a data folder. What the disk refuses is kept, within bounds, and tried again."""

    def __init__(self, folder: Path, run: Run, retention: float) -> None:
        self.folder, self._run = folder, run
        self._keep = math.ceil(min(retention / run.sample_time, 1e15))
        with ExitStack() as opened, explained(folder):
            opened.enter_context(closing(lock(folder)))
            self._database = database = opened.enter_context(closing(connect(folder, write=True)))
            self.reader = Reader(folder)
            self.previous = next(reversed(self.reader.runs().values()), None)
            if self.previous and self.previous.name != run.name:
                raise InputError(
                    f"{folder}: holds the data of the controller {self.previous.name!r}, not {run.name!r};"
                    " give each controller its own folder with --data"
                )
            upgrade(database)
            with database:
                insert = "INSERT INTO runs (description) VALUES (?)"
                self._run_id = database.execute(insert, [json.dumps(run._asdict())]).lastrowid
            self._opened = opened.pop_all()

        self.dropped = 0  # rows that found no room in the backlog
        self._cycles: list[tuple[_CycleRow, object]] = []
        self._changes: list[Change] = []
        self._checkpoint: Checkpoint | None = None
        self._waiting: list[Future[str]] = []
        self._error, self._busy_since, self._closing = "", math.inf, False
        self._behind, self._rest_until = True, 0.0  # of the summaries
        self._news = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="store", daemon=True)
        self._thread.start()

    @property
    def failure(self) -> str:
        """Why nothing is being stored at present; empty when all is well."""
        slow = time.monotonic() - self._busy_since > SLOW or len(self._cycles) >= BACKLOG
        return self._error or ("the disk is too slow" if slow else "")

    def add_cycle(self, step: Step, cycle: Cycle, sent: Mapping[str, float]) -> bool:
        """Returns whether there was room for it."""
        packed = pack_trend(cycle, sent), pack_inputs(self._run, step)
        with self._news:
            room = len(self._cycles) < BACKLOG
            if room:
                row = (step.number, step.wall, step.time, step.mode, cycle.shed, *packed)
                self._cycles.append((row, step.state))
                self._news.notify()
            self.dropped += not room
        return room

    def commit(self, changes: Sequence[Change], checkpoint: Checkpoint | None) -> Future[str]:
        """Both or neither. The result is empty once they are on the disk, or else says why they are not."""
        done: Future[str] = Future()
        done.set_running_or_notify_cancel()  # a caller who gives up must not call off the write
        with self._news:
            if self._closing or max(len(self._changes), len(self._waiting)) >= BACKLOG:
                self.dropped += len(changes)
                done.set_result(self.failure or "the data folder is closed")
            else:
                self._changes += changes
                self._waiting.append(done)
            self._checkpoint = checkpoint or self._checkpoint
            self._news.notify()
        return done

    def close(self) -> None:
        """Write what is left, unless the disk keeps us waiting, and let go of the folder."""
        with self._news:
            self._closing = True
            self._news.notify()
        self._thread.join(SLOW)

    def _work(self) -> None:
        with self._opened:
            last = False
            while not last:
                with self._news:
                    if self._error:
                        self._news.wait_for(lambda: self._closing, RETRY)
                    else:
                        pause = RESTING if self._behind else None
                        self._news.wait_for(lambda: self._closing or self._cycles or self._waiting, pause)
                    last, waiting, self._waiting = self._closing, self._waiting, []
                    cycles, changes, checkpoint = self._cycles[:], self._changes[:], self._checkpoint
                self._busy_since = time.monotonic()
                try:
                    self._write(cycles, changes, checkpoint)
                except (sqlite3.Error, OSError, MemoryError) as error:
                    self._error = str(error) or type(error).__name__
                else:
                    with self._news:
                        del self._cycles[: len(cycles)], self._changes[: len(changes)]
                        self._checkpoint = None if self._checkpoint is checkpoint else self._checkpoint
                        self._error = ""
                self._busy_since = math.inf
                for done in waiting:
                    done.set_result(self._error)
                if not (last or self._error):
                    self._summarise()

    def _summarise(self) -> None:
        """A failure here loses nothing: what has no summary is read from the cycles."""
        if time.monotonic() < self._rest_until:
            return
        self._busy_since = time.monotonic()
        try:
            with self._database as database:
                self._behind = summaries.extend(database, self._busy_since + SUMMARISING)
            self._rest_until = time.monotonic() + (RESTING if self._behind else 0.0)
        except (sqlite3.Error, OSError, MemoryError, zlib.error, ValueError):
            self._behind, self._rest_until = False, time.monotonic() + _AFTER_FAILURE
        self._busy_since = math.inf

    def _write(
        self, cycles: list[tuple[_CycleRow, object]], changes: list[Change], checkpoint: Checkpoint | None
    ) -> None:
        with self._database as database:
            for row, state in cycles:
                added = database.execute(
                    "INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", (self._run_id, *row)
                )
                if state:
                    self._prune(added.lastrowid or 0)
                    database.execute("INSERT INTO snapshots VALUES (?, ?)", (added.lastrowid, pack(state)))
            add_to_audit(database, changes)
            if checkpoint:
                database.execute(
                    "REPLACE INTO checkpoint VALUES (1, ?, ?, ?)",
                    (checkpoint.wall, checkpoint.time, pack(checkpoint.state)),
                )

    def _prune(self, newest: int) -> None:
        """By count, so that a wrong clock erases nothing; and up to a snapshot, so that the rest replays."""
        (edge,) = self._database.execute(
            "SELECT max(cycle) FROM snapshots WHERE cycle <= min(?, (SELECT min(id) FROM cycles) + ?)",
            (newest - self._keep, _PRUNED_AT_ONCE),
        ).fetchone()
        self._database.execute("DELETE FROM cycles WHERE id < ?", [edge])
        self._database.execute("DELETE FROM snapshots WHERE cycle < ?", [edge])
        summaries.prune(self._database, edge)
