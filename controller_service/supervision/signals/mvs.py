"""The DCS loop behind one MV: may it be moved, from where, and which way."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.signals.readings import Readings, number, switch, validity
from controller_service.supervision.signals.states import Doubt, Event, Revision, State, Track

Window = tuple[float, float]  # the lowest and the highest value that may be written
STEADY_READINGS = 3  # after which a readback that comes back elsewhere is followed


class MvSignal(NamedTuple):
    state: State  # of the readback
    status: str  # "free", "windup", "local", "dropped" or "out"
    measured: float | None  # what the loop reports
    commanded: float  # where a move starts, and the model's input. While the loop is not ours, as measured
    down: float  # the largest decrease per sample
    up: float
    readback_gap: float  # measured less commanded. The next value must be within one move of both
    window: Window | None  # what may be written in this cycle
    revision: Revision | None
    doubt: Doubt | None
    conditions: tuple[Condition, ...]


@dataclass
class LoopMemory(Track):
    value: float | None = None  # the best knowledge of what acts
    commanded: bool = False  # that is what we last wrote, and the loop has been ours since
    written: float | None = None  # in the last cycle; it may not have arrived
    measured: float | None = None  # in the last cycle
    change: float = 0.0  # the largest of late from one cycle to the next, while the loop was not ours
    sudden: bool = False  # control waited for a second readback
    blind: int = 0  # samples in a row without a readback
    unwatched: bool = False  # the link was long away, and it has not agreed since
    mismatches: int = 0  # readbacks in a row that were doubted
    refusals: int = 0  # writes in a row; it stays at the limit until a person acts
    vouched: bool = False


class _Keys(NamedTuple):
    """Of a loop's further readings."""

    remote: str
    windup_high: str
    windup_low: str
    written: str


