"""A step test while the controller runs. Its setpoints are stepped, and so are the MVs that those leave spare."""

import math
from collections.abc import Mapping

import numpy as np

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.values import format_duration
from controller_service.engine import Engine
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest import plan
from controller_service.identification.steptest.pattern import patterns
from controller_service.identification.steptest.pinch import Pinch
from controller_service.identification.steptest.remote import Ask, Status
from controller_service.identification.steptest.room import LEAST, MOVABLE, Levels, Room
from controller_service.identification.steptest.setpoints import Setpoints

SIZE, NOISES = 0.02, 6  # of a CV's span, and times its noise: the larger is the default
TROUBLE = ("beyond_limit", "limit_given_up")
SEEN = ("good", "waiting", "unmeasured")
SHRINK = 0.7  # the MVs' steps, after each back-off
SLACK = 0.25  # of a step: how far an MV may slip before its limit is brought in again


class ControlledTest:
    """Whatever it changes has its return in the schedule, so the test ends safely even if this process dies."""

    def __init__(
        self,
        config: Config,
        ask: Ask,
        sizes: Mapping[str, float],
        settling_time: float | None = None,
        duration: float | None = None,
        seed: int = 0,
    ) -> None:
        self._config, self._ask, engine = config, ask, Engine(config)
        status = ask("GET", "status", None)
        if status["mode"] != "control":
            raise RunError(
                "The controller is not in control. Switch it on, or test without --http once it is stopped."
            )
        self._setpoints = Setpoints(config, ask, _setpoint_sizes(config, sizes, status), status)
        named = [name for name in sizes if name in config.mv]
        room = self._room = Room(config, engine.dynamics, status, named if sizes else None)
        self._sizes = {name: sizes.get(name, plan.SIZE * config.mv[name].scale) for name in room.stepped}
        self._share = 1.0  # of those sizes, after back-offs
        self._levels = self._find_levels(status) if room.stepped else {}
        if not self._levels and (named or not self._setpoints.levels):
            raise InputError(
                "The limits leave no room to step the MVs; widen some, name other variables with --step, or test "
                "without --http"
            )
        self._pinches = {name: Pinch(config, ask, name, status) for name in self._levels}
        self._homes = {name: status["mvs"][name]["value"] for name in self._levels}

        self._names = [*self._setpoints.levels, *self._levels]
        own = (
            max(4 * engine.dynamics.slowest_lag + engine.dynamics.tangent.longest_delay, 20)
            * config.sample_time
        )
        self._settling, samples = plan.lengths(
            config, len(self._names), settling_time or min(own, 500 * config.sample_time), duration
        )
        self._signs = patterns(len(self._names), samples, self._settling, seed, int(self._settling / 4))
        if self._levels:  # an MV without a cost would stay wherever its last step left it
            self._signs[-math.ceil(self._settling / 4) :] = 0
        # A setpoint's return must lie beyond the horizon, or the controller would start on it.
        self._grace = (engine.planner.tuning.horizon + math.ceil(2 * self._settling)) * config.sample_time
        self._start = math.nan
        self._paused_until: float | None = None
        self.failure, self.news, self.done = "", "", 0.0

    def describe(self) -> str:
        config = self._config
        length = format_duration(len(self._signs) * config.sample_time)
        lines = [f"A step test of {config.name} under control: {length}."]
        for j, (name, (low, high)) in enumerate({**self._setpoints.levels, **self._levels}.items()):
            count = np.count_nonzero(np.diff(self._signs[:, j], prepend=0))
            steps = (
                f"about {count} steps between {low:.5g} and {high:.5g} {config.variables[name].unit}".strip()
            )
            if name in self._levels:
                lines.append(
                    f"  {name} is at {self._homes[name]:.5g}, and its limits push it through {steps}"
                )
            else:
                lines.append(f"  The setpoint of {name} makes {steps}")
        if self._room.stepped and not self._levels:
            lines.append(f"  NOT STEPPED, since the limits leave no room: {', '.join(self._room.stepped)}")
        return "\n".join(lines)

    def advance(self, status: Status) -> bool:
        """Make the steps that are due. False once the test is over, and `finish` is to be called."""
        self._start = status["time"] if math.isnan(self._start) else self._start
        position = round((status["time"] - self._start) / self._config.sample_time)
        self.failure, self.news, self.done = self._obstacle(status), "", position / len(self._signs)
        if self.failure or not 0 <= position < len(self._signs):
            return False
        signs = dict(zip(self._names, self._signs[position].tolist(), strict=True))
        self._setpoints.step(signs, self._grace)
        if self._pinches:
            self._step_mvs(signs, status)
        return not self.failure

    def finish(self) -> None:
        """Put back the setpoints and limits that nobody else has taken over."""
        status = self._ask("GET", "status", None)
        for pinch in self._pinches.values():
            pinch.release(status)
        self._setpoints.put_back(status)

    def _step_mvs(self, signs: Mapping[str, int], status: Status) -> None:
        if unseen := [name for name in self._room.watched if status["cvs"][name]["status"] not in SEEN]:
            self._pause(status, f"{unseen[0]} cannot be seen, so the MVs' steps wait.")
            return
        if self._paused_until is not None:
            if status["time"] < self._paused_until:
                return
            self._paused_until, self._levels = None, self._find_levels(status)
            if not self._levels:
                self.failure = "The limits no longer leave room to step the MVs, so the test was ended."
                return
        wanted = {
            name: (min(max(self._homes[name], low), high), high, low)[signs[name]]
            for name, (low, high) in self._levels.items()
        }
        if crowded := self._room.crowded(status, wanted):
            self._share *= SHRINK
            self._pause(
                status, f"{crowded[0]} would come near its limit, so the MVs' steps wait, and get smaller."
            )
            return
        for name, (low, high) in self._levels.items():
            pull = self._room.pulls[name]
            self._pinches[name].hold(status, wanted[name], pull, SLACK * (high - low), self._grace)

    def _pause(self, status: Status, why: str) -> None:
        """The controller has all its room back meanwhile."""
        if self._paused_until is None:
            self.news = why
        self._paused_until = status["time"] + self._settling / 4 * self._config.sample_time
        for pinch in self._pinches.values():
            pinch.release(status)

    def _find_levels(self, status: Status) -> Levels:
        sizes = {name: self._share * size for name, size in self._sizes.items()}
        return self._room.levels(status, sizes, self._setpoints.levels) if self._share >= LEAST else {}

    def _obstacle(self, status: Status) -> str:
        if status["mode"] != "control":
            return "The controller left control, so the test was ended."
        if taken := self._setpoints.taken(status):
            return f"Someone else changed the setpoint of {taken[0]}, so the test was ended."
        if taken := [name for name, pinch in self._pinches.items() if pinch.is_taken(status)]:
            return f"Someone else changed the limits of {taken[0]}, so the test was ended."
        for name in self._room.needed if self._pinches else ():
            if status["mvs"][name]["status"] not in MOVABLE:
                return f"The controller can no longer move {name}, so the test was ended."
        troubles = [each["message"] for each in status["conditions"] if each["code"] in TROUBLE]
        return f"{troubles[0]} So the test was ended." if troubles else ""


def _setpoint_sizes(config: Config, given: Mapping[str, float], status: Status) -> dict[str, float]:
    """It checks the sizes of the MVs too."""
    if set(status["cvs"]) != set(config.cv) or set(status["mvs"]) != set(config.mv):
        raise InputError("The service runs another controller than this file's; check the file and --http")
    usable = [name for name in config.setpoint_cvs if status["settings"][name]["on"]]
    for name, size in given.items():
        if name not in (*usable, *config.mv):
            raise InputError(
                f"--step: with --http, {name!r} must be a CV with a setpoint, or an MV; "
                f"{suggest(name, [*usable, *config.mv])}"
            )
        if not 0 < size <= (most := config.variables[name].scale / 2):
            raise InputError(f"--step: {name} takes a size above 0 and up to {most:g}, half its span")
    if given:
        return {name: size for name, size in given.items() if name in usable}
    return {name: max(SIZE * config.cv[name].scale, NOISES * config.cv[name].noise_level) for name in usable}
