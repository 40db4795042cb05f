"""When each cycle is due. The times given are monotonic, so setting the wall clock changes nothing."""

import math

FLOOR = 2.0  # seconds; a busy machine can hold up a healthy process for this long


class Pace:
    """Cycles fall on a fixed grid, and those that were missed are skipped.

    A plant in `lockstep` waits for us, so then nothing is missed or late. Infinite speed implies it.
    """

    def __init__(self, sample_time: float, speed: float, lockstep: bool = False) -> None:
        self.period = sample_time / speed
        self.lockstep = lockstep or self.period == 0
        # Seconds from the read to the write. Speeding up must not make a hiccup of the machine a fault.
        self.allowance = math.inf if self.lockstep else max(self.period, min(sample_time, FLOOR))
        self.due = 0.0

    def take(self, now: float) -> int:
        """Use up every cycle that is due by now. Returns how many that is."""
        if self.lockstep:
            self.due = max(self.due + self.period, now)
            return 1
        elapsed = 1 + max(0, math.floor((now - self.due) / self.period))
        self.due += elapsed * self.period
        return elapsed
