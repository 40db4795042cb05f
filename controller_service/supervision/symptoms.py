"""What the plant itself does that someone should know of, whatever the model and the target say."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from controller_service.config import Config
from controller_service.config.variables import Cv
from controller_service.models.dynamics import Dynamics
from controller_service.mpc.tuning import Tuning
from controller_service.supervision.answers import AnswerWatch
from controller_service.supervision.conditions import Condition
from controller_service.supervision.mismatch import MismatchWatch
from controller_service.supervision.settings import Settings
from controller_service.supervision.signals.states import State
from controller_service.supervision.stages import Evidence, Inputs, Posterior, Proposal

ALARM, FULL = 7.0, 12.0  # of the sum of excesses, in noises, each less one
SWINGS = 6  # three periods
SMOOTHING = 4  # samples


@dataclass
class Course:
    """What one CV has done lately."""

    smooth: float | None = None  # its readings, filtered
    age: int = 0  # samples since the last of them
    excess: float = 0.0  # a cumulative sum of how far they were beyond a limit
    beyond: bool = False
    setpoint: float | None = None
    worst: float = 0.0  # the error since it last shrank
    astray: int = 0  # samples since then
    extreme: float | None = None  # of the swing under way
    turned: float = 0.0  # where that swing began
    since: int = 0  # samples since then
    swing: float = 0.0  # the one before: its size,
    length: int = 0  # and its samples
    swings: int = 0  # in a row, alike and not dying away


class CvWatch:
    def __init__(self, name: str, cv: Cv, patience: int) -> None:
        self._name, self._unit, self._patience = name, cv.unit, patience
        self._sampled = bool(cv.interval)
        self._noise, self._least_noise = cv.noise, cv.scale / 800
        self._margin = max(cv.band / 2, 2 * cv.noise_level)  # one that rides its limit stays within this
        self._far = max(2 * cv.band, 4 * cv.noise_level)
        self._swing = max(2 * cv.band, 8 * cv.noise_level)
        self.memory = Course()

    def watch(
        self, value: float | None, noise: float, settings: dict[str, Any], controlling: bool, samples: int
    ) -> list[Condition]:
        """`value` is None in a cycle without a trusted reading. `noise` serves where the file gives none."""
        course, found = self.memory, []
        course.age += samples
        if value is not None:
            self._smooth(value)
            self._add_excess(max(settings["low"] - value, value - settings["high"]), noise)
        if course.smooth is None:
            return []
        if course.beyond:
            side = "low" if course.smooth - settings["low"] < settings["high"] - course.smooth else "high"
            found.append(Condition("beyond_limit", self._name, self._limit(side, settings)))

        setpoint = settings["setpoint"]
        new_setpoint = setpoint is not None and abs(setpoint - (course.setpoint or 0.0)) > self._far
        if new_setpoint or not controlling:  # errors and swings are counted afresh
            self.memory = Course(course.smooth, course.age, course.excess, course.beyond, setpoint)
            return found
        if setpoint is not None and self._stays_away(abs(course.smooth - setpoint), samples):
            found.append(Condition("off_setpoint", self._name))
        if self._oscillates(value, samples):
            found.append(Condition("oscillating", self._name))
        return found

    def watch_estimate(self, estimate: float, settings: dict[str, Any]) -> list[Condition]:
        """While nothing can be read. A level that was left unbalanced goes on ramping."""
        if estimate < settings["low"] - self._margin:
            side = "low"
        elif estimate > settings["high"] + self._margin:
            side = "high"
        else:
            return []
        return [
            Condition("beyond_limit", self._name, f"{self._limit(side, settings)}, by its estimate alone")
        ]

    def _limit(self, side: str, settings: dict[str, Any]) -> str:
        return f"{side} {settings[side]:g} {self._unit}".strip()

    def _smooth(self, value: float) -> None:
        course = self.memory
        if course.smooth is None or self._sampled:
            course.smooth = value
        else:
            kept = 1 - min(course.age / SMOOTHING, 1.0)
            course.smooth = value + kept * (course.smooth - value)
        course.age = 0

    def _add_excess(self, beyond: float, noise: float) -> None:
        """One reading never raises it, unless it is an analyser's; it clears some samples after the return."""
        course = self.memory
        noises = beyond / max(self._noise or noise, self._least_noise) - 1
        step = 3 * noises if self._sampled else min(max(noises, -1.0), 4.0)
        course.excess = min(max(course.excess + step, 0.0), FULL)
        course.beyond = course.excess > (0.0 if course.beyond else ALARM)

    def _stays_away(self, error: float, samples: int) -> bool:
        """A CV that is on its way is no symptom, however slow it is."""
        course = self.memory
        raised = course.astray > self._patience
        good_enough = self._far / 2 if raised else max(self._far, 0.85 * course.worst)
        if error < good_enough:
            course.worst, course.astray = error, 0
        else:
            course.worst, course.astray = max(course.worst, error), course.astray + samples
        return course.astray > self._patience

    def _oscillates(self, value: float | None, samples: int) -> bool:
        course = self.memory
        course.since += samples
        if course.swings and course.since > 3 * course.length + 5:
            course.swings = 0
        if value is not None:
            self._follow_swing(value)
        return course.swings >= SWINGS

    def _follow_swing(self, value: float) -> None:
        course = self.memory
        if course.extreme is None:
            course.extreme = course.turned = value
        elif (value - course.extreme) * (course.extreme - course.turned) >= 0:
            course.extreme = value
        elif abs(value - course.extreme) > self._swing:  # it has turned
            swing = abs(course.extreme - course.turned)
            alike = swing > 0.8 * course.swing and course.length / 3 <= course.since <= 3 * course.length
            course.swings = course.swings + 1 if alike or course.swings >= SWINGS else 1
            course.swing, course.length, course.since = swing, course.since, 0
            course.turned, course.extreme = course.extreme, value


