"""Telling a step that the plant can have made from a jump that it cannot."""

import math
from dataclasses import dataclass

from controller_service.config.variables import Cv, Sensor
from controller_service.models.transform import transform_of
from controller_service.supervision.signals.readings import ABSURD

SPIKE_READINGS = 3  # a plausible jump that lasts this long is a step


@dataclass
class Jumps:
    accepted: float | None = None
    change: float = 0.0  # the largest of late, from one accepted reading to the next
    rejected: float | None = None  # the reading that the plant cannot have jumped to
    course: float | None = None  # the latest reading since, as long as each has gone on the same way
    strides: int = 0  # how many did
    lasted: int = 0  # readings, for a jump that only has to last


class JumpCheck:
    def __init__(self, sensor: Sensor, steepest: float = 0.0, ramps: bool = False) -> None:
        """`steepest` is the most that a step of one span in any input changes a CV per sample, in spans."""
        self._span, self._spike = sensor.scale, sensor.spike or 0.0
        # In spans: the plant's reach grows by `rate` per sample, from `least` to `most`.
        self._rate = steepest / 2
        self._least, self._most = (0.4 if ramps else 1.0), 3.0
        self._to_zero = 0.25  # a jump to zero from further than this is a dead transmitter
        self._transform = transform_of(sensor) if isinstance(sensor, Cv) else None
        if isinstance(sensor, Cv):
            known = [x for x in (sensor.setpoint, *sensor.limits) if x is not None and math.isfinite(x)]
            self._home = min(known, default=-math.inf), max(known, default=math.inf)
            usual = sensor.nominal if sensor.setpoint is None else sensor.setpoint
            if abs(usual) < sensor.scale / 4 and self._outside(0.0) < 0.1:  # zero is an ordinary value
                self._to_zero = math.inf
        else:  # no model says what a DV can do, and without a span nothing says what is large
            self._home = -math.inf, math.inf
            self._least = self._most = ABSURD if sensor.span or sensor.nominal else math.inf
            self._to_zero = 1.5 if abs(sensor.nominal) > 1.5 * sensor.scale else math.inf
        self.memory = Jumps()

    def doubt_first(self, value: float, guess: float) -> str:
        """A first reading has nothing to jump from. A zero that the model's `guess` denies is a dead transmitter."""
        if self.memory.accepted is not None:
            return ""
        dead = value == 0 and self._to_zero < math.inf and abs(guess) > 0.75 * self._span
        if dead or self._outside(value) > (ABSURD if value == 0 else ABSURD**2):
            return f"{value:g} is too far out to start from; if that is true, switch it in"
        return ""

    def doubt(
        self, value: float, expected: float, spread: float = 0.0, gap: int = 1, wary: bool = False
    ) -> str:
        """Why it is not believed; empty if it is.

        The last accepted reading is `gap` samples old, and this one should be within a few `spread` of
        `expected`, which may be NaN. If `wary`, it must be seen twice.
        """
        memory = self.memory
        if memory.accepted is None:
            return ""
        if math.isnan(expected):
            expected = memory.accepted
        jump = min(abs(value - memory.accepted), abs(value - expected))
        impossible = self._impossible(value, expected, jump, spread, gap)
        # One that jumps from far outside to where it belongs has been mended, or started up.
        returning = impossible and self._outside(memory.accepted) > 1 and self._outside(value) < 0.5
        stays = memory.rejected is not None and abs(value - memory.rejected) < abs(value - expected)
        if (impossible or stays) and not returning and not self._runs_on(value, spread):
            if memory.rejected is None and jump < self._most * self._span:
                memory.course, memory.strides = value, 0
            if impossible:
                memory.rejected = value
            return f"it jumped to {value:.4g}; if that is true, switch it in"
        spike = returning or 0 < self._spike < abs(value - memory.accepted)
        needed = 2 if wary else 1  # readings
        if spike:
            needed = SPIKE_READINGS
        memory.lasted += 1
        return "spike" if memory.lasted < needed else ""

    def accept(self, value: float) -> None:
        memory = self.memory
        change = (
            0.0 if memory.accepted is None or memory.rejected is not None else abs(value - memory.accepted)
        )
        memory.change = max(change, 0.9 * memory.change)
        memory.accepted, memory.lasted = value, 0
        memory.rejected = memory.course = None

    def _impossible(self, value: float, expected: float, jump: float, spread: float, gap: int) -> bool:
        if jump <= max(self._spike, 6 * spread):
            return False
        zero = abs(value) <= max(3 * spread, jump / 25)  # a broken loop reads a little under its range
        if zero and jump > max(self._to_zero * self._span, 1.5 * self.memory.change):
            return True  # a transmitter that has lost its power
        reach = max(self._least, min(self._rate, ABSURD), min(self._rate * gap, self._most)) * self._span
        if self._transform:  # what the plant can do is even in the model's units
            in_model_units = float(self._transform.forward(value) - self._transform.forward(expected))
            reach *= (value - expected) / in_model_units
        # A plant that is already moving fast may move faster.
        return jump > max(reach, 4 * self.memory.change) + 6 * spread

    def _runs_on(self, value: float, spread: float) -> bool:
        """A transmitter fails in one step. A large upset goes on the same way, reading after reading."""
        memory = self.memory
        if memory.accepted is None or memory.course is None:
            return False
        so_far, stride = memory.course - memory.accepted, value - memory.course
        least = max(abs(so_far) / 20, 6 * spread)
        if stride * so_far > 0 and least < abs(stride) < self._most * self._span:
            memory.course, memory.strides = value, memory.strides + 1
        else:
            memory.course, memory.strides = None, 0
        if memory.strides < 2:
            return False
        memory.change, memory.lasted = abs(stride), 1
        return True

    def _outside(self, value: float) -> float:
        """In spans, from the setpoint and the limits in the file."""
        return max(self._home[0] - value, value - self._home[1], 0.0) / self._span
