"""The state of the DCS loop behind one MV: may it be moved, from where, and which way."""

from dataclasses import dataclass

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.readings import Readings, number, switch, validity


@dataclass
class LoopMemory:
    value: float | None = None  # the best knowledge of what the loop uses
    written: float | None = None  # in the last cycle
    held: float | None = None  # the latest write, for as long as the loop has been ours
    blind: int = 0
    mismatches: int = 0  # in a row; it stays at the limit until a person acts


class Loop:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._safety = name, config.safety
        self.mv = mv = config.mv[name]
        self.memory = LoopMemory()
        self._valid, self._move = validity(mv), mv.move_limit
        self._tolerance = mv.readback_tolerance or min(mv.scale / 100, mv.move_limit / 2)
        self._keys = [f"{name}.{key}" for key in ("remote", "windup_high", "windup_low", "written")]
        self.readback: float | None = None
        self.u = mv.nominal  # what the estimator is told, and where a move starts
        self.status, self.usable = "dropped", False
        self.down = self.up = 0.0

    def read(
        self, readings: Readings, on: bool, refused: bool, samples: int, conditions: list[Condition]
    ) -> bool:
        """Returns whether this is the first good readback."""
        name, memory = self.name, self.memory
        remote, windup_high, windup_low, sent = self._keys
        readback = number(readings.get(name))
        self.readback = readback
        # The link knows better than the plan what reached the DCS: it may have been rounded, or not sent.
        written = number(readings.get(sent, memory.written))
        first, code = False, ""
        if readback is not None and self._implausible(readback):
            memory.value = memory.value if written is None else written
            memory.mismatches, code = memory.mismatches + 1, "bad_readback"
        elif readback is not None and self._valid[0] <= readback <= self._valid[1]:
            first, memory.value, memory.blind = memory.value is None, readback, 0
            if refused or (written is not None and abs(readback - written) > self._tolerance):
                memory.mismatches += 1
            elif written is not None:
                memory.mismatches = 0
        else:
            memory.blind += samples
            memory.value = memory.value if written is None else written
            patient = self.mv.when_bad == "assume" and memory.blind <= self._safety.bad_reading_cycles
            code = "readback_assumed" if patient and memory.value is not None else "bad_readback"
        self.u = self.mv.nominal if memory.value is None else memory.value

        if not on:
            self.status, code, memory.mismatches = "out", "switched_out", 0
        elif not switch(readings.get(remote, True)):
            self.status, code, memory.mismatches = "local", "local", 0
        elif memory.mismatches >= self._safety.mismatch_cycles:
            self.status, code = "dropped", "readback_mismatch"
        else:
            self.status = "dropped" if code == "bad_readback" else "free"
        if code:
            conditions.append(Condition(code, name))

        self.usable = self.status == "free"
        if code in ("switched_out", "local", "readback_mismatch"):
            memory.held = None
        # A windup flag that cannot be read forbids its direction too.
        self.up = self._move if self.usable and switch(readings.get(windup_high, False)) is False else 0.0
        self.down = self._move if self.usable and switch(readings.get(windup_low, False)) is False else 0.0
        if self.usable and not (self.up and self.down):
            self.status = "windup"
            conditions.append(Condition("windup", name))
        return first

    def _implausible(self, readback: float) -> bool:
        """A gateway that restarts can give zero with Good quality. A move from there would be a huge one."""
        held, (low, high), margin = self.memory.held, self.mv.limits, self.mv.scale / 2
        if held is None or abs(readback - held) <= 1.5 * min(self._move, margin) + self._tolerance:
            return False
        return readback == 0 or not low - margin <= readback <= high + margin
