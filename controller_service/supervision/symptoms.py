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
    smooth: float | None = None  # the readings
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
        self._far = max(2 * cv.band, 4 * cv.noise_level)
        self._swing = max(2 * cv.band, 8 * cv.noise_level)
        self.memory = Course()

    def watch(
        self, value: float | None, noise: float, settings: dict[str, Any], controlling: bool, samples: int
    ) -> list[Condition]:
        """`value` is None in a cycle without a trusted reading. `noise` serves where the file gives none."""
        past, found = self.memory, []
        past.age += samples
        if value is not None:
            share = 1.0 if past.smooth is None or self._sampled else min(past.age / SMOOTHING, 1.0)
            past.age = 0
            past.smooth = value + (1 - share) * ((past.smooth or 0.0) - value)
            self._add_excess(max(settings["low"] - value, value - settings["high"]), noise)
        if past.smooth is None:
            return []
        if past.beyond:
            side = "low" if past.smooth - settings["low"] < settings["high"] - past.smooth else "high"
            found.append(
                Condition("beyond_limit", self._name, f"{side} {settings[side]:g} {self._unit}".strip())
            )

        setpoint = settings["setpoint"]
        if not controlling or (setpoint is not None and abs(setpoint - (past.setpoint or 0.0)) > self._far):
            self.memory = Course(past.smooth, past.age, past.excess, past.beyond, setpoint)  # a new start
            return found
        if setpoint is not None and self._stays_away(abs(past.smooth - setpoint), samples):
            found.append(Condition("off_setpoint", self._name))
        if self._oscillates(value, samples):
            found.append(Condition("oscillating", self._name))
        return found

    def _add_excess(self, beyond: float, noise: float) -> None:
        """One reading never raises it, unless it is an analyser's; it clears some samples after the return."""
        past, noises = self.memory, beyond / max(self._noise or noise, self._least_noise) - 1
        step = 3 * noises if self._sampled else min(max(noises, -1.0), 4.0)
        past.excess = min(max(past.excess + step, 0.0), FULL)
        past.beyond = past.excess > (0.0 if past.beyond else ALARM)

    def _stays_away(self, error: float, samples: int) -> bool:
        """A CV that is on its way is no symptom, however slow it is."""
        past = self.memory
        raised = past.astray > self._patience
        if error < (self._far / 2 if raised else max(self._far, 0.85 * past.worst)):
            past.worst, past.astray = error, 0
        else:
            past.worst, past.astray = max(past.worst, error), past.astray + samples
        return past.astray > self._patience

    def _oscillates(self, value: float | None, samples: int) -> bool:
        past = self.memory
        past.since += samples
        if past.swings and past.since > 3 * past.length + 5:
            past.swings = 0
        if value is None:
            pass
        elif past.extreme is None:
            past.extreme = past.turned = value
        elif (value - past.extreme) * (past.extreme - past.turned) >= 0:
            past.extreme = value
        elif abs(value - past.extreme) > self._swing:  # it has turned
            swing = abs(past.extreme - past.turned)
            alike = swing > 0.8 * past.swing and past.length / 3 <= past.since <= 3 * past.length
            past.swings = past.swings + 1 if alike or past.swings >= SWINGS else 1
            past.swing, past.length, past.since = swing, past.since, 0
            past.turned, past.extreme = past.extreme, value
        return past.swings >= SWINGS


class Symptoms:
    def __init__(self, config: Config, settings: Settings, dynamics: Dynamics, tuning: Tuning) -> None:
        self._settings = settings
        # In samples: how long it may take, after a move, until each CV's reading shows something.
        waits = [
            math.ceil(1.5 * (late + config.samples(cv.delay)) + config.samples(cv.interval or 0))
            for late, cv in zip(dynamics.effective_dead_times.tolist(), config.cv.values(), strict=True)
        ]
        slow = [max(tuning.horizon, 30, round(2 * time)) for time in tuning.response_times.tolist()]
        self._cvs = {
            name: CvWatch(name, cv, wait + patience)
            for (name, cv), wait, patience in zip(config.cv.items(), waits, slow, strict=True)
        }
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
        # The optimiser may have said so already, and why.
        given_up = {each.variable for each in proposal.conditions if each.code == "setpoint_given_up"}
        found = [each for each in found if not (each.code == "off_setpoint" and each.variable in given_up)]
        return tuple(found) if inputs.linked else ()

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
