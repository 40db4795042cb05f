"""Recorded steps, through a controller again. The plant's readings stay as they were, whatever it decides."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from controller_service.config.bindings import reading_keys
from controller_service.config.values import format_duration
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.store import Reader, Step
from controller_service.store.export import number, text, timestamp
from controller_service.store.rows import digest
from controller_service.supervision.record import Cycle

SAME = 1e-6  # of an MV's span; solvers round differently on another machine


class Replay:
    """Go through `cycles` or `rows`, once; then the figures and the `summary` are complete."""

    def __init__(self, path: Path, reader: Reader, start: float = -math.inf, end: float = math.inf) -> None:
        self._controller = Controller.from_file(path)
        self._config = config = self._controller.config
        self._path, self._reader, self._start, self._end = path, reader, start, end
        self._digest = digest(path, config)
        self._lineage = _lineage(self._digest, reader.reloads())
        self._configs = {self._digest: config}
        self._loaded = self._digest  # the file of the controller
        self._same_file = False  # that is the one with which the step was recorded
        self._reloads = 0
        self.compared = self.skipped = self.differing = self.other_mode = 0
        self.unexplained = 0  # of the differing cycles, those that were recorded with this very file
        self.largest = dict.fromkeys(config.mv, 0.0)
        self._first = ""
        self._runs: set[int] = set()
        self._notes: dict[str, None] = {}
        self._travel: dict[tuple[str, str], float] = defaultdict(float)

    def cycles(self) -> Iterator[tuple[Step, Cycle]]:
        keys, runs = reading_keys(self._config), self._reader.runs()
        follows, written = None, dict[str, float | None]()
        for run, step in self._reader.steps(self._start, self._end):
            if follows != (run, step.number):  # the start, a restart, or a gap left by a failing disk
                if step.state is None:
                    self.skipped += 1
                    continue
                runs = runs if run in runs else self._reader.runs()
                self._check_period(runs[run].sample_time, step)
                wanted = self._file_for(step.state.get("file") or runs[run].digest)
                # An integrator remembers its steps, and a restart does not.
                if wanted != self._loaded or (follows and run != follows[0]):
                    self._controller, self._loaded = Controller(self._configs[wanted]), wanted
                self._notes |= dict.fromkeys(self._controller.restore(step.state))
                written = {}
            follows = (run, step.number + 1)
            for name, arguments in step.commands:
                try:
                    if name == "reload":
                        self._reloads += step.wall >= self._start
                        self._reload(arguments["digest"])
                    else:
                        getattr(self._controller, name)(**arguments)
                except InputError as error:
                    self._notes[f"This file refuses a recorded command: {error}."] = None
            # The loops followed the recorded moves, and not this controller's.
            readings = written | {key: value for key, value in step.readings.items() if key in keys}
            moved = step.planned.items() if step.mode == "control" else ()
            written = {f"{name}.written": value for name, value in moved if name in self._config.mv}
            cycle = self._controller.step(readings, elapsed=step.elapsed, faults=step.faults)
            if step.wall >= self._start:
                self._runs.add(run)
                self.unexplained += self._differs(step, cycle) and self._same_file
                yield step, cycle
        if not self.compared:
            raise self._reader.nothing_found()

    def rows(self) -> Iterator[Sequence[object]]:
        pairs = [
            text(f"{name}.{which}")
            for name in ("mode", *self._config.mv)
            for which in ("recorded", "replayed")
        ]
        yield ["time", "plant_time_s", *pairs]
        for step, cycle in self.cycles():
            moves = [
                value for name, mv in cycle.mvs.items() for value in (step.planned.get(name), mv.planned)
            ]
            yield [timestamp(step.wall), number(step.time), step.mode, cycle.mode, *map(number, moves)]

    def summary(self) -> str:
        counts = {"restart": len(self._runs) - 1, "reload": self._reloads}
        events = [f"{count} {event}{'s' * (count > 1)}" for event, count in counts.items() if count > 0]
        across = f", across {' and '.join(events)}" if events else ""
        lines = [f"Replayed {self.compared} cycles{across}.", *list(self._notes)[:20]]
        if self.skipped:
            lines.append(f"{self.skipped} cycles after a gap in the history could not be replayed.")
        if not self.differing:
            return "\n".join([*lines, "The modes and the moves are the same."])
        lines.append(
            f"{self.differing} cycles differ, {self.other_mode} in their mode. The first: {self._first}."
        )
        for name, mv in self._config.mv.items():
            recorded, replayed = (self._travel[name, which] for which in ("recorded", "replayed"))
            lines.append(
                f"  {name} ({mv.unit}): differs by at most {self.largest[name]:.4g};"
                f" its moves add up to {replayed:.4g}, against {recorded:.4g} recorded"
            )
        return "\n".join(lines)

    def _file_for(self, recorded: str) -> str:
        """The digest of the file with which to replay what was recorded with this one."""
        if recorded in self._lineage - self._configs.keys() and (file := self._reader.file(recorded)):
            self._configs[recorded] = file.load(self._path)
        self._same_file = recorded in self._configs
        if not self._same_file:
            self._notes["The record was made with another controller file."] = None
        return recorded if self._same_file else self._digest

    def _reload(self, recorded: str) -> None:
        if (wanted := self._file_for(recorded)) != self._loaded:
            successor = Controller(self._configs[wanted])
            successor.take_over(self._controller.hand_over())
            self._controller, self._loaded = successor, wanted

    def _differs(self, step: Step, cycle: Cycle) -> bool:
        differs = cycle.mode != step.mode
        self.other_mode += differs
        for name, mv in cycle.mvs.items():
            recorded = step.planned.get(name)
            if recorded is None or mv.planned is None:
                differs |= recorded != mv.planned
            else:
                self.largest[name] = max(self.largest[name], abs(recorded - mv.planned))
                differs |= abs(recorded - mv.planned) > SAME * self._config.mv[name].scale
            for which, planned in (("recorded", recorded), ("replayed", mv.planned)):
                if planned is not None and mv.value is not None:
                    self._travel[name, which] += abs(planned - mv.value)
        self.compared += 1
        self.differing += differs
        if differs and not self._first:
            self._first = f"cycle {step.number}, at {timestamp(step.wall)}"
        return differs

    def _check_period(self, recorded: float, step: Step) -> None:
        if recorded != self._config.sample_time:
            raise InputError(
                f"{self._path}: sample_time: was {format_duration(recorded)} at {timestamp(step.wall)};"
                " replay with that, or choose another period with --start and --end"
            )


def _lineage(digest: str, reloads: list[tuple[str, str]]) -> set[str]:
    """This file, and all that reloads lead to it from, or from it to. A file that never ran stands alone."""
    found = {digest}
    while more := {each for pair in reloads if found.intersection(pair) for each in pair} - found:
        found |= more
    return found
