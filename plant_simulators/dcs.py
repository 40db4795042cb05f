"""The DCS around a process: its side of the handshake, its PI control, and the upsets. No I/O or clock."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import replace

from plant_simulators.loop import Loop
from plant_simulators.process import Description, Pi, Process, Variable

_LOOP_SWITCHES = {"remote": "remote", "windup_high": "stuck_high", "windup_low": "stuck_low"}


class Dcs:
    """One cycle is: any `set`, then `readings`, `write` and `advance`.

    A loop follows its RSP while enable is on, it is in remote, the RSP is fresh, and the controller has not
    said that it is out of control. Otherwise the PI has it, or it holds still.
    """

    def __init__(self, process: Process, *, pi: bool = True, enabled: bool = False) -> None:
        self.process = process
        self.description = plant = process.description
        self.pi = pi
        self.enabled = enabled
        self._in_control: bool | None = None
        self.tripped = False
        self.fresh_for = 3.0  # samples for which a written RSP counts
        self.sample = 0
        self.loops = {mv.name: Loop(mv, mv.nominal, mv.nominal) for mv in plant.mvs}
        self.settings = {setting.name: setting for setting in _settings(plant)}
        self._values = {name: setting.nominal for name, setting in self.settings.items()}
        self._sense()
        for tuning in plant.baseline:
            self.loops[tuning.mv].error = self._error(tuning)

    @property
    def time(self) -> float:
        """Plant time in seconds."""
        return self.sample * self.description.sample_time

    @property
    def in_control(self) -> bool | None:
        """What the controller last said of itself; None if it has said nothing."""
        return self._in_control

    @in_control.setter
    def in_control(self, value: bool | None) -> None:
        self._in_control = value
        # The status may arrive just after the first moves.
        for loop in self.loops.values():
            self._follow(loop)

    def readings(self) -> dict[str, float | None]:
        """CVs, DVs, flags and MV readbacks by name, and NAME.remote, .windup_high and .windup_low."""
        readings = dict(self._measured)
        for name, loop in self.loops.items():
            readings[name] = None if self._values[f"{name}.bad"] else loop.sp
            readings[f"{name}.remote"] = loop.remote
            readings[f"{name}.windup_high"] = loop.windup_high
            readings[f"{name}.windup_low"] = loop.windup_low
        return readings

    def true_values(self) -> dict[str, float]:
        """CVs and DVs without noise or sensor faults, and the MVs' setpoints."""
        return self._offset(self.process.true_values()) | {name: loop.sp for name, loop in self.loops.items()}

    def write(self, moves: Mapping[str, float]) -> None:
        """The controller's writes: an RSP for each MV named."""
        for name, value in moves.items():
            if not math.isfinite(value):
                raise ValueError(f"{name} takes a finite number, not {value!r}.")
            loop = self.loops[name]
            loop.rsp, loop.age = value, 0
            self._follow(loop)

    def advance(self) -> None:
        """Run the PI on the present readings, then the process for one sample."""
        followed = {name for name, loop in self.loops.items() if self._follow(loop)}
        for tuning in self.description.baseline:
            loop, error = self.loops[tuning.mv], self._error(tuning)
            if self.pi and error is not None and tuning.mv not in followed:
                loop.regulate(tuning, error, self.description.sample_time)
            loop.error = error
        for name, loop in self.loops.items():
            loop.age += 1
            if name not in followed:
                loop.track()
        self.process.advance(
            {name: loop.sp + self._values[f"{name}.offset"] for name, loop in self.loops.items()}
        )
        self.sample += 1
        self._sense()

    def get(self, name: str) -> float:
        """The present value of one of `settings`."""
        variable, _, part = name.rpartition(".")
        if name in self.loops:
            return self.loops[name].sp
        if variable in self.loops and part in _LOOP_SWITCHES:
            return bool(getattr(self.loops[variable], _LOOP_SWITCHES[part]))
        return self._values[name]

    def check(self, name: str, value: object) -> float:
        """The value as `set` would take it. Raises ValueError."""
        if name not in self.settings:
            known = difflib.get_close_matches(name, self.settings) or self.settings
            raise ValueError(f"The plant {self.description.name} has no {name!r}. Try: {', '.join(known)}.")
        return self.settings[name].checked(value)

    def set(self, name: str, value: object) -> None:
        """What an operator or an upset does: change one of `settings`. Raises ValueError."""
        value = self.check(name, value)
        variable, _, part = name.rpartition(".")
        plant = self.description
        if name in self.loops:
            self.loops[name].move(value)
        elif variable in self.loops and part in _LOOP_SWITCHES:
            setattr(self.loops[variable], _LOOP_SWITCHES[part], value)
            if part == "remote":
                self.loops[variable].taken = False
        else:
            self._values[name] = value
            if any(name == v.name for v in plant.dvs + plant.flags + plant.knobs):
                self.process.set(name, value)
            self._sense()

    def enable(self, on: bool) -> None:
        """The operator's switch. Turning it on returns to remote the loops that the watchdog took."""
        if on and not self.enabled:
            self.tripped = False
            # The next controller may be one that does not report its status.
            self._in_control = self._in_control or None
            for loop in self.loops.values():
                loop.remote, loop.taken = loop.remote or loop.taken, False
                loop.track()
        self.enabled = on

    def trip(self) -> None:
        """The heartbeat has stopped: take the loops back until a person turns enable on."""
        self.tripped, self.enabled, self._in_control = True, False, None
        for loop in self.loops.values():
            loop.remote, loop.taken = False, loop.remote or loop.taken
            loop.track()

    def _follow(self, loop: Loop) -> bool:
        follows = self.enabled and loop.remote and loop.age < self.fresh_for and self.in_control is not False
        if follows:
            loop.move(loop.rsp)
        return follows

    def _error(self, pi: Pi) -> float | None:
        reading = self._measured[pi.cv]
        if reading is None or (pi.frozen_by and self._values[pi.frozen_by]):
            return None
        return self._values[f"{pi.cv}.setpoint"] - reading

    def _offset(self, values: Mapping[str, float]) -> dict[str, float]:
        offsets = ((cv.name, self._values[f"{cv.name}.offset"]) for cv in self.description.cvs)
        return {**values, **{name: values[name] + offset for name, offset in offsets if name in values}}

    def _sense(self) -> None:
        shown = self.process.measurements()
        good = {
            name: value
            for name, value in shown.items()
            if value is not None and math.isfinite(value) and not self._values[f"{name}.bad"]
        }
        self._measured: dict[str, float | None] = {**dict.fromkeys(shown), **self._offset(good)}


def _settings(plant: Description) -> list[Variable]:
    """Everything that a person or a scenario can change."""
    settings = [*plant.mvs, *plant.dvs, *plant.flags, *plant.knobs]
    for v in plant.mvs + plant.cvs:
        settings.append(Variable(f"{v.name}.offset", 0.0, v.unit, f"An unmeasured step added to {v.name}"))
    for v in plant.mvs + plant.cvs + plant.dvs + plant.flags:
        settings.append(Variable(f"{v.name}.bad", False, "", f"Gives {v.name} Bad quality"))
    for v in plant.mvs:
        settings += [
            Variable(f"{v.name}.remote", True, "", f"The {v.name} loop is in remote"),
            Variable(f"{v.name}.windup_high", False, "", f"Stops {v.name} from rising"),
            Variable(f"{v.name}.windup_low", False, "", f"Stops {v.name} from falling"),
        ]
    for v in plant.cvs:
        settings.append(
            replace(v, name=f"{v.name}.setpoint", description=f"Operator's setpoint for {v.name}")
        )
    return settings
