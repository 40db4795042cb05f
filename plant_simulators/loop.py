"""One loop of the DCS: the setpoint behind an MV, and who may move it."""

import math
from dataclasses import dataclass

from plant_simulators.process import Pi, Variable


@dataclass
class Loop:
    mv: Variable
    sp: float  # what the loop really uses
    rsp: float  # what the controller asks for
    age: float = math.inf  # samples since the RSP was written
    remote: bool = True
    taken: bool = False  # put in local by the watchdog, not by a person
    stuck_high: bool = False
    stuck_low: bool = False
    error: float | None = None  # the PI's, one sample ago

    @property
    def windup_high(self) -> bool:
        return self.stuck_high or self.sp >= self.mv.range[1]

    @property
    def windup_low(self) -> bool:
        return self.stuck_low or self.sp <= self.mv.range[0]

    def move(self, wanted: float) -> None:
        """Go as far towards a value as the valve allows."""
        low = self.sp if self.stuck_low else self.mv.range[0]
        high = self.sp if self.stuck_high else self.mv.range[1]
        self.sp = min(max(wanted, low), high)

    def track(self) -> None:
        """Forget the last request, so that the next one starts from where the loop is."""
        self.rsp, self.age = self.sp, math.inf

    def regulate(self, pi: Pi, error: float, period: float) -> None:
        """The velocity form has no integral to wind up, and takes over without a bump."""
        change = 0.0 if self.error is None else error - self.error
        self.move(self.sp + pi.gain * (change + error * period / pi.reset_time))
