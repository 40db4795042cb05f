"""A step test while the controller runs: its setpoints are stepped, so it keeps every limit and rank itself."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.values import format_duration
from controller_service.engine import Engine
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest.pattern import patterns
from controller_service.identification.steptest.plan import clear_of, lengths

Ask = Callable[[str, str, Any], Any]  # the method, the route and the body
Status = Mapping[str, Any]
SIZE, NOISES = 0.02, 6  # of a CV's span, and times its noise: the larger is the default
NOTE = "Step test"
TROUBLE = ("beyond_limit", "limit_given_up")
_SIDES = (("low", -math.inf), ("high", math.inf))


class SetpointTest:
    """An entry that puts the setpoints back is always pending, so the test ends safely even if this process dies."""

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
        sizes = _sizes(config, sizes, status)
        self._homes = {name: status["settings"][name]["setpoint"] for name in sizes}
        self._levels = {name: self._within_limits(name, size, status) for name, size in sizes.items()}
        if any(entry["setpoints"].keys() & sizes for entry in status["schedule"]):
            raise RunError("A change of these setpoints is scheduled. Wait for it, or cancel it.")

        own = (
            max(4 * engine.dynamics.slowest_lag + engine.dynamics.tangent.longest_delay, 20)
            * config.sample_time
        )
        self._settling, samples = lengths(
            config, len(sizes), settling_time or min(own, 500 * config.sample_time), duration
        )
        self._signs = patterns(len(sizes), samples, self._settling, seed, int(self._settling / 4))
        # The return must lie beyond the horizon, or the controller would start on it.
        self._grace = engine.planner.tuning.horizon + math.ceil(2 * self._settling)
        self._start = math.nan
        self._return: int | None = None
        self._asked = self._homes
        self.failure, self.done = "", 0.0

    def _within_limits(self, name: str, size: float, status: Status) -> tuple[float, float]:
        settings, home = status["settings"][name], self._homes[name]
        limits = [open_end if settings[side] is None else settings[side] for side, open_end in _SIDES]
        room, allowed = (
            clear_of(limits[0], limits[1], self._config.cv[name].scale, home),
            self._config.entry_limits(name),
        )
        low, high = max(home - size, room[0], allowed[0]), min(home + size, room[1], allowed[1])
        if not (low <= home <= high and low < high):
            raise InputError(
                f"The setpoint of {name} has no room inside its limits; name other CVs with --step"
            )
        return low, high

    def describe(self) -> str:
        length = format_duration(len(self._signs) * self._config.sample_time)
        lines = [f"A step test of {self._config.name} under control: {length}."]
        for j, (name, (low, high)) in enumerate(self._levels.items()):
            steps, unit = np.count_nonzero(np.diff(self._signs[:, j], prepend=0)), self._config.cv[name].unit
            lines.append(
                f"  The setpoint of {name} makes about {steps} steps between {low:.5g} and {high:.5g} {unit}"
            )
        return "\n".join(line.rstrip() for line in lines)

    def advance(self, status: Status) -> bool:
        """Make the step that is due. False once the test is over, and `finish` is to be called."""
        self._start = status["time"] if math.isnan(self._start) else self._start
        position = round((status["time"] - self._start) / self._config.sample_time)
        self.failure, self.done = self._obstacle(status), position / len(self._signs)
        if self.failure or not 0 <= position < len(self._signs):
            return False
        wanted = {
            name: (self._homes[name], high, low)[sign]
            for (name, (low, high)), sign in zip(
                self._levels.items(), self._signs[position].tolist(), strict=True
            )
        }
        if wanted != self._asked:
            after = f"{self._grace * self._config.sample_time:f} s"
            earlier, self._return = self._return, self._schedule(self._homes, f"{NOTE}: the return", after)
            self._schedule(
                {name: value for name, value in wanted.items() if value != self._asked[name]}, NOTE
            )
            self._asked = wanted
            self._cancel(earlier)
        return True

    def finish(self) -> None:
        """Put back the setpoints that nobody else has taken over."""
        if self._return is not None:
            status = self._ask("GET", "status", None)
            if ours := {name: home for name, home in self._homes.items() if name not in self._taken(status)}:
                self._schedule(ours, f"{NOTE}: the end")
            self._cancel(self._return)
            self._return = None

    def _obstacle(self, status: Status) -> str:
        if status["mode"] != "control":
            return "The controller left control, so the test was ended."
        if taken := self._taken(status):
            return f"Someone else changed the setpoint of {taken[0]}, so the test was ended."
        troubles = [each["message"] for each in status["conditions"] if each["code"] in TROUBLE]
        return f"{troubles[0]} So the test was ended." if troubles else ""

    def _taken(self, status: Status) -> list[str]:
        others = {
            name
            for entry in status["schedule"]
            if not entry["note"].startswith(NOTE)
            for name in entry["setpoints"]
        }
        return [
            name
            for name, home in self._homes.items()
            if name in others or status["settings"][name]["setpoint"] not in (home, *self._levels[name])
        ]

    def _schedule(self, setpoints: Mapping[str, float], note: str, after: str | None = None) -> int:
        return int(
            self._ask("POST", "schedule", {"setpoints": setpoints, "note": note, "after": after})["id"]
        )

    def _cancel(self, entry: int | None) -> None:
        if entry is not None and any(each["id"] == entry for each in self._ask("GET", "schedule", None)):
            self._ask("DELETE", f"schedule/{entry}", None)


def _sizes(config: Config, given: Mapping[str, float], status: Status) -> dict[str, float]:
    if set(status["cvs"]) != set(config.cv):
        raise InputError("The service runs another controller than this file's; check the file and --http")
    usable = [name for name in config.setpoint_cvs if status["settings"][name]["on"]]
    if not usable:
        raise InputError(
            "Under control only setpoints can be stepped, and there are none; test without --http"
        )
    for name, size in given.items():
        if name not in usable:
            raise InputError(
                f"--step: with --http, {name!r} must be a CV with a setpoint; {suggest(name, usable)}"
            )
        if not 0 < size <= config.cv[name].scale / 2:
            raise InputError(
                f"--step: {name} takes a size above 0 and up to {config.cv[name].scale / 2:g}, half its span"
            )
    return dict(given) or {
        name: max(SIZE * config.cv[name].scale, NOISES * config.cv[name].noise_level) for name in usable
    }
