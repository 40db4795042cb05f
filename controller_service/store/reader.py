"""Reading a data folder, from any thread or process, whether or not the service is running."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.config.files import suggest
from controller_service.errors import InputError
from controller_service.store.files import File
from controller_service.store.folder import PAGE, reading
from controller_service.store.rows import (
    Change,
    Checkpoint,
    Run,
    Step,
    Values,
    by_name,
    columns_of,
    unpack,
    unpack_inputs,
    unpack_trend,
)
from controller_service.supervision.conditions import Condition

# These lines of the audit trail have a file's digest and its texts. A start leaves out texts that are kept.
_OF_A_FILE, _DIGEST = "action IN ('start', 'reload')", "json_extract(new, '$.digest')"
DIGEST_FOR_FILE = (
    f"CASE WHEN {_OF_A_FILE} THEN json_quote({_DIGEST}) ELSE new END"  # in place of the column `new`
)


@dataclass(frozen=True)
class History:
    """Cycles in the order in which they ran: element i of every list and array is one cycle."""

    wall: list[float]  # Unix time
    time: list[float]  # plant seconds
    run: list[int]  # a key of `Reader.runs`
    mode: list[str]
    shed: list[str]
    conditions: list[list[Condition]]
    values: Values
    status: dict[str, list[str]]  # by variable; empty text for a flag


class Reader:
    """`start` and `end` are Unix times, and both are included."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def runs(self) -> dict[int, Run]:
        """Each start of the service, oldest first."""
        with reading(self.folder) as database:
            rows = database.execute("SELECT id, description FROM runs ORDER BY id")
            return {key: Run(**json.loads(text)) for key, text in rows}

    def variables(self, names: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
        """The kind, unit and fields of these variables, or of all ever recorded, as they last were."""
        known = {name: each for run in self.runs().values() for name, each in run.variables.items()}
        for name in names or ():
            if name not in known:
                raise InputError(f"{name!r} is not in the history; {suggest(name, known)}")
        return known if names is None else {name: known[name] for name in names}

    def span(self) -> tuple[float, float] | None:
        """The times of the earliest and the latest cycle."""
        with reading(self.folder) as database:
            query = "SELECT (SELECT min(wall) FROM cycles), (SELECT max(wall) FROM cycles)"
            first, last = database.execute(query).fetchone()
        return None if first is None else (first, last)

    def nothing_found(self) -> InputError:
        """The refusal of a period without cycles."""
        if (span := self.span()) is None:
            return InputError(f"{self.folder}: holds no cycles yet; let `plantmpc run` run first")
        first, last = (f"{datetime.fromtimestamp(wall):%Y-%m-%d %H:%M:%S}" for wall in span)
        return InputError(
            f"{self.folder}: has no cycles in that period; its history is from {first} to {last}"
        )

    def history(
        self,
        start: float = -math.inf,
        end: float = math.inf,
        variables: Sequence[str] | None = None,
        most: int | None = None,
    ) -> History:
        """With `most`, every nth cycle, counted back from the latest, so that there are no more than that."""
        ids = self._ids(start, end)
        stride = math.ceil(len(ids) / most) if most and ids else 1
        return self._history(ids[::-stride][::-1], variables)

    def pages(
        self, start: float = -math.inf, end: float = math.inf, variables: Sequence[str] | None = None
    ) -> Iterator[History]:
        """Every cycle, a thousand at a time, for periods too long to hold in memory."""
        ids = self._ids(start, end)
        return (self._history(ids[at : at + PAGE], variables) for at in range(0, len(ids), PAGE))

    def audit(
        self, start: float = -math.inf, end: float = math.inf, most: int | None = None, texts: bool = False
    ) -> list[Change]:
        """Oldest first. With `most`, the latest so many. A file is given by its digest alone, without `texts`."""
        new = "new" if texts else DIGEST_FOR_FILE
        with reading(self.folder) as database:
            rows = database.execute(
                f"SELECT wall, user, action, variable, old, {new}, note FROM audit"
                " WHERE wall BETWEEN ? AND ? ORDER BY id DESC LIMIT ?",
                (start, end, most or -1),
            ).fetchall()
            return [
                Change(wall, user, action, variable, json.loads(old), json.loads(new), note)
                for wall, user, action, variable, old, new, note in reversed(rows)
            ]

    def digests(self) -> list[str]:
        """Of the files that have been in force, in that order."""
        with reading(self.folder) as database:
            rows = database.execute(f"SELECT {_DIGEST} FROM audit WHERE {_OF_A_FILE} ORDER BY id")
            return [digest for (digest,) in rows if digest]

    def reloads(self) -> list[tuple[str, str]]:
        """The digests before and after each."""
        with reading(self.folder) as database:
            rows = database.execute(f"SELECT old, {_DIGEST} FROM audit WHERE action = 'reload' ORDER BY id")
            return [(json.loads(old), new) for old, new in rows]

    def file(self, digest: str) -> File | None:
        with reading(self.folder) as database:
            row = database.execute(
                f"SELECT new FROM audit WHERE CASE WHEN {_OF_A_FILE} THEN {_DIGEST} END = ? ORDER BY id LIMIT 1",
                [digest],
            ).fetchone()
            kept = json.loads(row[0]) if row else {}
        return File(*(kept[key] for key in File._fields)) if "text" in kept else None

    def steps(self, start: float = -math.inf, end: float = math.inf) -> Iterator[tuple[int, Step]]:
        """Each step with its run, from the last snapshot at or before `start`."""
        if not (ids := self._ids(start, end)):
            return
        runs = self.runs()
        with reading(self.folder) as database:
            (first,) = database.execute(
                "SELECT max(cycle) FROM snapshots WHERE cycle <= ?", ids[:1]
            ).fetchone()
            for at in range(first or ids[0], ids[-1] + 1, PAGE):
                for run, number, wall, time, mode, inputs, state in database.execute(
                    "SELECT run, number, wall, time, mode, inputs, state FROM cycles"
                    " LEFT JOIN snapshots ON cycle = id WHERE id BETWEEN ? AND ? ORDER BY id",
                    (at, min(at + PAGE - 1, ids[-1])),
                ).fetchall():
                    fields = unpack_inputs(runs[run], inputs)
                    yield run, Step(number, wall, time, state and unpack(state), mode=mode, **fields)

    def checkpoint(self) -> Checkpoint | None:
        with reading(self.folder) as database:
            row = database.execute("SELECT wall, time, state FROM checkpoint").fetchone()
            return Checkpoint(row[0], row[1], unpack(row[2])) if row else None

    def last_cycle(self) -> tuple[int, float] | None:
        """Its number and its plant time."""
        with reading(self.folder) as database:
            row = database.execute("SELECT number, time FROM cycles ORDER BY id DESC LIMIT 1").fetchone()
        return (row[0], row[1]) if row else None

    def left_in_control(self) -> bool:
        """Whether the audit trail ends in control, with no stop or shed after it."""
        with reading(self.folder) as database:
            row = database.execute(
                "SELECT new FROM audit WHERE action IN ('mode', 'shed', 'stop') ORDER BY id DESC LIMIT 1"
            ).fetchone()
            return bool(row) and json.loads(row[0]) == "control"

    def _ids(self, start: float, end: float) -> list[int]:
        with reading(self.folder) as database:
            rows = database.execute("SELECT id FROM cycles WHERE wall BETWEEN ? AND ?", (start, end))
            return sorted(key for (key,) in rows)

    def _history(self, ids: list[int], names: Sequence[str] | None) -> History:
        runs, wanted = self.runs(), self.variables(names)
        table = np.full((len(ids), len(columns_of(wanted))), np.nan)
        found = History([], [], [], [], [], [], {}, {name: [] for name in wanted})
        with reading(self.folder) as database:
            rows = database.execute(
                "SELECT run, wall, time, mode, shed, trend FROM cycles"
                " WHERE id IN (SELECT value FROM json_each(?)) ORDER BY id",
                [json.dumps(ids)],
            )
            for key, group in groupby(rows, lambda row: row[0]):
                run = runs[key]
                same, width, (to, source) = run.shares(wanted), len(run.columns), run.places(wanted)
                places = {name: i for i, name in enumerate(run.variables) if name in same}
                for _, wall, time, mode, shed, trend in group:
                    numbers, statuses, conditions = unpack_trend(width, trend)
                    table[len(found.wall), to] = numbers[source]
                    for name, column in found.status.items():
                        column.append(statuses[places[name]] if name in places else "")
                    found.wall.append(wall)
                    found.time.append(time)
                    found.run.append(key)
                    found.mode.append(mode)
                    found.shed.append(shed)
                    found.conditions.append(conditions)
        found.values.update(by_name(wanted, table[: len(found.wall)]))
        return found
