"""Which readings of a CV go to the filter."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.models.transform import transform_of
from controller_service.supervision.conditions import Condition
from controller_service.supervision.signals.freezes import FreezeCheck, Habits
from controller_service.supervision.signals.jumps import JumpCheck
from controller_service.supervision.signals.masks import Mask, Masking
from controller_service.supervision.signals.readings import Readings, number, validity
from controller_service.supervision.signals.states import UNKNOWN, Event, State, Track

NEAR_LIMIT = 0.1  # of a span
LEAST_DRIFT = 0.003  # of a span per sample: what a plant may do unseen, however sure a slow filter is of it


class CvDynamics(NamedTuple):
    """What the model says that a CV can do."""

    steepest: float = math.inf  # in spans per sample, after a step of one span in any input
    dead_time: float = math.inf  # in samples
    ramps: bool = False


class Moment(NamedTuple):
    """What a cycle tells every sensor."""

    readings: Readings
    flags: dict[str, bool]
    samples: int  # since the last cycle
    controlling: bool


class Expectation(NamedTuple):
    value: float  # NaN until there is an estimate
    spread: float  # the standard deviation of a true reading about it
    guess: float  # the value, or else what the model alone says


class CvSignal(NamedTuple):
    state: State
    reading: float | None  # as read, whether or not it is believed
    value: float | None  # for the filter
    innovation: float | None
    noise: float  # the standard deviation that it has shown lately
    masked: bool
    withdrawn: int  # for so many samples before this one, its readings turn out to have been false
    vouched: bool  # it is far from the estimate, and true all the same
    conditions: tuple[Condition, ...]

    @property
    def known(self) -> bool:
        return self.state not in UNKNOWN


class Finding(NamedTuple):
    event: Event
    why: str = ""
    withdrawn: int = 0


@dataclass
class CvMemory(Track):
    blind: int = 0  # the age, masks apart
    last_sample: Any = None  # the mark of the analyser's last result
    unusable_sample: Any = None  # of one that came under a mask, or was not believed
    fault: str = ""  # why that one was not
    hidden: int = 0  # samples for which a first result may date from a mask during which none was on show
    entered: float | None = None  # a lab value that waits for the next cycle
    confirmed: bool = False  # by the person who entered it
    vouched: bool = False  # a person says that the next reading is true
    on: bool = True  # switched in, in the last cycle
    expected: float | None = None  # in the last cycle
    spread: float = 0.0
    corrected: float | None = None  # the estimate after the last reading
    innovation: float | None = None  # of the last reading
    noise: float = 0.0  # as its readings have shown it
    readings: int = 0  # that went into that
    surprise: float = 0.0  # the running mean square of the innovations, in noises
    drifting: bool = False


class CvSensor:
    def __init__(self, name: str, config: Config, dynamics: CvDynamics) -> None:
        self.name, self._cv = name, config.cv[name]
        cv, period = self._cv, config.sample_time
        self.memory, self.mask = CvMemory(), Mask(cv, period)
        self.jumps = JumpCheck(cv, dynamics.steepest, dynamics.ramps)
        late = 5 + (dynamics.dead_time + config.samples(cv.delay)) / 2
        self.freezes = FreezeCheck(cv, period, cv.noise_level, late)
        self._valid, self._span, self._noise = validity(cv), cv.scale, cv.noise_level
        self._transform = transform_of(cv)
        self._patience = max(config.safety.bad_reading_cycles, 3 * config.samples(cv.interval or 0))
        self._trust = 0.0  # the share of this cycle's innovation that the filter takes up
        self._interval = max(1, round(config.samples(cv.interval or 0)))

    def screen(self, now: Moment, settings: dict[str, Any], prior: Expectation) -> CvSignal:
        memory = self.memory
        prior = self._expect(prior, now.samples)
        if settings["on"] and not memory.on:
            self.vouch()
        memory.on = settings["on"]

        reading = number(now.readings.get(self.name)) if self._cv.measured else None
        # An analyser's mark tells one result from the next. Without a tag for it, the value has to.
        mark = now.readings.get(f"{self.name}.sample", reading) if self._cv.interval else None
        seen_before = mark is not None and mark in (memory.last_sample, memory.unusable_sample)
        news = None if seen_before else reading
        mask = self.mask.update(now.flags, settings["masked"], news, prior.value, prior.spread, now.samples)

        value, vouched = None, False
        if mask:
            finding = Finding(mask.event)
            self._watch_masked(mask, reading, mark, now.samples)
        else:
            finding = self._judge(reading, mark, settings, prior, now)
            if finding.event is Event.BELIEVED:
                value, vouched = reading, memory.vouched
                memory.vouched = False
        if memory.entered is not None:  # a person stands for it, whatever the sensor's state
            reading = value = memory.entered
            vouched, memory.entered = memory.confirmed, None
            if vouched:
                self.jumps.accept(value)
        self._follow(finding.event, value is not None, mask is not None, now.samples)

        innovation = None
        if memory.expected is None:  # the estimate starts from this value
            memory.expected = value
        if value is not None and not math.isnan(prior.value):
            innovation = value - prior.value
        vouched = vouched and innovation is not None and abs(innovation) > 4 * prior.spread
        if innovation is not None and not vouched:
            self._learn(innovation)
        state = memory.state if self._cv.measured else State.UNMEASURED
        return CvSignal(
            state=state,
            reading=reading,
            value=value,
            innovation=innovation,
            noise=memory.noise,
            masked=mask is not None,
            withdrawn=finding.withdrawn,
            vouched=vouched,
            conditions=self._conditions(state, finding.why, settings["masked"]),
        )

    def _expect(self, prior: Expectation, samples: int) -> Expectation:
        """Take note of the filter's prediction, and widen its spread to what the plant may have done unseen."""
        memory, predicted = self.memory, not math.isnan(prior.value)
        if self._transform:  # the file's noise is that at the nominal value
            slope = float(self._transform.slope(prior.value)) if predicted else 1.0
            self._noise = self._cv.noise_level / slope
        self._trust = 1 - (self._noise / prior.spread) ** 2
        unseen = LEAST_DRIFT * self._span * math.sqrt(min(memory.age, 100) + samples)
        if unseen > prior.spread:
            prior = Expectation(prior.value, unseen, prior.guess)
        if not predicted:  # a new estimate knows only what it reads now
            memory.follow(Event.RESTART)
            memory.last_sample = memory.corrected = memory.innovation = None
        memory.expected, memory.spread = number(prior.value), prior.spread
        return prior

    @property
    def last_expectation(self) -> tuple[float | None, float]:
        """What it should have read in the last cycle, and how sure that was. A guess counts as None."""
        memory = self.memory
        guessed = memory.state is State.UNREAD and self._cv.measured
        return (None if guessed else memory.expected), memory.spread

    def enter(self, value: float, confirmed: bool) -> None:
        self.memory.entered, self.memory.confirmed = value, confirmed

    def vouch(self) -> None:
        """A person says that the sensor is right."""
        memory = self.memory
        if memory.state in (State.SUSPECT, *UNKNOWN):
            memory.vouched, self.freezes.memory = True, Habits()
            if memory.fault:
                memory.unusable_sample = None

    def _watch_masked(self, mask: Masking, reading: float | None, mark: Any, samples: int) -> None:
        memory = self.memory
        if mask.event is Event.MASK or self._cv.interval:
            self.freezes.interrupt()
        elif reading is not None:  # one that died under the mask must not be believed for having waited
            self.freezes.frozen(reading, samples)
        if mask.spoils and mark is not None:
            memory.unusable_sample, memory.fault = mark, ""
        memory.hidden = self._interval if mark is None else 0

    def _judge(
        self, reading: float | None, mark: Any, settings: dict[str, Any], prior: Expectation, now: Moment
    ) -> Finding:
        cv, memory = self._cv, self.memory
        hidden = memory.hidden = max(memory.hidden - now.samples, 0)
        if reading is None:
            by_hand = not cv.measured or (cv.interval and not cv.wired)
            return Finding(Event.NO_SAMPLE) if by_hand else Finding(Event.UNUSABLE, "bad quality")
        if not cv.interval:
            return self._check(reading, settings, prior, now.samples, now.controlling)
        # An analyser holds its result until the next one. Only the first sight of it counts.
        if hidden and abs(reading - prior.value) > 3 * prior.spread:
            memory.unusable_sample, memory.fault = mark, ""
        memory.hidden = 0
        if mark is not None and mark == memory.unusable_sample and memory.fault:
            return Finding(Event.DOUBTED, memory.fault)
        if mark is None or mark in (memory.last_sample, memory.unusable_sample):
            return Finding(Event.NO_SAMPLE)
        finding = self._check(reading, settings, prior, self._interval, now.controlling)
        believed = finding.event is Event.BELIEVED
        memory.last_sample, memory.unusable_sample = (mark, None) if believed else (None, mark)
        memory.fault = finding.why
        return finding

    def _check(
        self, reading: float, settings: dict[str, Any], prior: Expectation, samples: int, controlling: bool
    ) -> Finding:
        memory, habits = self.memory, self.freezes.memory
        expected, spread, guess = prior
        if not self._valid[0] <= reading <= self._valid[1]:
            return Finding(Event.UNUSABLE, f"{reading:g} is outside its validity limits")
        # The model's word against a quiet reading counts only while that reading could wind an MV away.
        change = expected - memory.corrected if controlling and memory.corrected is not None else None
        wary = self._leaves_a_limit(reading, settings, expected, spread)
        frozen = self.freezes.frozen(reading, samples, change)
        doubt = ""
        if not memory.vouched:
            doubt = self.jumps.doubt_first(reading, guess)
            doubt = doubt or self.jumps.doubt(reading, expected, spread, memory.age + 1, wary)
        if frozen and doubt in ("", "spike"):
            # It has been false ever since it first showed this value.
            used = reading == self.jumps.memory.accepted and memory.age < habits.samples
            first = used and memory.state not in (State.SUSPECT, State.LOST)
            return Finding(Event.DOUBTED, "frozen", habits.samples if first else 0)
        if doubt:
            return Finding(Event.DOUBTED, doubt)
        if self.jumps.memory.lasted > 1 and abs(reading - expected) > self._span:
            memory.vouched = True  # a large jump that has lasted vouches for itself
        self.jumps.accept(reading)
        if not math.isnan(expected):
            memory.corrected = expected + (reading - expected) * self._trust
        return Finding(Event.BELIEVED)

    def _leaves_a_limit(
        self, reading: float, settings: dict[str, Any], expected: float, spread: float
    ) -> bool:
        """One false reading that shows room at a limit is enough to cross it."""
        change, near = reading - expected, NEAR_LIMIT * self._span
        if not abs(change) > max(6 * spread, 4 * self.freezes.memory.size):
            return False
        if change < 0:
            return bool(expected > settings["high"] - near)
        return bool(expected < settings["low"] + near)

    def _follow(self, event: Event, believed: bool, masked: bool, samples: int) -> None:
        memory = self.memory
        if believed:
            memory.follow(Event.BELIEVED)
            memory.blind = 0
            self.mask.note_reading()
            if masked:  # it was a lab value, and the sensor stays masked
                memory.follow(event)
        else:
            memory.follow(event, samples)
            if not masked:
                memory.blind += samples
        if memory.blind > self._patience or self.mask.too_long:
            memory.follow(Event.OVERDUE)

    def _learn(self, innovation: float) -> None:
        memory = self.memory
        if memory.innovation is not None:
            # From one sample to the next, white noise changes by 1.13 standard deviations on average.
            memory.readings += 1
            noise = min(abs(innovation - memory.innovation) / 1.13, 3 * self._noise)
            memory.noise += (noise - memory.noise) / min(memory.readings, 30)
        memory.innovation = innovation
        # One upset, however large, does not count as drift; some twenty samples far from the model do.
        yardstick = max(self._noise, self._span / 100)
        memory.surprise += (min(abs(innovation) / yardstick, 5.0) ** 2 - memory.surprise) / 50
        memory.drifting = memory.surprise > (7 if memory.drifting else 9)

    def _conditions(self, state: State, why: str, by_request: bool) -> tuple[Condition, ...]:
        found = []
        match state:
            case State.UNREAD:
                detail = "none since the start" if why in ("", "bad quality") else why
                found.append(Condition("reading_lost", self.name, detail))
            case State.LOST if self.memory.blind <= self._patience and self.mask.too_long:
                found.append(Condition("masked_too_long", self.name))
            case State.LOST:
                found.append(Condition("reading_lost", self.name, why or "no new sample"))
            case State.MASKED | State.SETTLING:
                cause = "by request" if by_request else self.mask.memory.cause
                found.append(Condition(state.value, self.name, cause))
            case State.BAD | State.SUSPECT:
                found.append(Condition("bad_reading", self.name, why))
        if self.memory.drifting:
            found.append(Condition("model_drifting", self.name))
        return tuple(found)
