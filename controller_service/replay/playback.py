"""Stepping a controller through recorded cycles."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from controller_service.config import Config, load_config
from controller_service.config.bindings import reading_keys
from controller_service.config.files import blaming
from controller_service.config.values import format_duration
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.store import Reader, Run, Step
from controller_service.store.export import timestamp
from controller_service.supervision.record import Cycle

_LOOK_BACK = (600.0, 86400.0, math.inf)  # seconds; a short search spares going through the whole history


class Played(NamedTuple):
    run: int
    step: Step
    cycle: Cycle
    controller: Controller  # it goes on to the next step


class Playback:
    """`file_for` takes the digest of a recorded file, and gives the one to play in its place."""

    def __init__(self, reader: Reader, path: Path, file_for: Callable[[str], Config]) -> None:
        self._reader, self._path, self._file_for = reader, path, file_for
        self._runs: dict[int, Run] = {}
        self.skipped = 0  # cycles between a gap in the history and the next snapshot
        self.notes: dict[str, None] = {}  # in order, each once

    def play(self, start: float, end: float) -> Iterator[Played]:
        """From the last snapshot at or before `start`, so the first cycles may be earlier than that."""
        controller: Controller | None = None
        last_run, next_number, written = 0, 0, dict[str, float | None]()
        for run, step in self._reader.steps(start, end):
            # The start, a restart, or a gap left by a failing disk.
            if controller is None or (run, step.number) != (last_run, next_number):
                if step.state is None:
                    self.skipped += 1
                    continue
                config = self._file_at(run, step, step.state.get("file"))
                # An integrator remembers its steps, and a restart does not.
                if controller is None or config is not controller.config or run != last_run:
                    controller = self._build(config)
                self.notes |= dict.fromkeys(controller.restore(step.state))
                keys, written = reading_keys(config), {}
            last_run, next_number = run, step.number + 1
            controller = self._obey(controller, step)
            # The loops followed the recorded moves, and not this controller's.
            readings = written | {key: value for key, value in step.readings.items() if key in keys}
            moved = step.planned.items() if step.mode == "control" else ()
            written = {f"{name}.written": value for name, value in moved if name in controller.config.mv}
            cycle = controller.step(readings, elapsed=step.elapsed, faults=step.faults)
            yield Played(run, step, cycle, controller)

    def _file_at(self, run: int, step: Step, digest: str | None) -> Config:
        if run not in self._runs:  # the service may start again meanwhile
            self._runs = self._reader.runs()
        recorded = self._runs[run]
        config = self._file_for(digest or recorded.digest)
        if config.sample_time != recorded.sample_time:
            raise InputError(
                f"{self._path}: sample_time: was {format_duration(recorded.sample_time)}"
                f" at {timestamp(step.wall)}; replay with that, or choose another period with --start and --end"
            )
        return config

    def _build(self, config: Config) -> Controller:
        with blaming(self._path):
            return Controller(config)

    def _obey(self, controller: Controller, step: Step) -> Controller:
        """The controller after this step's commands, which after a reload is another."""
        for name, arguments in step.commands:
            try:
                if name != "reload":
                    getattr(controller, name)(**arguments)
                elif (config := self._file_for(arguments["digest"])) is not controller.config:
                    successor = self._build(config)
                    successor.take_over(controller.hand_over())
                    controller = successor
            except InputError as error:
                self.notes[f"This file refuses a recorded command: {error}."] = None
        return controller


def cycle_at(reader: Reader, path: Path, wall: float) -> tuple[Controller, Step, Cycle]:
    """The controller just after the last recorded cycle at or before this Unix time, and that cycle.

    It has the file that was then in force. `path` is read only if the audit trail did not keep that text.
    """

    @cache
    def file_for(digest: str) -> Config:
        kept = reader.file(digest)
        return kept.load(path) if kept else load_config(path)

    moment, last = _last_cycle_time(reader, wall), None
    for played in Playback(reader, path, file_for).play(moment, moment):
        last = played
    if last is None or last.step.wall != moment:
        raise InputError(
            f"the cycle at {timestamp(moment)} follows a gap in the history, so it cannot be gone through"
            " again; choose another moment"
        )
    return last.controller, last.step, last.cycle


def _last_cycle_time(reader: Reader, wall: float) -> float:
    for seconds in _LOOK_BACK:
        if times := reader.history(wall - seconds, wall, variables=[], most=1).wall:
            return times[0]
    if (span := reader.span()) is None:
        raise InputError("no cycle has been recorded yet; wait for the first")
    raise InputError(f"the history starts at {timestamp(span[0])}; choose a later moment")
