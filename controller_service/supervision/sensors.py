"""Which readings of the CVs and DVs are trusted in this cycle."""

import math
from dataclasses import dataclass
from typing import Any

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.readings import ABSURD, Check, History, Readings, number


@dataclass
class CvMemory:
    seen: bool = False  # a reading has been used since the estimate started
    blind: int = 0  # cycles since the last one, masks apart
    masked: float = 0.0  # seconds
    settling: float | None = None  # seconds since the flag cleared
    cause: str = ""  # the flag that masked it last
    last_sample: Any = None
    entered: float | None = None  # a lab value that waits for the next cycle
    surprise: float = 0.0  # the running mean square of the innovations, in noises


class CvSensor:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._cv, self._period = name, config.cv[name], config.sample_time
        cv = self._cv
        self.check, self.memory = Check(cv), CvMemory()
        self._settle_time = 3 * self._period if cv.settle_time is None else cv.settle_time
        self._settle_limit = (
            self._settle_time + 30 * self._period if cv.settle_limit is None else cv.settle_limit
        )
        self._mask_limit = cv.mask_limit or 500 * self._period
        self._patience = max(config.safety.bad_reading_cycles, 3 * config.samples(cv.interval or 0))
        self._agree = cv.agree_within or 3 * cv.noise_level
        self.absurd = ABSURD * cv.scale
        self._yardstick = max(cv.noise_level, cv.scale / 100)
        self.value: float | None = None
        self.innovation: float | None = None
        self.status, self.masked, self.usable = "bad", False, False

    def read(
        self,
        readings: Readings,
        flags: dict[str, bool],
        by_request: bool,
        expected: float,
        samples: int,
        conditions: list[Condition],
    ) -> float:
        """The value for the filter, or NaN. `expected` is NaN until there is an estimate."""
        memory, seconds = self.memory, samples * self._period
        if expected != expected:  # a new estimate knows only what it reads now
            memory.seen, memory.last_sample = False, None
        self.value = value = number(readings.get(self.name))
        mask = self._mask(flags, by_request, value, expected, seconds)
        self.masked, fault = bool(mask), ""
        if memory.entered is not None:  # a person vouches for it, whatever the sensor's state
            self.value = value = memory.entered
            memory.entered, memory.masked = None, 0.0
        elif mask:
            value = None
        elif self._cv.interval:
            value, fault = self._sample(readings, value)
        elif fault := self.check.fault(value, seconds):
            value = None

        if value is not None:
            memory.seen, memory.blind = True, 0
        elif not mask:
            memory.blind += samples
        self._judge(mask, value, fault, by_request, conditions)
        self._watch(None if value is None or expected != expected else value - expected, conditions)
        return math.nan if value is None else value

    def _mask(
        self, flags: dict[str, bool], by_request: bool, value: float | None, expected: float, seconds: float
    ) -> str:
        """The status if it is masked or settling, else empty."""
        memory = self.memory
        raised = next(filter(flags.get, self._cv.masked_by), "")
        if raised or by_request:
            if raised:
                memory.cause, memory.settling = raised, -seconds
            memory.masked += seconds
            self.check.memory = History()  # the reading may be frozen now, and may come back with a jump
            return "masked"
        if memory.settling is not None:
            # A scanner reads wrong for a while after a break, so it must first agree with the estimate.
            memory.settling = max(0.0, memory.settling + seconds)
            agrees = value is not None and not abs(value - expected) > self._agree
            if not (memory.settling >= self._settle_time and agrees) and memory.settling < self._settle_limit:
                return "settling"
        memory.masked, memory.settling, memory.cause = 0.0, None, ""
        return ""

    def _sample(self, readings: Readings, value: float | None) -> tuple[float | None, str]:
        """An analyser holds its result until the next one. Only the first sight of it counts."""
        mark = readings.get(f"{self.name}.sample", value)
        if value is None or mark is None or mark == self.memory.last_sample:
            return None, "bad quality" if value is None and self._cv.node else ""
        self.memory.last_sample = mark
        fault = self.check.fault(value, self._cv.interval or 0)
        return None if fault else value, fault

    def _judge(
        self, mask: str, value: float | None, fault: str, by_request: bool, conditions: list[Condition]
    ) -> None:
        memory = self.memory
        self.status, code, detail = "good" if value is not None else "waiting", "", fault
        if not memory.seen or memory.blind > self._patience:
            self.status, code = "dropped", "reading_lost"
            detail = (fault or "no new sample") if memory.seen else "none since the start"
        elif mask and memory.masked > self._mask_limit:
            self.status, code = "dropped", "masked_too_long"
        elif mask:
            self.status, code, detail = mask, mask, "by request" if by_request else memory.cause
        elif fault:
            self.status, code = "bad", "bad_reading"
        self.usable = self.status != "dropped"
        if code:
            conditions.append(Condition(code, self.name, detail))

    def _watch(self, innovation: float | None, conditions: list[Condition]) -> None:
        """One upset, however large, does not count as drift; some twenty samples far from the model do."""
        self.innovation, memory = innovation, self.memory
        if innovation is not None:
            memory.surprise += (min(abs(innovation) / self._yardstick, 5.0) ** 2 - memory.surprise) / 50
        if memory.surprise > 9:
            conditions.append(Condition("model_drifting", self.name))


@dataclass
class DvMemory:
    good: float | None = None
    blind: int = 0


class DvSensor:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._dv, self._config = name, config.dv[name], config
        self.check, self.memory = Check(self._dv), DvMemory()
        self.value: float | None = None
        self.used = self._dv.nominal

    def read(self, readings: Readings, samples: int, conditions: list[Condition]) -> bool:
        """Sets `used`. Returns whether this is its first good reading."""
        memory, first = self.memory, self.memory.good is None
        self.value = number(readings.get(self.name))
        fault = self.check.fault(self.value, samples * self._config.sample_time)
        if fault:
            memory.blind += samples
            lost = memory.blind > self._config.safety.bad_reading_cycles
            conditions.append(Condition("disturbance_lost" if lost else "bad_disturbance", self.name, fault))
        else:
            memory.good, memory.blind = self.value, 0
        # A spike is over in a sample or two; a jump to the nominal value and back would be worse.
        to_nominal = fault not in ("", "spike") and self._dv.when_bad == "nominal"
        self.used = self._dv.nominal if to_nominal or memory.good is None else memory.good
        return first and not fault
