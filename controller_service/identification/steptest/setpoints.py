"""Stepping the setpoints of a running controller."""

from collections.abc import Mapping

from controller_service.config import Config
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest.plan import clear_of
from controller_service.identification.steptest.remote import (
    NOTE,
    Ask,
    Status,
    cancel,
    entries_of_others,
    limits_of,
)


class Setpoints:
    """An entry that puts them back is always pending, so they return even if this process dies."""

    def __init__(self, config: Config, ask: Ask, sizes: Mapping[str, float], status: Status) -> None:
        if any(entry["setpoints"].keys() & sizes for entry in status["schedule"]):
            raise RunError("A change of these setpoints is scheduled. Wait for it, or cancel it.")
        self._ask = ask
        self._homes = {name: status["settings"][name]["setpoint"] for name in sizes}
        self.levels = {name: _within_limits(config, name, size, status) for name, size in sizes.items()}
        self._asked = self._homes
        self._return: int | None = None

    def step(self, signs: Mapping[str, int], grace: float) -> None:
        wanted = {
            name: (self._homes[name], high, low)[signs[name]] for name, (low, high) in self.levels.items()
        }
        if changed := {name: value for name, value in wanted.items() if value != self._asked[name]}:
            earlier = self._return
            self._return = self._schedule(self._homes, f"{NOTE}: the return", f"{grace:f} s")
            self._schedule(changed, NOTE)
            self._asked = wanted
            cancel(self._ask, earlier)

    def put_back(self, status: Status) -> None:
        """Those that nobody else has taken over."""
        if self._return is not None:
            taken = self.taken(status)
            if ours := {name: home for name, home in self._homes.items() if name not in taken}:
                self._schedule(ours, f"{NOTE}: the end")
            cancel(self._ask, self._return)
            self._return = None

    def taken(self, status: Status) -> list[str]:
        others = {name for entry in entries_of_others(status) for name in entry["setpoints"]}
        return [
            name
            for name, home in self._homes.items()
            if name in others or status["settings"][name]["setpoint"] not in (home, *self.levels[name])
        ]

    def _schedule(self, setpoints: Mapping[str, float], note: str, after: str | None = None) -> int:
        body = {"setpoints": setpoints, "note": note, "after": after}
        return int(self._ask("POST", "schedule", body)["id"])


def _within_limits(config: Config, name: str, size: float, status: Status) -> tuple[float, float]:
    home, allowed = status["settings"][name]["setpoint"], config.entry_limits(name)
    room = clear_of(*limits_of(status, name), config.cv[name].scale, home)
    low, high = max(home - size, room[0], allowed[0]), min(home + size, room[1], allowed[1])
    if not (low <= home <= high and low < high):
        raise InputError(f"The setpoint of {name} has no room inside its limits; name other CVs with --step")
    return low, high
