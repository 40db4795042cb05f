"""Comparing what a controller decides on recorded steps with what was decided then."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from controller_service.config import Config, load_config
from controller_service.config.files import blaming
from controller_service.replay.playback import Playback
from controller_service.store import Reader, Step
from controller_service.store.export import number, text, timestamp
from controller_service.store.rows import digest
from controller_service.supervision.record import Cycle

SAME = 1e-6  # of an MV's span; solvers round differently on another machine
TICKS = 1000


class Replay:
    """Go through `cycles` or `rows`, once; then the figures and the `summary` are complete."""

    def __init__(self, path: Path, reader: Reader, start: float = -math.inf, end: float = math.inf) -> None:
        self._path, self._reader, self._start, self._end = path, reader, start, end
        self._config = load_config(path)
        with blaming(path):
            own = digest(path, self._config)
        self._lineage = _lineage(own, reader.reloads())
        self._configs = {own: self._config}
        self._playback = Playback(reader, path, self._file_for)
        self._same_file = False  # the step was recorded with the file that replays it
        self._reloads = 0
        self.compared = self.differing = self.other_mode = 0
        self.unexplained = 0  # of the differing cycles, those that were recorded with this very file
        self.largest = dict.fromkeys(self._config.mv, 0.0)
        self._first = ""
        self._runs: set[int] = set()
        self._travel: dict[tuple[str, str], float] = defaultdict(float)

    @property
    def skipped(self) -> int:
        return self._playback.skipped

    def cycles(self, tick: Callable[[], None] = lambda: None) -> Iterator[tuple[Step, Cycle]]:
        """`tick` is called as the period goes by, up to TICKS times."""
        first, last = self._reader.span() or (0.0, 0.0)
        first, last, ticks = max(first, self._start), min(last, self._end), 0
        for run, step, cycle, _ in self._playback.play(self._start, self._end):
            if step.wall >= self._start:
                self._runs.add(run)
                self._reloads += sum(name == "reload" for name, _ in step.commands)
                if self._differs(step, cycle) and self._same_file:
                    self.unexplained += 1
                while ticks < TICKS and step.wall >= first + (last - first) * ticks / TICKS:
                    ticks += 1
                    tick()
                yield step, cycle
        if not self.compared:
            raise self._reader.nothing_found()

    def rows(self, tick: Callable[[], None]) -> Iterator[Sequence[object]]:
        pairs = [
            text(f"{name}.{which}")
            for name in ("mode", *self._config.mv)
            for which in ("recorded", "replayed")
        ]
        yield ["time", "plant_time_s", *pairs]
        for step, cycle in self.cycles(tick):
            moves = [
                value for name, mv in cycle.mvs.items() for value in (step.planned.get(name), mv.planned)
            ]
            yield [timestamp(step.wall), number(step.time), step.mode, cycle.mode, *map(number, moves)]

    def summary(self) -> str:
        counts = {"restart": len(self._runs) - 1, "reload": self._reloads}
        events = [
            f"{count} {event}{'s' if count > 1 else ''}" for event, count in counts.items() if count > 0
        ]
        across = f", across {' and '.join(events)}" if events else ""
        lines = [f"Replayed {self.compared} cycles{across}.", *list(self._playback.notes)[:20]]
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

    def _file_for(self, recorded: str) -> Config:
        """The file with which to replay what was recorded with the file of this digest."""
        if recorded in self._lineage - self._configs.keys() and (file := self._reader.file(recorded)):
            self._configs[recorded] = file.load(self._path)
        self._same_file = recorded in self._configs
        if not self._same_file:
            self._playback.notes["The record was made with another controller file."] = None
        return self._configs.get(recorded, self._config)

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


def _lineage(digest: str, reloads: list[tuple[str, str]]) -> set[str]:
    """This file, and all that reloads lead to it from, or from it to. A file that never ran stands alone."""
    found = {digest}
    while more := {each for pair in reloads if found.intersection(pair) for each in pair} - found:
        found |= more
    return found
