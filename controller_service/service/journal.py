"""The controller, with everything that happens to it written down. For one thread."""

import math
import time
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.controller import Controller
from controller_service.errors import RunError
from controller_service.pipeline import Legacy
from controller_service.service import audit
from controller_service.service.authors import Authors, Was
from controller_service.service.logs import log
from controller_service.store import Change, Checkpoint, Command, Step, Store
from controller_service.store.files import File
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle
from controller_service.supervision.stages import Problem

SNAPSHOT_CYCLES = 500  # a replay starts from a snapshot
CHECKPOINT_SECONDS = 10.0  # the estimate's greatest age; what people enter is stored at once
DISK_WAIT = 0.5  # seconds, and at most a tenth of a cycle, before the DCS is told that its entry was taken
RECALLED = 5000  # lines of the audit trail that a start reads, to know who changed what


class Latest(NamedTuple):
    cycle: Cycle
    wall: float  # Unix time of its readings
    monotonic: float  # the same moment by time.monotonic(), for its age
    problem: Problem | None


class Journal:
    def __init__(
        self, controller: Controller, store: Store, speed: float, changed: bool, file: File | None = None
    ) -> None:
        """Brings back the checkpoint. `changed` says that the controller file is not that of the last run."""
        self._controller, self._store, self._speed = controller, store, speed
        self.file = file or File("", "")
        self.digest = file.digest if file else ""
        self.latest: Latest | None = None
        self.readings: dict[str, Any] = {}  # of the latest step
        self.sound = True  # false in a step, and after one that raised: that state must not be stored
        now, checkpoint = time.time(), store.reader.checkpoint()
        if checkpoint and checkpoint.state.get("file"):  # the last run may have reloaded
            changed = checkpoint.state["file"] != self.digest
        self.notices = ["The controller file has changed since the last run."] * changed
        if checkpoint:
            self.notices += self._restore(
                checkpoint, (now - checkpoint.wall) * speed if speed < math.inf else 0
            )
        self._carried_on, self.start_time = checkpoint is not None, controller.standing().time
        # Starts that end before their first cycle must not hold back the schedule, however many there are.
        self._start_wall = (
            checkpoint.wall + (self.start_time - checkpoint.time) / speed if checkpoint else now
        )
        self._commands: list[Command] = []
        self._saved: dict[str, Any] | None = None
        self._snapshot: dict[str, Any] | None = self.state()
        self._snapshot_in = SNAPSHOT_CYCLES
        self._checkpoint_at = -math.inf
        self._unrecorded: tuple[Step, Cycle, list[Change]] | None = None
        self.standing = controller.standing()
        self._authors = Authors(now)
        self._authors.note(store.reader.audit(most=RECALLED))
        notes = [Change(now, audit.SERVICE, "notice", note=notice) for notice in self.notices]
        self.interrupted = store.reader.left_in_control()
        if self.interrupted:
            why = "The last run ended in control, without handing the loops back."
            self.notices.append(why)
            notes.append(Change(now, audit.SERVICE, "mode", old="control", new="off", note=why))
        kept = audit.of_file(file, texts=store.reader.file(self.digest) is None) if file else None
        self._commit([Change(now, audit.SERVICE, "start", new=kept), *notes])

    @property
    def config(self) -> Config:
        return self._controller.config

    def catch_up(self) -> None:
        """Just before the first step. Starting and connecting took time, which a brought-back schedule must count."""
        if not self._carried_on or self._speed == math.inf:
            return
        controller, before = self._controller, self.start_time
        controller.restore(self.state(), downtime=(time.time() - self._start_wall) * self._speed)
        controller.request(self.standing.requested)  # a request made meanwhile stands
        self.start_time, self.standing = controller.standing().time, controller.standing()
        self._start_wall += (self.start_time - before) / self._speed
        self._saved = None
        self._snapshot, self._commands = self.state(), []

    def step(self, readings: dict[str, Any], elapsed: int, faults: list[Condition], read_at: float) -> Latest:
        """Call `record` once the moves are on their way, so that they do not wait for the bookkeeping."""
        wall, self._saved = time.time() - (time.monotonic() - read_at), None
        self.sound = False
        cycle = self._controller.step(readings, elapsed=elapsed, faults=faults)
        self.sound = True
        planned = {name: mv.planned for name, mv in cycle.mvs.items()}
        inputs = self._snapshot, self._commands, readings, elapsed, faults
        step = Step(cycle.number, wall, cycle.time, *inputs, str(cycle.mode), planned)
        before, self.standing = self.standing, self._controller.standing()
        changes = audit.of_step(wall, before, self.standing, self._mode, cycle)
        self._authors.note_step(wall, before, self.standing, changes)
        self.latest, self.readings = Latest(cycle, wall, read_at, self._controller.problem), readings
        if changes and "dcs.next_commit" in cycle.reports:  # clearing that tag acknowledges the entry
            period = self._controller.config.sample_time
            wait([self._commit(changes)], min(DISK_WAIT, period / 10))
            changes = []
        self._snapshot, self._commands, self._unrecorded = None, [], (step, cycle, changes)
        return self.latest

    def record(self, sent: dict[str, float]) -> None:
        if self._unrecorded is None:
            return
        (step, cycle, changes), self._unrecorded = self._unrecorded, None
        stored = self._store.add_cycle(step, cycle, sent)
        self._snapshot_in = self._snapshot_in - 1 if stored else 0  # after a gap, replay needs a new start
        if stored and self._snapshot_in <= 0 and not self._commands:
            self._snapshot, self._snapshot_in = self.state(), SNAPSHOT_CYCLES
        if changes or time.monotonic() >= self._checkpoint_at:
            self._commit(changes)

    def command(
        self, user: str, name: str, arguments: dict[str, Any], was: Was | None = None
    ) -> tuple[Any, Future[str]]:
        """Its result, and the store's answer."""
        self._check_sound()
        if was:
            self._authors.check(was, self.standing, self.config)
        result = getattr(self._controller, name)(**arguments)
        self._commands.append((name, arguments))
        before, self.standing, self._saved = self.standing, self._controller.standing(), None
        lines = audit.of_command(time.time(), user, name, arguments, before, self.standing)
        self._authors.note(lines)
        return result, self._commit(lines)

    def hand_over(self) -> Legacy:
        self._check_sound()
        return self._controller.hand_over()

    def reload(
        self, user: str, successor: Controller, file: File, changes: list[str]
    ) -> tuple[list[str], Future[str]]:
        """What did not carry over, and the store's answer. The file and its state are stored both or neither."""
        notes = successor.take_over(self.hand_over())
        before, old = self.standing, self.digest
        self._controller, self.file, self.digest = successor, file, file.digest
        self._commands.append(("reload", {"digest": self.digest}))
        self.standing, self._saved = successor.standing(), None
        lines = audit.of_reload(time.time(), user, old, file, changes, notes, before, self.standing)
        self._authors.note(lines)
        return notes, self._commit(lines)

    def state(self) -> dict[str, Any]:
        """Saved once for all who ask, so nobody may change it."""
        self._saved = self._saved or self._controller.save() | {"file": self.digest}
        return self._saved

    def stop(self) -> None:
        self.record({})
        self._commit([Change(time.time(), audit.SERVICE, "stop", old=self._mode, new="off")])

    @property
    def _mode(self) -> str:
        return str(self.latest.cycle.mode) if self.latest else "off"

    def _check_sound(self) -> None:
        if not self.sound:
            raise RunError("The controller has failed, so nothing was changed.")

    def _commit(self, changes: list[Change]) -> Future[str]:
        for change in changes:
            fields = {key: value for key, value in change._asdict().items() if value not in ("", None)}
            if change.action in ("start", "reload") and change.new:
                fields["new"] = change.new["digest"]
            log.info("Audit.", **{key: value for key, value in fields.items() if key != "wall"})
        now = time.monotonic()
        self._checkpoint_at = now + CHECKPOINT_SECONDS
        wall, plant = self._start_wall, self.start_time
        if self.latest:
            wall, plant = time.time() - (now - self.latest.monotonic), self.latest.cycle.time
        return self._store.commit(changes, Checkpoint(wall, plant, self.state()))

    def _restore(self, checkpoint: Checkpoint, away: float) -> list[str]:
        reader, sample_time = self._store.reader, self._controller.config.sample_time
        # After a kill the history is ahead of the checkpoint, and neither numbers nor time may go back.
        number, last_time = reader.last_cycle() or (0, checkpoint.time)
        state = checkpoint.state | {"number": max(number, checkpoint.state["number"])}
        return self._controller.restore(state, downtime=max(away, last_time - checkpoint.time + sample_time))
