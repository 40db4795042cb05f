"""All that stands between the plant and the maths, on the way in and on the way out. It needs no model."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import asdict
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.bindings import bindings
from controller_service.mpc.goal import Goal
from controller_service.mpc.tuning import Tuning
from controller_service.supervision import guard
from controller_service.supervision.conditions import Condition
from controller_service.supervision.entries import Entries
from controller_service.supervision.loops import Loop, LoopMemory
from controller_service.supervision.modes import ModeMemory, Modes
from controller_service.supervision.readings import Readings, switch
from controller_service.supervision.record import Mode
from controller_service.supervision.schedule import Schedule
from controller_service.supervision.sensors import CvSensor, DvSensor
from controller_service.supervision.settings import Settings


class Supervisor:
    """In each cycle: `read_inputs`, `read_cvs`, `release`, `reports`. Conditions gather in `conditions`."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.settings = Settings(config)
        self.schedule = Schedule(config, self.settings)
        self.modes = Modes(config)
        self.loops = {name: Loop(name, config) for name in config.mv}
        self.cvs = {name: CvSensor(name, config) for name in config.cv}
        self.dvs = {name: DvSensor(name, config) for name in config.dv}
        self._entries = Entries(config, self.settings, self.schedule)
        self._reported = {binding.key for binding in bindings(config).reports}

        self.time = -config.sample_time  # of the latest cycle, in plant seconds
        self.flags = dict.fromkeys(config.flag, False)
        self.conditions: list[Condition] = []
        self.windows: dict[str, guard.Window] = {}
        self.cv_on: list[bool] = []
        self._samples, self._linked = 1, True

    def read_inputs(self, readings: Readings, samples: int = 1, faults: Sequence[Condition] = ()) -> bool:
        """Everything but the CVs. Returns whether an MV or a DV was read for the first time."""
        config, before = self._config, self.time
        self.time, self._samples = before + samples * config.sample_time, samples
        self.conditions = conditions = list(faults)
        if samples > 1:
            conditions.append(Condition("missed_cycles", detail=str(samples - 1)))
        self._linked = all(fault.code != "link_lost" for fault in faults)
        found = conditions if self._linked else []  # without a link, that one cause explains all the rest

        if self.modes.read_enable(switch(readings.get("dcs.enable", True)) if self._linked else None, found):
            self.request(Mode.CONTROL)
        self._entries.read(readings, self.time, conditions)
        self.schedule.advance(before, self.time)
        if self._linked:
            for name, flag in config.flag.items():
                self.flags[name] = name in readings and switch(readings[name]) is not flag.inverted

        refused = {fault.variable for fault in faults if fault.code == "write_refused"}
        first, self.windows = False, {}
        for name, loop in self.loops.items():
            values = self.settings.values[name]
            first |= loop.read(readings, values["on"], name in refused, samples, found)
            if loop.usable and self._linked:
                self.windows[name] = guard.window(loop, values["low"], values["high"])
                margin = 1e-4 * loop.mv.scale
                if not values["low"] - margin <= loop.u <= values["high"] + margin:
                    found.append(Condition("outside_limits", name))
        if not self.windows:
            found.append(Condition("no_mvs"))
        for dv in self.dvs.values():
            first |= dv.read(readings, samples, found)
        return first

    def read_cvs(self, readings: Readings, expected: Sequence[float] | None = None) -> list[float]:
        """The readings to trust, NaN for the rest. `expected` is what the estimator thinks they will be."""
        found, trusted, self.cv_on = self.conditions if self._linked else [], [], []
        for (name, sensor), guess in zip(
            self.cvs.items(), expected or [math.nan] * len(self.cvs), strict=True
        ):
            values = self.settings.values[name]
            trusted.append(sensor.read(readings, self.flags, values["masked"], guess, self._samples, found))
            if not values["on"]:
                sensor.status = "out"
                found.append(Condition("switched_out", name))
            self.cv_on.append(sensor.usable and values["on"])
        if not any(self.cv_on):
            found.append(Condition("no_cvs"))
        return trusted

    def distrusts_estimate(self) -> bool:
        """Whether a trusted reading shows the estimate to be beyond correcting. It must then start afresh."""
        sensors = self.cvs.values()
        far = [sensor.name for sensor in sensors if abs(sensor.innovation or 0) > sensor.absurd]
        if not far or self._config.estimator.start == "given":
            return False
        self.conditions.append(Condition("estimate_restarted", far[0]))
        for i, sensor in enumerate(sensors):
            if sensor.innovation is None:  # the new estimate will know nothing of it
                sensor.memory.seen = self.cv_on[i] = False
        return True

    def goal(self, tuning: Tuning) -> Goal:
        """What the settings, the loops and the schedule ask of the optimiser now."""
        settings = self.settings.values
        mvs = [
            (loop.u, (s := settings[name])["low"], s["high"], loop.down, loop.up, s["weight"] or weight)
            for (name, loop), weight in zip(self.loops.items(), tuning.move_weights.tolist(), strict=True)
        ]
        cvs = [
            (
                (s := settings[name])["low"],
                s["high"],
                weight if s["weight"] is None else s["weight"],
                s["setpoint"],
            )
            for name, weight in zip(self.cvs, tuning.cv_weights.tolist(), strict=True)
        ]
        u, mv_low, mv_high, down, up, move_weights = np.array(mvs).T
        cv_low, cv_high, cv_weights, present = np.array(cvs, dtype=float).T
        setpoints = changes = None
        if self.schedule.entries:
            dvs, view = [dv.used for dv in self.dvs.values()], (tuning.horizon, tuning.samples)
            setpoints = self.schedule.ahead(self.time, present.tolist(), False, *view)
            expected = self.schedule.ahead(self.time, dvs, True, *view)
            changes = None if expected is None else expected - dvs
        on, setpoints = np.array(self.cv_on), present[None] if setpoints is None else setpoints
        return Goal(
            u, mv_low, mv_high, down, up, move_weights, cv_low, cv_high, cv_weights, on, setpoints, changes
        )

    def release(self, values: dict[str, float]) -> dict[str, float]:
        """Settle the mode from the conditions, and return those of the values that may be written."""
        self.modes.decide(self.conditions, self._samples)
        writes = guard.admit(self.modes.mode, values, self.windows, self.loops)
        if isinstance(writes, Condition):
            self.conditions.append(writes)
            self.modes.shed(writes)
            writes = {}
        for name, loop in self.loops.items():
            memory = loop.memory
            memory.written = writes.get(name)
            memory.held = writes.get(name, memory.held) if self.modes.mode is Mode.CONTROL else None
        return writes

    def reports(self, **figures: dict[str, float]) -> dict[str, float | bool]:
        """For the tags that the file binds. `figures` are by kind, such as estimate, then by variable."""
        if not self._reported:
            return {}
        controlling = self.modes.mode is Mode.CONTROL
        reports: dict[str, Any] = {"dcs.in_control": controlling, **self._entries.reports()}
        if self.modes.memory.clear_enable:
            reports["dcs.enable"] = False
        reports |= {f"{name}.in_use": controlling and name in self.windows for name in self.loops}
        reports |= {
            f"{name}.{kind}": value for kind, values in figures.items() for name, value in values.items()
        }
        return {key: value for key, value in reports.items() if key in self._reported}

    def request(self, mode: Mode) -> None:
        if not self.modes.memory.controlling:  # a new start gives a loop that did not follow another chance
            for loop in self.loops.values():
                loop.memory.mismatches = 0
        self.modes.request(mode)

    def save(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "units": {name: variable.unit for name, variable in self._config.variables.items()},
            "settings": self.settings.save(),
            "schedule": self.schedule.save(),
            "flags": dict(self.flags),
            "memory": {key: asdict(part.memory) for key, part in self._parts().items()},
        }

    def restore(self, saved: dict[str, Any], recent: bool) -> list[str]:
        """Returns what was set aside. What the sensors, loops and modes remember is kept only if `recent`."""
        variables = self._config.variables
        changed = {
            name
            for name, unit in saved["units"].items()
            if name not in variables or variables[name].unit != unit
        }
        self.time = saved["time"]
        self.flags = {name: saved["flags"].get(name, False) for name in self.flags}
        for key, part in self._parts().items():
            keep = (recent or key == "entries") and key.partition(":")[2] not in changed
            part.memory = type(part.memory)(**deepcopy(saved["memory"].get(key, {}) if keep else {}))
        return self.settings.restore(saved["settings"]) + self.schedule.restore(saved["schedule"], changed)

    def restart(self, missed: int) -> None:
        """After the service was down: nothing is in control, nothing was written, and time has gone on."""
        before, self.time = self.time, self.time + missed * self._config.sample_time
        self._entries.restart(self.time)
        self.schedule.advance(before, self.time)
        self.modes.memory = ModeMemory()
        for loop in self.loops.values():
            loop.memory = LoopMemory(loop.memory.value)

    def _parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"modes": self.modes, "entries": self._entries}
        parts |= {f"loop:{name}": loop for name, loop in self.loops.items()}
        for kind, sensors in (("cv", self.cvs), ("dv", self.dvs)):
            for name, sensor in sensors.items():
                parts |= {f"{kind}:{name}": sensor, f"{kind} check:{name}": sensor.check}
        return parts
