"""The DCS loop behind one MV: may it be moved, from where, and which way."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.signals.readings import Readings, number, switch, validity
from controller_service.supervision.signals.states import Event, Revision, State, Track

Window = tuple[float, float]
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
    doubted_for: int  # samples, while the plant may yet show the readback to be true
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


class Loop:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._safety = name, config.safety
        self._mv = mv = config.mv[name]
        self.memory = LoopMemory()
        self._valid, self._span, self._tolerance = validity(mv), mv.scale, mv.tolerance
        self._down, self._up = mv.move_limits
        low, high = mv.engineering_limits or mv.limits
        self._plausible = low - mv.scale / 2, high + mv.scale / 2
        self._keys = [f"{name}.{key}" for key in ("remote", "windup_high", "windup_low", "written")]

    def read(
        self,
        readings: Readings,
        settings: dict[str, Any],
        samples: int,
        *,
        linked: bool,
        refused: bool,
        starting: bool,
    ) -> MvSignal:
        """`refused` is of the last write, and `starting` says that this cycle may write."""
        name, memory = self.name, self.memory
        remote, windup_high, windup_low, sent = self._keys
        reported = measured = number(readings.get(name))
        if measured is not None and not self._valid[0] <= measured <= self._valid[1]:
            measured = None
        in_remote = bool(switch(readings.get(remote, True)))
        self._note_arrival(None if refused else number(readings.get(sent, memory.written)), measured, refused)
        if not (in_remote and settings["on"]):
            memory.commanded, memory.refusals = False, 0

        memory.sudden = self._is_sudden(measured) and starting and in_remote and settings["on"]
        revision = self._check(None if memory.sudden else measured, in_remote, samples)
        memory.unwatched |= not linked and memory.blind >= STEADY_READINGS
        value = self._mv.nominal if memory.value is None else memory.value
        gap = 0.0 if measured is None else measured - value
        status, code = self._status(settings["on"], in_remote, measured, self._is_far(gap))

        codes, down, up, window = [code] if code else [], 0.0, 0.0, None
        if status == "free":
            # A windup flag that cannot be read forbids its direction too.
            up = self._up if switch(readings.get(windup_high, False)) is False else 0.0
            down = self._down if switch(readings.get(windup_low, False)) is False else 0.0
            if not (up and down):
                status = "windup"
                codes.append("windup")
            least = min(value, max(value - down, value + gap - self._down))
            most = max(value, min(value + up, value + gap + self._up))
            low, high, margin = settings["low"], settings["high"], 1e-4 * self._span
            # The values within one move that are inside the limits, or else nearest to them.
            window = min(max(low, least), most), min(max(high, least), most)
            if not low - margin <= value <= high + margin:
                codes.append("outside_limits")
        doubted_for = memory.age if memory.mismatches and self._is_far(gap) else 0
        conditions = tuple(Condition(code, name) for code in codes)
        return MvSignal(
            memory.state, status, reported, value, down, up, gap, window, revision, doubted_for, conditions
        )

    def note_write(self, value: float | None, in_control: bool) -> None:
        memory = self.memory
        memory.written = value
        memory.commanded = in_control and (memory.commanded or value is not None)

    def restart(self, missed: int) -> None:
        """After the service was down, the loop has been the DCS's."""
        old = self.memory
        self.memory = LoopMemory(
            old.state, missed, old.value, measured=old.measured, mismatches=old.mismatches
        )

    def forgive(self) -> None:
        """A new start gives a loop that refused its writes another chance."""
        self.memory.refusals = 0

    def vouch(self) -> None:
        """A person, or the plant's response, says that the readback is right."""
        self.memory.refusals, self.memory.vouched = 0, self.memory.mismatches > 0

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
            return self._believe(measured, Revision(self._mv.nominal, math.inf))
        gap, far = abs(measured - known), self._is_far(measured - known)
        revision = Revision(known, memory.age) if memory.age else None
        if memory.vouched:
            return self._believe(measured, revision)

        nonsense = far and (measured == 0 or not self._plausible[0] <= measured <= self._plausible[1])
        unchanged = previous is not None and abs(measured - previous) <= self._tolerance
        if memory.commanded:
            # A DCS may show a write late, or ramp to it.
            closing = previous is not None and not far and abs(known - previous) > 1.25 * gap
            if gap <= self._tolerance or closing:
                return self._believe(known, None)
            # Without a link, the DCS or a person may have moved it.
            if memory.unwatched and memory.mismatches + 1 >= STEADY_READINGS and not nonsense:
                return self._believe(measured, revision)
        elif in_remote and memory.mismatches and far and unchanged:
            pass  # leaving control does not make a doubted readback true
        elif not in_remote or not nonsense or (measured == 0 and not memory.mismatches):
            # Taking up a readback that has not moved would take up its offset too, at every start.
            unmoved = measured == previous and gap <= self._tolerance
            return self._believe(known if unmoved else measured, revision)
        memory.mismatches += 1
        self._disbelieve(Event.DOUBTED, samples)
        return None

    def _believe(self, value: float, revision: Revision | None) -> Revision | None:
        memory = self.memory
        memory.follow(Event.BELIEVED)
        memory.value, memory.mismatches, memory.unwatched, memory.vouched = value, 0, False, False
        return revision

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
