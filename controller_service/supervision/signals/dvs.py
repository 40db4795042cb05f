"""Which value of a DV is fed forward."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.signals.freezes import FreezeCheck, Habits
from controller_service.supervision.signals.jumps import JumpCheck
from controller_service.supervision.signals.readings import Readings, number, validity
from controller_service.supervision.signals.states import Doubt, Event, Revision, State, Track


class DvSignal(NamedTuple):
    state: State
    reading: float | None
    value: float  # for the model: the reading, or a stand-in
    revision: Revision | None
    doubt: Doubt | None
    conditions: tuple[Condition, ...]


@dataclass
class DvMemory(Track):
    good: float | None = None  # the last reading that was believed
    before: float | None = None  # the good value before it last changed
    at_nominal: bool = False  # the nominal value stands in for it
    vouched: bool = False


class DvSensor:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self._dv, self._patience = name, config.dv[name], config.safety.bad_reading_cycles
        self.memory, self._valid = DvMemory(), validity(self._dv)
        self.jumps, self.freezes = JumpCheck(self._dv), FreezeCheck(self._dv, config.sample_time)

    def read(self, readings: Readings, samples: int) -> DvSignal:
        reading = number(readings.get(self.name))
        event, why = self._judge(reading, samples)
        if event is Event.BELIEVED and reading is not None:
            return self._believe(reading)
        return self._stand_in(reading, event, why, samples)

    @property
    def _known(self) -> float:
        return self._dv.nominal if self.memory.good is None else self.memory.good

    def _believe(self, reading: float) -> DvSignal:
        memory = self.memory
        unseen_for = math.inf if memory.state is State.UNREAD else memory.age
        revision = Revision(self._known, unseen_for) if unseen_for else None
        if reading != memory.good:
            memory.before, memory.good = memory.good, reading
        memory.at_nominal = memory.vouched = False
        memory.follow(Event.BELIEVED)
        self.jumps.accept(reading)
        return DvSignal(memory.state, reading, reading, revision, doubt=None, conditions=())

    def _stand_in(self, reading: float | None, event: Event, why: str, samples: int) -> DvSignal:
        memory, habits, nominal = self.memory, self.freezes.memory, self._dv.nominal
        revision = None
        if why == "frozen" and habits.jumped and reading == memory.good and memory.before is not None:
            # The jump just before it froze was part of the failure.
            revision = Revision(self._known, habits.samples)
            memory.good = memory.before
            memory.age += habits.samples
            self.jumps.accept(memory.before)
        memory.follow(event, samples)
        overdue = memory.age > self._patience
        if overdue:
            memory.follow(Event.OVERDUE)
        # A spike is over in a sample or two, so the last good value is the better guess.
        if self._dv.when_bad == "nominal" and why != "spike" and not memory.at_nominal:
            memory.at_nominal, revision = True, Revision(nominal, math.inf)
        value = nominal if memory.at_nominal else self._known
        doubt = None
        if event is Event.DOUBTED and reading is not None and reading != memory.good:
            doubt = Doubt(reading, memory.age)
        condition = Condition("disturbance_lost" if overdue else "bad_disturbance", self.name, why)
        return DvSignal(memory.state, reading, value, revision, doubt, (condition,))

    def vouch(self) -> None:
        """A person, or the plant's response, says that the reading is right."""
        if self.memory.age:
            self.memory.vouched, self.freezes.memory = True, Habits()

    def _judge(self, reading: float | None, samples: int) -> tuple[Event, str]:
        if reading is None:
            return Event.UNUSABLE, "bad quality"
        if not self._valid[0] <= reading <= self._valid[1]:
            return Event.UNUSABLE, f"{reading:g} is outside its validity limits"
        frozen = self.freezes.frozen(reading, samples)
        why = "" if self.memory.vouched else self.jumps.doubt(reading, math.nan)
        if why or frozen:
            return Event.DOUBTED, why or "frozen"
        return Event.BELIEVED, ""
