"""The tags that the DCS shows to an OPC UA client."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from plant_simulators.dcs import Dcs
from plant_simulators.process import Variable

HEARTBEAT = "APC.Heartbeat"


@dataclass(frozen=True)
class Tag:
    name: str
    kind: type  # bool, int or float
    description: str
    read: Callable[[], float | None]  # None is Bad
    write: Callable[[Any], None] | None = None  # raises ValueError to refuse
    unit: str = ""
    measured: bool = False  # has a new time stamp in every sample, changed or not


class Tags:
    """Every tag of a DCS. Call `refresh` before reading them."""

    def __init__(self, dcs: Dcs) -> None:
        self._dcs = dcs
        self._stored: dict[str, float] = {}
        self.refresh()
        plant = dcs.description
        self.all = [
            *self._handshake(),
            *(tag for mv in plant.mvs for tag in self._loop(mv)),
            *(tag for cv in plant.cvs for tag in self._cv(cv)),
            *(self._sensor(dv, f"{_stem(dv)}.PV") for dv in plant.dvs),
            *(self._sensor(flag, _stem(flag)) for flag in plant.flags),
            *self._simulation(),
        ]

    def refresh(self) -> None:
        self._readings, self._truth = self._dcs.readings(), self._dcs.true_values()

    def _handshake(self) -> Iterator[Tag]:
        dcs = self._dcs
        yield self._memory(HEARTBEAT, 0, "Changed by the controller in every cycle")
        yield Tag("APC.Enable", bool, "The operator lets the controller act", lambda: dcs.enabled, dcs.enable)
        yield Tag(
            "APC.InControl",
            bool,
            "The controller says that it is in control",
            lambda: bool(dcs.in_control),
            partial(setattr, dcs, "in_control"),
        )
        yield Tag("APC.Tripped", bool, "The watchdog has taken the loops back", lambda: dcs.tripped)
        yield self._memory("APC.Grade.Delay", 0.0, "Time from the commit to the next grade", "min")
        yield self._memory("APC.Grade.Commit", False, "The operator hands the next grade to the controller")
        yield Tag(
            "DCS.PI", bool, "PI holds the loops left to the DCS", lambda: dcs.pi, partial(setattr, dcs, "pi")
        )

    def _loop(self, mv: Variable) -> Iterator[Tag]:
        dcs, stem, name = self._dcs, _stem(mv), mv.name
        loop = dcs.loops[name]
        yield Tag(
            f"{stem}.RSP",
            float,
            f"{_title(mv)}: remote setpoint",
            lambda: loop.rsp,
            lambda value: dcs.write({name: value}),
            mv.unit,
        )
        yield Tag(
            f"{stem}.SP", float, f"{_title(mv)}: setpoint in use", lambda: self._readings[name], unit=mv.unit
        )
        yield self._setting(f"{stem}.Remote", f"{name}.remote")
        yield Tag(f"{stem}.WindupHigh", bool, f"{_title(mv)} cannot rise", lambda: loop.windup_high)
        yield Tag(f"{stem}.WindupLow", bool, f"{_title(mv)} cannot fall", lambda: loop.windup_low)
        yield self._memory(f"{stem}.InUse", False, f"{_title(mv)}: the controller is moving it")
        yield from self._panel(mv)

    def _cv(self, cv: Variable) -> Iterator[Tag]:
        stem = _stem(cv)
        yield self._sensor(cv, f"{stem}.PV")
        yield self._setting(f"{stem}.SP", f"{cv.name}.setpoint")
        yield self._memory(f"{stem}.Next", float(cv.nominal), f"{_title(cv)}: next grade", cv.unit)
        yield self._memory(
            f"{stem}.Estimate", float(cv.nominal), f"{_title(cv)}: controller's estimate", cv.unit
        )
        yield from self._panel(cv)

    def _panel(self, v: Variable) -> Iterator[Tag]:
        stem, (low, high) = _stem(v), v.limits or v.range
        yield self._memory(f"{stem}.Low", float(low), f"{_title(v)}: operator's low limit", v.unit)
        yield self._memory(f"{stem}.High", float(high), f"{_title(v)}: operator's high limit", v.unit)
        yield self._memory(f"{stem}.On", True, f"{_title(v)}: the controller may use it")
        yield self._memory(f"{stem}.Target", float(v.nominal), f"{_title(v)}: steady-state target", v.unit)

    def _simulation(self) -> Iterator[Tag]:
        dcs = self._dcs
        yield Tag("Sim.Sample", int, "Samples since the start", lambda: dcs.sample)
        yield Tag("Sim.Time", float, "Plant time since the start", lambda: dcs.time, unit="s")
        for v in dcs.description.cvs + dcs.description.dvs:
            read = partial(self._true_value, v.name)
            yield Tag(f"Sim.{v.name}.true", float, f"{_title(v)}: true value", read, unit=v.unit)
        for name in dcs.settings:
            if not name.endswith((".remote", ".setpoint")):  # the operator's, and shown with their loops
                yield self._setting(f"Sim.{name}", name)

    def _true_value(self, name: str) -> float | None:
        return self._truth[name] if math.isfinite(self._truth[name]) else None

    def _sensor(self, v: Variable, name: str) -> Tag:
        kind = bool if v.is_switch else float
        return Tag(name, kind, _title(v), lambda: self._readings[v.name], unit=v.unit, measured=True)

    def _setting(self, name: str, setting: str) -> Tag:
        dcs, v = self._dcs, self._dcs.settings[setting]
        kind = bool if v.is_switch else float
        return Tag(name, kind, _title(v), partial(dcs.get, setting), partial(dcs.set, setting), v.unit)

    def _memory(self, name: str, first: float, description: str, unit: str = "") -> Tag:
        """A tag that the DCS only keeps, between the operator and the controller."""
        self._stored[name] = first
        write = partial(self._stored.__setitem__, name)
        return Tag(name, type(first), description, lambda: self._stored[name], write, unit)


def _stem(variable: Variable) -> str:
    return variable.tag or variable.name


def _title(variable: Variable) -> str:
    return variable.description or variable.name
