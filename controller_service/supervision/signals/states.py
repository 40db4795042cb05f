"""The state of a signal, and the one table by which it changes. CVs, DVs and readbacks all follow it."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class State(StrEnum):
    UNREAD = "unread"  # no reading has been believed yet
    GOOD = "good"
    WAITING = "waiting"  # an analyser or a lab value, between samples
    BAD = "bad"  # there is no usable reading
    SUSPECT = "suspect"  # there is a reading, and it is not believed
    MASKED = "masked"
    SETTLING = "settling"  # the mask has cleared, and the reading does not agree yet
    LOST = "lost"  # too long without a reading that was believed
    UNMEASURED = "unmeasured"  # it has no sensor, so no event concerns it


class Event(StrEnum):
    BELIEVED = "a reading is believed"
    NO_SAMPLE = "no new sample"
    UNUSABLE = "bad quality, or invalid"
    DOUBTED = "a reading is doubted"
    MASK = "a mask is set"
    UNSETTLED = "the mask has cleared"
    OVERDUE = "patience runs out"
    RESTART = "the estimate starts without it"


# Read, or recently enough to ride on the estimate.
KNOWN = (State.GOOD, State.WAITING, State.BAD, State.SUSPECT, State.MASKED, State.SETTLING)
UNKNOWN = (State.UNREAD, State.LOST)

# The states in which an event counts, and the state that it leads to. Elsewhere it changes nothing.
TRANSITIONS: dict[Event, tuple[tuple[State, ...], State]] = {
    Event.BELIEVED: (KNOWN + UNKNOWN, State.GOOD),
    Event.NO_SAMPLE: (KNOWN, State.WAITING),
    Event.UNUSABLE: (KNOWN, State.BAD),
    Event.DOUBTED: (KNOWN, State.SUSPECT),
    Event.MASK: (KNOWN, State.MASKED),
    Event.UNSETTLED: (KNOWN, State.SETTLING),
    Event.OVERDUE: (KNOWN, State.LOST),
    Event.RESTART: (KNOWN + UNKNOWN, State.UNREAD),
}


@dataclass
class Track:
    """What every signal remembers."""

    state: State = State.UNREAD
    age: int = 0  # samples since a reading was believed

    def __post_init__(self) -> None:
        self.state = State(self.state)  # a saved one is text

    def follow(self, event: Event, samples: int = 0) -> None:
        sources, destination = TRANSITIONS[event]
        if self.state in sources:
            self.state = destination
        self.age = 0 if event is Event.BELIEVED else self.age + samples


class Doubt(NamedTuple):
    """A reading of an MV or a DV that is not believed, though the plant may yet show it to be true."""

    reading: float
    samples: int  # for which that has been so


class Revision(NamedTuple):
    """The value of an MV or a DV has changed because we know better, and not because the plant changed just now."""

    known: float  # the value that was last believed
    samples: float  # for how long it may have been wrong; inf if the time does not matter
