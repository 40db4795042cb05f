"""Setpoints, limits, switches and the next grade, as operators enter them on their DCS screens."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controller_service.config import Config
from controller_service.config.bindings import bindings
from controller_service.errors import InputError
from controller_service.supervision.conditions import Condition
from controller_service.supervision.schedule import Schedule
from controller_service.supervision.settings import Settings, separately
from controller_service.supervision.signals.readings import Readings, number, switch

SHOWN = 10  # cycles for which a refusal stays among the conditions
ECHOES = 8  # a DCS may show a write some cycles late


class Tag(NamedTuple):
    key: str  # such as "top.high"
    name: str
    what: str


@dataclass
class EntryMemory:
    seen: dict[str, Any] = field(default_factory=dict)  # each tag as last read
    echoes: dict[str, list[float]] = field(default_factory=dict)  # written back to it, and not yet seen there
    ramps: dict[str, list[float]] = field(default_factory=dict)  # where it may have got to, before a restart
    refusals: dict[str, list[Any]] = field(default_factory=dict)  # why, and for how many more cycles


def _tag(key: str) -> Tag:
    name, _, what = key.rpartition(".")
    return Tag(key, name, what)


class Entries:
    """A tag that changes is an entry. The value in force is written back, so the screen never shows another."""

    def __init__(self, config: Config, settings: Settings, schedule: Schedule) -> None:
        self._settings, self._schedule = settings, schedule
        keys = [binding.key for binding in bindings(config).readings if binding.key not in config.variables]
        tags = [_tag(key) for key in keys if key not in config.flag and key not in config.signal]
        self._tags = [tag for tag in tags if tag.what in ("setpoint", "low", "high", "on")]
        self._next_grade = [tag for tag in tags if tag.what == "next"]
        self.memory = EntryMemory()
        self._acknowledge = False  # the next grade was committed, so that tag is to be cleared
        self._shown: dict[str, float] = {}  # the tags that could be read in this cycle

    def read(self, readings: Readings, before: float, now: float) -> list[Condition]:
        """`before` is the time of the last cycle."""
        for name, values in self._entered(readings).items():
            for changes in separately(values):
                try:
                    self._apply(name, changes, before, now)
                except InputError as error:
                    self.memory.refusals[name] = [str(error), SHOWN]
        if "dcs.next_commit" in readings:
            self._read_next_grade(readings, now)

        conditions = []
        for name, (why, cycles) in list(self.memory.refusals.items()):
            conditions.append(Condition("entry_refused", name, why))
            if cycles > 1:
                self.memory.refusals[name] = [why, cycles - 1]
            else:
                del self.memory.refusals[name]
        return conditions

    def _entered(self, readings: Readings) -> dict[str, dict[str, Any]]:
        """By variable, and then by what was entered for it."""
        entered: dict[str, dict[str, Any]] = {}
        self._shown = {}
        for key, name, what in self._tags:
            value = switch(readings.get(key)) if what == "on" else number(readings.get(key))
            if value is not None:
                if self._is_entry(key, value) and not self._in_force(name, what, value):
                    entered.setdefault(name, {})[what] = value
                self._shown[key] = self.memory.seen[key] = value
        return entered

    def _apply(self, name: str, changes: dict[str, Any], before: float, now: float) -> None:
        if "setpoint" in changes:
            self._schedule.add(now, {name: changes["setpoint"]}, {}, note="Entered in the DCS")
            return
        self._settings.change(name, **changes)
        if "low" in changes or "high" in changes:
            self._schedule.stop_limits(name, before)

    def reports(self) -> dict[str, float | bool]:
        reports: dict[str, float | bool] = {"dcs.next_commit": False} if self._acknowledge else {}
        self._acknowledge = False
        memory = self.memory
        for key, name, what in self._tags:
            value, shown = self._settings.values[name][what], self._shown.get(key)
            if shown is not None and math.isfinite(value) and not self._in_force(name, what, shown):
                reports[key] = value
                memory.echoes[key] = [*memory.echoes.get(key, []), value][-ECHOES:]
            elif shown is not None:
                memory.echoes.pop(key, None)
        return reports

    def restart(self, now: float) -> None:
        """The saved state may be older than our last writes, and nobody has watched the commit tag."""
        memory = self.memory
        memory.seen.pop("dcs.next_commit", None)
        for entry in self._schedule.entries:
            ramping = entry.ramp and entry.time <= now
            if not ramping:
                continue
            ends: list[tuple[str, str, float | None]] = []
            ends += [(name, "setpoint", setpoint) for name, setpoint in entry.setpoints.items()]
            for name, (low, high) in entry.limits.items():
                ends += [(name, "low", low), (name, "high", high)]
            for name, what, end in ends:
                start = self._settings.values[name][what]
                if end is not None and math.isfinite(start):
                    memory.ramps[f"{name}.{what}"] = sorted([start, end])

    def _is_entry(self, key: str, value: float) -> bool:
        """Whether someone else has changed the tag. Our own writes come back rounded, to a Float or an integer."""
        before, echoes = self.memory.seen.get(key), self.memory.echoes.get(key, [])
        low, high = self.memory.ramps.pop(key, (0, 0))
        if value == before or low < value < high:
            return False
        whole = before is not None and before % 1 == 0
        for i, echo in enumerate(echoes):
            if math.isclose(value, echo, rel_tol=2e-7) or (whole and value == round(echo)):
                del echoes[: i + 1]
                return False
        echoes.clear()
        return True

    def _in_force(self, name: str, what: str, value: float) -> bool:
        return math.isclose(value, self._settings.values[name][what], rel_tol=2e-7)  # a Float tag rounds

    def _read_next_grade(self, readings: Readings, now: float) -> None:
        commit, before = switch(readings["dcs.next_commit"]), self.memory.seen.get("dcs.next_commit")
        if commit is None:
            return
        self.memory.seen["dcs.next_commit"] = self._acknowledge = commit
        if not commit or before:
            return
        try:
            if before is None:
                raise InputError("the next grade was committed while nobody was reading; commit it again")
            minutes = number(readings.get("dcs.next_delay", 0.0))
            if minutes is None:
                raise InputError("the delay of the next grade cannot be read")
            setpoints: dict[str, Any] = {tag.name: readings.get(tag.key) for tag in self._next_grade}
            self._schedule.add(now, setpoints, {}, 60 * minutes, note="Next grade, entered in the DCS")
        except InputError as error:
            self.memory.refusals[""] = [str(error), SHOWN]
