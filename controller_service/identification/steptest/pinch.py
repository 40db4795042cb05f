"""Moving one MV of a running controller, by bringing one of its limits inward."""

import math
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.errors import RunError
from controller_service.identification.steptest.remote import (
    NOTE,
    Ask,
    Status,
    cancel,
    entries_of_others,
    limits_of,
)

SIDES = ("low", "high")


class Pinch:
    """The limit ramps in, and at once starts a slow ramp back.

    So it returns even if this process dies. And whoever enters a limit takes over from a ramp under way, whereas an
    entry that was still pending would undo theirs.
    """

    def __init__(self, config: Config, ask: Ask, name: str, status: Status) -> None:
        if any(name in entry["limits"] for entry in status["schedule"]):
            raise RunError(f"A change of the limits of {name} is scheduled. Wait for it, or cancel it.")
        self._ask, self._name, self._mv, self._period = ask, name, config.mv[name], config.sample_time
        self.own = limits_of(status, name)  # the operator's
        self._forget(status["time"])

    def _forget(self, now: float) -> None:
        self._path = np.array([[now, *self.own]])  # the corners of the limits' course: time, low, high
        self._checked = now  # when they were last seen to follow it
        self._inward: dict[str, Any] | None = None
        self._return: dict[str, Any] | None = None
        self._level = math.nan

    def hold(self, status: Status, level: float, pull: int, slack: float, fade: float) -> None:
        """Bring the MV to a level, and again whenever it has slipped by `slack`. The ramp back takes `fade` seconds.

        An MV that a cost pulls down (-1) or up (1) is never forced that way. The controller takes it there.
        """
        value = status["mvs"][self._name]["value"]
        if value is None or (self._return and status["time"] < self._return["time"]):
            return
        slipped = (value - level) * pull if pull else abs(value - level)
        if level == self._level and slipped <= slack:
            return
        from_below = pull < 0 if pull else level > value
        limits = [level, self.own[1]] if from_below else [self.own[0], level]
        forced = max(level - value if from_below else value - level, 0)
        ramp = (math.ceil(forced / min(self._mv.move_limits)) + 1) * self._period
        self._return = self._schedule(list(self.own), f"{NOTE}: the return", ramp, fade)
        self._inward = self._schedule(limits, NOTE, 0, ramp)
        for entry in sorted((self._return, self._inward), key=lambda entry: entry["time"]):
            self._follow(entry)
        if self._inward["time"] >= self._return["time"]:  # it came so late that it replaced the return
            self._return = self._schedule(list(self.own), f"{NOTE}: the return", ramp, fade)
            self._follow(self._return)
        self._level = level

    def is_taken(self, status: Status) -> bool:
        """Whether someone else has changed or scheduled these limits, or cancelled their return."""
        entry, listed = self._return, {entry["id"] for entry in status["schedule"]}
        stopped = entry and entry["id"] not in listed and status["time"] + self._period < _end(entry)
        others = any(self._name in entry["limits"] for entry in entries_of_others(status))
        if stopped or others or len(self._our_sides(status)) < len(SIDES):
            return True
        self._checked = status["time"]
        return False

    def release(self, status: Status) -> None:
        """Put back at once each limit that is still as the test made it."""
        if not (self._inward and self._return):
            return
        now, ours = limits_of(status, self._name), self._our_sides(status)
        back = {SIDES[i]: self.own[i] for i in ours if now[i] != self.own[i] or len(ours) == len(SIDES)}
        ramping = any(
            self._name in entry["limits"] and entry["time"] <= status["time"]
            for entry in entries_of_others(status)
        )
        cancel(self._ask, self._inward["id"])
        if back and not ramping:
            self._ask("PUT", "limits", {"name": self._name, **back})
        cancel(self._ask, self._return["id"])
        self._forget(status["time"])

    def _our_sides(self, status: Status) -> list[int]:
        """Those that have a value from the course. The settings may be a cycle newer than the status."""
        times = np.arange(self._checked, status["time"] + 1.5 * self._period, self._period)
        gaps = np.abs(self._course(times) - limits_of(status, self._name))
        return np.flatnonzero(gaps.min(axis=0) <= 1e-6 * self._mv.scale).tolist()

    def _course(self, times: Any) -> Any:
        corners, *sides = self._path.T
        return np.transpose([np.interp(times, corners, side) for side in sides])

    def _follow(self, entry: dict[str, Any]) -> None:
        """An entry takes over from wherever the one before has got to."""
        start = entry["time"]
        earlier = self._path[self._path[:, 0] < start]
        self._path = np.vstack(
            (earlier, [start, *self._course(start)], [_end(entry), *entry["limits"][self._name]])
        )

    def _schedule(self, limits: list[float], note: str, after: float, ramp: float) -> dict[str, Any]:
        body = {"limits": {self._name: limits}, "note": note, "after": f"{after:f} s", "ramp": f"{ramp:f} s"}
        return dict(self._ask("POST", "schedule", body))


def _end(entry: dict[str, Any]) -> float:
    return float(entry["time"] + entry["ramp"])
