"""When a CV's sensor is blind by declaration, and when it is trusted again."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from controller_service.config.variables import Cv
from controller_service.supervision.signals.states import Event


class Masking(NamedTuple):
    event: Event
    spoils: bool  # an analyser's result that is on show now must never be used


@dataclass
class MaskMemory:
    """In seconds. The totals run on from mask to mask until a reading is believed."""

    masked: float = 0.0  # in all, settling included
    waited: float = 0.0  # settling in all
    settling: float | None = None  # since the flag cleared
    cause: str = ""  # the flag that masked it last


class Mask:
    def __init__(self, cv: Cv, period: float) -> None:
        self._cv, self._period = cv, period
        usual = 0.0 if cv.settle_lag else 3 * period
        self._settle_time = usual if cv.settle_time is None else cv.settle_time
        self._settle_limit = self._settle_time + 30 * period if cv.settle_limit is None else cv.settle_limit
        self._mask_limit = cv.mask_limit or 500 * period
        self.memory = MaskMemory()

    @property
    def too_long(self) -> bool:
        return self.memory.masked > self._mask_limit

    def update(
        self,
        flags: dict[str, bool],
        by_request: bool,
        reading: float | None,
        expected: float,
        spread: float,
        samples: int,
    ) -> Masking | None:
        memory, seconds = self.memory, samples * self._period
        raised = [flag for flag in self._cv.masked_by if flags.get(flag)]
        if raised or by_request:
            if raised:
                memory.cause = raised[0]
                memory.settling = -seconds  # so that it is zero in the first cycle without the flag
            memory.masked += seconds
            return Masking(Event.MASK, spoils=True)
        if memory.settling is None:
            return None

        # A scanner reads wrong for a while after a break, so it must first agree with the estimate.
        settling = max(0.0, memory.settling + seconds)
        memory.waited += settling - max(0.0, memory.settling)
        memory.settling = settling
        within = self._cv.agree_within or 3 * spread
        agrees = reading is not None and (math.isnan(expected) or abs(reading - expected) <= within)
        overdue = memory.waited >= self._settle_limit  # over all the masks since a reading was believed
        rested = memory.settling >= self._settle_time or (overdue and self._cv.settle_time is None)
        settled = rested and (agrees or overdue)
        if settled or memory.settling >= self._settle_limit:
            memory.settling, memory.cause = None, ""
            return None
        memory.masked += seconds
        return Masking(Event.UNSETTLED, spoils=reading is not None and not agrees)

    def note_reading(self) -> None:
        self.memory.masked = self.memory.waited = 0.0