class Loop:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._safety = name, config.safety
        self._mv = mv = config.mv[name]
        self.memory = LoopMemory()
        self._valid, self._span, self._tolerance = validity(mv), mv.scale, mv.tolerance
        self._down, self._up = mv.move_limits
        low, high = mv.engineering_limits or mv.limits
        self._plausible = low - mv.scale / 2, high + mv.scale / 2
        self._keys = _Keys(f"{name}.remote", f"{name}.windup_high", f"{name}.windup_low", f"{name}.written")

    def read(
        self,
        readings: Readings,
        settings: dict[str, Any],
        samples: int,
        *,
        linked: bool,
        refused: bool,
        may_write: bool,
    ) -> MvSignal:
        """`refused` is of the last write, and `may_write` of this cycle."""
        memory, keys = self.memory, self._keys
        reported = number(readings.get(self.name))
        measured = reported if reported is not None and self._valid[0] <= reported <= self._valid[1] else None
        in_remote = bool(switch(readings.get(keys.remote, True)))
        ours = in_remote and settings["on"]
        self._note_arrival(number(readings.get(keys.written, memory.written)), measured, refused)
        if not ours:
            memory.commanded, memory.refusals = False, 0

        memory.sudden = self._is_sudden(measured) and may_write and ours
        revision = self._check(None if memory.sudden else measured, in_remote, samples)
        if not linked and memory.blind >= STEADY_READINGS:
            memory.unwatched = True
        commanded = self._mv.nominal if memory.value is None else memory.value
        gap = 0.0 if measured is None else measured - commanded
        far = self._is_far(gap)
        status, code = self._status(settings["on"], in_remote, measured, far)

        conditions = [Condition(code, self.name)] if code else []
        down, up, window = 0.0, 0.0, None
        if status == "free":
            # A windup flag that cannot be read forbids its direction too.
            up = self._up if switch(readings.get(keys.windup_high, False)) is False else 0.0
            down = self._down if switch(readings.get(keys.windup_low, False)) is False else 0.0
            if not (up and down):
                status = "windup"
                conditions.append(Condition("windup", self.name))
            window = self._window(commanded, gap, down, up, settings)
            margin = 1e-4 * self._span
            if not settings["low"] - margin <= commanded <= settings["high"] + margin:
                conditions.append(Condition("outside_limits", self.name))
        doubt = None
        if reported is not None and far and memory.mismatches and memory.age:
            doubt = Doubt(reported, memory.age)
        return MvSignal(
            memory.state,
            status,
            reported,
            commanded,
            down,
            up,
            gap,
            window,
            revision,
            doubt,
            tuple(conditions),
        )

    def _window(
        self, commanded: float, gap: float, down: float, up: float, settings: dict[str, Any]
    ) -> Window:
        """The values within one move of command and readback that are inside the limits, or else nearest to them."""
        least = min(commanded, max(commanded - down, commanded + gap - self._down))
        most = max(commanded, min(commanded + up, commanded + gap + self._up))
        return min(max(settings["low"], least), most), min(max(settings["high"], least), most)

    def note_write(self, value: float | None, in_control: bool) -> None:
        memory = self.memory
        memory.written = value
        memory.commanded = in_control and (memory.commanded or value is not None)

    def restart(self, missed: int) -> None:
        """After the service was down, the loop has been the DCS's."""
        old = self.memory
        self.memory = LoopMemory(
            state=old.state, age=missed, value=old.value, measured=old.measured, mismatches=old.mismatches
        )

    def forgive(self) -> None:
        """A new start gives a loop that refused its writes another chance."""
        self.memory.refusals = 0

    def vouch(self) -> None:
        """A person, or the plant's response, says that the readback is right."""
        self.memory.refusals = 0
        self.memory.vouched = self.memory.mismatches > 0

    def _note_arrival(self, sent: float | None, measured: float | None, refused: bool) -> None:
        """The link knows better than the plan what reached the DCS: it may have been rounded, or not sent."""
        memory, written = self.memory, self.memory.written
        if refused:
            memory.refusals += 1
        elif sent is not None and memory.commanded:
            memory.value, memory.refusals = sent, 0
        elif written is not None and measured is not None and memory.value is not None:
            # A write that was not confirmed may have been applied all the same.
            memory.value = min(memory.value, written, key=lambda value: abs(value - measured))

    def _is_far(self, gap: float) -> bool:
        """With a readback this far above what we know, no write is safe whichever of the two is true."""
        move = min(self._down if gap > 0 else self._up, self._span / 2)
        return abs(gap) > max(move + self._tolerance / 10, self._tolerance)

    def _is_sudden(self, measured: float | None) -> bool:
        """One wrong readback must not be where control starts from. A PI that moves the loop is no such thing."""
        memory = self.memory
        if measured is None or memory.commanded or memory.mismatches or memory.sudden:
            return False
        if memory.value is None:
            return memory.blind > 0
        change, usual = abs(measured - memory.value), memory.change
        memory.change = max(change, 0.8 * usual)
        return change > 4 * usual and self._is_far(measured - memory.value)

    def _check(self, measured: float | None, in_remote: bool, samples: int) -> Revision | None:
        """Hold the readback against what we know, and follow it where it knows better."""
        memory = self.memory
        previous, memory.measured = memory.measured, measured
        if measured is None:
            memory.blind += samples
            self._disbelieve(Event.UNUSABLE, samples)
            return None
        memory.blind, known = 0, memory.value
        if known is None:
            self._believe(measured)
            return Revision(self._mv.nominal, math.inf)
        revision = Revision(known, memory.age) if memory.age else None
        if memory.vouched:
            self._believe(measured)
            return revision

        if memory.commanded:
            if self._follows(measured, previous, known):
                self._believe(known)
                return None
            # Without a link, the DCS or a person may have moved it.
            steady = memory.mismatches + 1 >= STEADY_READINGS
            if memory.unwatched and steady and not self._is_nonsense(measured, known):
                self._believe(measured)
                return revision
        elif not in_remote or self._is_credible(measured, previous, known):
            # Taking up a readback that has not moved would take up its offset too, at every start.
            unmoved = measured == previous and abs(measured - known) <= self._tolerance
            self._believe(known if unmoved else measured)
            return revision
        memory.mismatches += 1
        self._disbelieve(Event.DOUBTED, samples)
        return None

    def _follows(self, measured: float, previous: float | None, commanded: float) -> bool:
        """It is there, or closing in: a DCS may show a write late, or ramp to it."""
        gap = abs(measured - commanded)
        if gap <= self._tolerance:
            return True
        closing = previous is not None and abs(commanded - previous) > 1.25 * gap
        return closing and not self._is_far(measured - commanded)

    def _is_credible(self, measured: float, previous: float | None, known: float) -> bool:
        """For a loop that is in remote, and that we are not writing."""
        doubted = self.memory.mismatches > 0
        unchanged = previous is not None and abs(measured - previous) <= self._tolerance
        if doubted and unchanged and self._is_far(measured - known):
            return False  # leaving control does not make a doubted readback true
        closed = measured == 0 and not doubted
        return closed or not self._is_nonsense(measured, known)

    def _is_nonsense(self, measured: float, known: float) -> bool:
        lowest, highest = self._plausible
        return self._is_far(measured - known) and (measured == 0 or not lowest <= measured <= highest)

    def _believe(self, value: float) -> None:
        memory = self.memory
        memory.follow(Event.BELIEVED)
        memory.value, memory.mismatches = value, 0
        memory.unwatched = memory.vouched = False

    def _disbelieve(self, event: Event, samples: int) -> None:
        self.memory.follow(event, samples)
        if self.memory.age > self._safety.bad_reading_cycles:
            self.memory.follow(Event.OVERDUE)

    def _status(self, on: bool, in_remote: bool, measured: float | None, far: bool) -> tuple[str, str]:
        """And the code of the condition that goes with it."""
        memory, safety = self.memory, self._safety
        if not on:
            return "out", "switched_out"
        if not in_remote:
            return "local", "local"
        if max(memory.mismatches, memory.refusals) >= safety.mismatch_cycles:
            return "dropped", "readback_mismatch"
        if memory.sudden:
            return "dropped", "bad_readback"
        if measured is None:
            patient = self._mv.when_bad == "assume" and memory.blind <= safety.bad_reading_cycles
            if patient and memory.value is not None and not memory.mismatches:
                return "free", "readback_assumed"
            return "dropped", "bad_readback"
        if far:
            return "dropped", "readback_differs"
        return "free", "readback_differs" if memory.mismatches > 3 else ""