class Symptoms:
    def __init__(self, config: Config, settings: Settings, dynamics: Dynamics, tuning: Tuning) -> None:
        self._settings = settings
        # In samples: how long it may take, after a move, until each CV's reading shows something.
        waits = [
            math.ceil(1.5 * (late + config.samples(cv.delay)) + config.samples(cv.interval or 0))
            for late, cv in zip(dynamics.effective_dead_times.tolist(), config.cv.values(), strict=True)
        ]
        self._cvs = {}
        for i, (name, cv) in enumerate(config.cv.items()):
            settling = max(tuning.horizon, 30, round(2 * float(tuning.response_times[i])))
            self._cvs[name] = CvWatch(name, cv, patience=waits[i] + settling)
        self._answers = AnswerWatch(config, settings, dynamics, tuning.samples, waits)
        self._gains = MismatchWatch(config, settings, dynamics)

    def watch(
        self, inputs: Inputs, evidence: Evidence, posterior: Posterior, proposal: Proposal, controlling: bool
    ) -> tuple[Condition, ...]:
        found: list[Condition] = []
        for (name, watch), cv in zip(self._cvs.items(), evidence.cvs.values(), strict=True):
            settings = self._settings.values[name]
            if settings["on"] and cv.known and not cv.withdrawn:
                value = posterior.cvs.get(name) if cv.state is State.UNMEASURED else cv.value
                found += watch.watch(value, cv.noise, settings, controlling, inputs.samples)
            else:
                watch.memory = Course()
        found += self._answers.watch(inputs, evidence, proposal.outlook if controlling else None)
        found += self._gains.watch(inputs, evidence, controlling)
        if not inputs.linked:
            return self._without_link(evidence, posterior)
        if not found:
            return ()
        # The optimiser may have said so already, and why.
        given_up = {each.variable for each in proposal.conditions if each.code == "setpoint_given_up"}
        return tuple(
            each for each in found if not (each.code == "off_setpoint" and each.variable in given_up)
        )

    def _without_link(self, evidence: Evidence, posterior: Posterior) -> tuple[Condition, ...]:
        found: list[Condition] = []
        for name, estimate in posterior.cvs.items():
            settings = self._settings.values[name]
            if settings["on"] and evidence.cvs[name].state is not State.UNREAD:
                found += self._cvs[name].watch_estimate(estimate, settings)
        return tuple(found)

    def save(self) -> dict[str, Any]:
        return {
            "cvs": [asdict(watch.memory) for watch in self._cvs.values()],
            "mvs": self._answers.save(),
            "gains": self._gains.save(),
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        for i, watch in enumerate(self._cvs.values()):
            watch.memory = Course(**saved["cvs"][i]) if saved else Course()
        self._answers.restore(saved["mvs"] if saved else None)
        self._gains.restore(saved.get("gains") if saved else None)
