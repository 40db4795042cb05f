"""What people can change while the controller runs, and the limits on what they may enter."""

import math
from typing import Any

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.values import OPEN
from controller_service.errors import InputError
from controller_service.supervision.record import jsonable
from controller_service.supervision.signals.readings import number

SIDES = ("low", "high")


class Settings:
    """`values[name]` holds low, high and on; for a CV also setpoint and masked; and a weight, None if untouched."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.values = self.from_file()

    def from_file(self) -> dict[str, dict[str, Any]]:
        values: dict[str, dict[str, Any]] = {}
        for name, cv in self._config.cv.items():
            values[name] = {"setpoint": cv.setpoint, "masked": False, "weight": cv.weight}
        for name, mv in self._config.mv.items():
            values[name] = {"weight": mv.move_weight}
        for name, variable in {**self._config.cv, **self._config.mv}.items():
            values[name] |= {"low": variable.limits[0], "high": variable.limits[1], "on": True}
        return values

    def controls(self, name: str) -> bool:
        """Whether a CV is switched in, and has a setpoint or a limit."""
        values = self.values[name]
        limited = math.isfinite(values["low"]) or math.isfinite(values["high"])
        return bool(values["on"] and (limited or values["setpoint"] is not None))

    def change(self, name: str, **changes: Any) -> None:
        """All of the changes, or none and an InputError."""
        new = self.proposed(name, **changes)
        self.values[name].update(new)

    def proposed(self, name: str, **changes: Any) -> dict[str, Any]:
        """A variable's settings as the changes would leave them."""
        if name not in self.values:
            raise InputError(f"{name!r} is not an MV or a CV; {suggest(str(name), self.values)}")
        new = self.values[name] | {what: self.checked(name, what, value) for what, value in changes.items()}
        if not new["low"] < new["high"]:
            raise InputError(
                f"{name}: the low limit {new['low']:g} must be below the high limit {new['high']:g}"
            )
        return new

    def checked(self, name: str, what: str, value: Any) -> Any:
        """One entry as it will be kept, or an InputError."""
        config = self._config
        if what in ("on", "masked"):
            if what not in self.values[name]:
                raise InputError(f"{name} is an MV; only the sensor of a CV can be masked")
            if not isinstance(value, bool):
                raise InputError(f"{name}: {value!r} is neither true nor false")
            return value
        if what in SIDES:
            variable, side = config.cv.get(name) or config.mv[name], SIDES.index(what)
            if value in (variable.limits[side], (variable.engineering_limits or variable.limits)[side]):
                return float(value)  # a side that the file leaves open may be opened again
            if value == (-math.inf, math.inf)[side]:
                raise InputError(f"{name}: the controller file closes its {what} limit; give a number for it")
        found = None if isinstance(value, bool) else number(value)
        if found is None:
            raise InputError(f"{name}: {value!r} is not a finite number")
        if what == "weight":
            low, high = (1e-9 if name in config.mv else 0.0), 1e12  # a move must cost something
            kind, unit = "the range of a weight", ""
        else:
            low, high = config.entry_limits(name)
            kind, unit = "the engineering limits", config.variables[name].unit
        if not low <= found <= high:
            limits = f"{low:g} to {high:g} {unit}".strip()
            raise InputError(f"{name}: {found:g} is outside {kind}, {limits}; enter a value within them")
        return found

    def save(self) -> dict[str, Any]:
        file = self.from_file()
        return {
            name: {
                "unit": self._config.variables[name].unit,
                "file": jsonable(file[name]),
                "now": jsonable(values),
            }
            for name, values in self.values.items()
        }

    def restore(self, saved: dict[str, Any]) -> list[str]:
        """Returns what was set aside. Where the engineer has since changed the file, the file wins."""
        self.values, notes = self.from_file(), []
        for name, entry in saved.items():
            changed = {what: value for what, value in entry["now"].items() if value != entry["file"][what]}
            if not self._is_same(name, entry):
                if changed:
                    notes.append(f"The settings of {name} were set aside: it is gone, or has a new unit.")
                continue
            file, kept = jsonable(self.values[name]), {}
            for what, value in changed.items():
                if file[what] == entry["file"][what]:
                    kept[what] = OPEN[SIDES.index(what)] if value is None else value
                else:
                    notes.append(f"{name}: {what} = {value} was set aside, because the file has a new value.")
            for changes in separately(kept):
                try:
                    self.change(name, **changes)
                except InputError as error:
                    notes.append(f"A setting was set aside. {error}.")
        return notes

    def _is_same(self, name: str, saved: dict[str, Any]) -> bool:
        """Whether a saved variable is still there, of the same kind and in the same unit."""
        kind_agrees = name in self.values and self.values[name].keys() == saved["now"].keys()
        return kind_agrees and self._config.variables[name].unit == saved["unit"]


def separately(changes: dict[str, Any]) -> list[dict[str, Any]]:
    """So that one refusal stops no other change. Limits stay together: each could cross the other's old value."""
    limits = {what: value for what, value in changes.items() if what in SIDES}
    return [limits, *({what: value} for what, value in changes.items() if what not in limits)]
