"""Changes of setpoints and limits, and expected DV changes, from when they are entered until they are done."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any, TypeVar

import numpy as np

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.times import instant
from controller_service.errors import InputError
from controller_service.models.model import Array
from controller_service.supervision.record import jsonable
from controller_service.supervision.settings import SIDES, Settings

MAX_ENTRIES = 200
MAX_SECONDS = 366 * 86400
Limits = Mapping[str, Sequence[float | None]]  # [low, high] by MV or CV
Value = TypeVar("Value")


@dataclass(frozen=True)
class Entry:
    id: int
    time: float  # when it starts, in plant seconds like `Cycle.time`
    ramp: float  # seconds; 0 is a step
    setpoints: dict[str, float]
    disturbances: dict[str, float]
    note: str
    limits: dict[str, list[float | None]] = field(default_factory=dict)  # [low, high]; None is an open side


def seconds_until(at: datetime | str) -> float:
    """From now, by the wall clock."""
    when = instant(at)
    seconds = when.timestamp() - datetime.now().timestamp()
    if seconds < -60:
        raise InputError(f"{when:%Y-%m-%d %H:%M} has passed; give a later time, or none to start at once")
    return max(seconds, 0.0)


class Schedule:
    def __init__(self, config: Config, settings: Settings) -> None:
        self._config, self._settings = config, settings
        self._early = 1e-6 * config.sample_time  # times are sums of floats
        self.entries: list[Entry] = []  # by time
        self._next_id = 1
        self.arrived: set[str] = set()  # the CVs whose setpoints the last advance brought to an entry's value

    def add(
        self,
        now: float,
        setpoints: Mapping[str, float],
        disturbances: Mapping[str, float],
        after: float = 0.0,
        ramp: float = 0.0,
        note: str = "",
        limits: Limits | None = None,
    ) -> Entry:
        config = self._config
        if not setpoints and not disturbances and not limits:
            raise InputError(
                "there is nothing to schedule; give a setpoint, limits, an expected DV or a grade"
            )
        if not (0 <= after <= MAX_SECONDS and ramp <= MAX_SECONDS):
            raise InputError(
                "an entry must start and end within a year from now; check the time and the ramp"
            )
        if len(self.entries) >= MAX_ENTRIES:
            raise InputError(f"the schedule is full, at {MAX_ENTRIES} entries; cancel some")
        if not isinstance(note, str) or len(note) > 500:
            raise InputError("a note is text of at most 500 characters; shorten it")
        entry = Entry(
            id=self._next_id,
            time=now + math.ceil(config.samples(after)) * config.sample_time,
            ramp=ramp,
            setpoints=self._checked_setpoints(setpoints),
            disturbances=self._checked_dvs(disturbances),
            note=note,
            limits=self._checked_limits(limits or {}),
        )
        self._next_id += 1
        self.entries = sorted([*self.entries, entry], key=lambda entry: entry.time)
        return entry

    def cancel(self, entry_id: int) -> None:
        """A ramp that has begun stops where it is."""
        if all(entry.id != entry_id for entry in self.entries):
            raise InputError(f"there is no entry {entry_id}; it may be done or cancelled already")
        self.entries = [entry for entry in self.entries if entry.id != entry_id]

    def stop_limits(self, name: str, now: float) -> None:
        """A person who enters a limit takes over from a ramp of that variable's limits."""
        entries = []
        for entry in self.entries:
            if self._has_begun(entry, now):
                entry = replace(entry, limits=_without(entry.limits, {name}))
            if not _is_empty(entry):
                entries.append(entry)
        self.entries = entries

    def advance(self, before: float, now: float) -> None:
        """Bring the setpoints and the limits from one time to the next.

        A later entry for the same variable takes over from wherever an earlier one has got to.
        """
        self.arrived.clear()
        if not self.entries:
            return
        begun = [entry for entry in self.entries if self._has_begun(entry, now)]
        running = []
        for i, entry in enumerate(begun):
            later = begun[i + 1 :]
            for name in entry.setpoints:
                until = next((each.time for each in later if name in each.setpoints), now)
                self._move_setpoint(name, entry.setpoints[name], float(self._share(entry, before, until)))
            for name in entry.limits:
                until = next((each.time for each in later if name in each.limits), now)
                self._move_limits(name, entry.limits[name], self._share(entry, before, until))
            left = _not_taken_over(entry, later)
            if not _is_empty(left) and entry.time + entry.ramp > now + self._early:
                running.append(left)
        self.entries = running + self.entries[len(begun) :]

    def _move_setpoint(self, name: str, end: float, share: float) -> None:
        settings = self._settings.values[name]
        if share == 1:
            settings["setpoint"] = end
            self.arrived.add(name)
        else:
            settings["setpoint"] += share * (end - settings["setpoint"])

    def _move_limits(self, name: str, ends: Sequence[float | None], share: Array) -> None:
        settings = self._settings.values[name]
        sides = limits_between((settings["low"], settings["high"]), ends, share)
        settings["low"], settings["high"] = sides.tolist()

    # What lies ahead, at each of so many samples. Each is None if nothing changes within the horizon.

    def setpoints_ahead(self, now: float, present: list[float], horizon: int, samples: int) -> Array | None:
        changes = [(entry, entry.setpoints) for entry in self._visible(now, horizon) if entry.setpoints]
        return self._ahead(changes, list(self._config.cv), present, self._times(now, horizon, samples))

    def dvs_ahead(self, now: float, present: list[float], horizon: int, samples: int) -> Array | None:
        changes = [(entry, entry.disturbances) for entry in self._visible(now, horizon) if entry.disturbances]
        return self._ahead(changes, list(self._config.dv), present, self._times(now, horizon, samples))

    def limits_ahead(self, now: float, horizon: int, samples: int) -> Array | None:
        """[side, sample from now on, MV and then CV]."""
        visible = [entry for entry in self._visible(now, horizon) if entry.limits]
        if not visible:
            return None
        names, settings = [*self._config.mv, *self._config.cv], self._settings.values
        times = self._times(now, horizon, samples)
        present = np.array([[settings[name][side] for name in names] for side in SIDES], dtype=float)
        future = np.repeat(present[:, None], len(times), axis=1)
        for entry in visible:
            start = int(np.searchsorted(times, entry.time - self._early))
            for name, pair in entry.limits.items():
                sides = future[:, start:, names.index(name)]
                sides[:] = limits_between(sides[:, 0].tolist(), pair, self._share(entry, now, times[start:]))
        return future

    def _ahead(
        self,
        changes: list[tuple[Entry, dict[str, float]]],
        names: list[str],
        present: list[float],
        times: Array,
    ) -> Array | None:
        if not changes:
            return None
        future = np.tile(present, (len(times), 1))
        for entry, values in changes:
            start = int(np.searchsorted(times, entry.time - self._early))
            shares = self._share(entry, times[0], times[start:])
            for name, value in values.items():
                column = future[:, names.index(name)]
                column[start:] = column[start] + shares * (value - column[start])
        return future[1:]

    def _times(self, now: float, horizon: int, samples: int) -> Array:
        """From now on. Time stands still at the horizon."""
        return np.asarray(now + self._config.sample_time * np.minimum(np.arange(samples + 1), horizon))

    def _visible(self, now: float, horizon: int) -> list[Entry]:
        end = now + horizon * self._config.sample_time
        return [entry for entry in self.entries if self._has_begun(entry, end)]

    def _has_begun(self, entry: Entry, time: float) -> bool:
        return entry.time <= time + self._early

    # Its state, as plain data.

    def save(self) -> dict[str, Any]:
        return {"next_id": self._next_id, "entries": [asdict(entry) for entry in self.entries]}

    def restore(self, saved: dict[str, Any], changed: set[str]) -> list[str]:
        """Returns what was set aside. `changed` names the variables that are not what they were."""
        self._next_id, self.entries, notes = saved["next_id"], [], []
        for entry in (Entry(**fields) for fields in saved["entries"]):
            try:
                if stale := changed & {*entry.setpoints, *entry.disturbances, *entry.limits}:
                    raise InputError(f"{min(stale)} is gone, or has a new unit")
                self._checked_setpoints(entry.setpoints)
                self._checked_dvs(entry.disturbances)
                self._checked_limits(entry.limits)
                self.entries.append(entry)
            except InputError as error:
                values = [entry.setpoints | entry.disturbances, entry.limits]
                listed = " and ".join(str(each) for each in values if each)
                notes.append(f"Schedule entry {entry.id}, {listed}, was set aside: {error}.")
        return notes

    def _share(self, entry: Entry, since: float, times: Array | float) -> Array:
        """How much of what was left of a change at `since` is done at each of the times."""
        start, end = max(entry.time, since), entry.time + entry.ramp
        done = times >= end - self._early
        return np.where(done, 1.0, np.maximum(times - start, 0) / max(end - start, self._early))

    def _checked_setpoints(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        return self._checked(setpoints, self._config.setpoint_cvs, "a CV with a setpoint")

    def _checked_dvs(self, disturbances: Mapping[str, float]) -> dict[str, float]:
        return self._checked(disturbances, list(self._config.dv), "a DV")

    def _checked(self, values: Mapping[str, float], known: list[str], kind: str) -> dict[str, float]:
        for name in values:
            if name not in known:
                raise InputError(f"{name!r} is not {kind}; {suggest(str(name), known)}")
        return {name: self._settings.checked(name, "value", value) for name, value in values.items()}

    def _checked_limits(self, limits: Limits) -> dict[str, list[float | None]]:
        checked = {}
        for name, pair in limits.items():
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise InputError(f"{name}: {pair!r:.60} are no limits; give two numbers, [low, high]")
            low, high = _sides(pair)
            found = self._settings.proposed(name, low=low, high=high)
            checked[name] = jsonable([found["low"], found["high"]])
        return checked


def _is_empty(entry: Entry) -> bool:
    return not (entry.setpoints or entry.disturbances or entry.limits)


def _not_taken_over(entry: Entry, later: list[Entry]) -> Entry:
    return replace(
        entry,
        setpoints=_without(entry.setpoints, {name for each in later for name in each.setpoints}),
        disturbances=_without(entry.disturbances, {name for each in later for name in each.disturbances}),
        limits=_without(entry.limits, {name for each in later for name in each.limits}),
    )


def _without(values: Mapping[str, Value], names: set[str]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if name not in names}


def _sides(pair: Sequence[float | None]) -> tuple[float, float]:
    low, high = pair
    return -math.inf if low is None else low, math.inf if high is None else high


def limits_between(present: Sequence[float], pair: Sequence[float | None], shares: Array) -> Array:
    """Two limits on their way. A side opens at the start and closes at the end, so that they never cross."""
    sides = []
    for old, new in zip(present, _sides(pair), strict=True):
        ramping = old + shares * (new - old) if math.isfinite(new - old) else old
        sides.append(np.where((shares == 1) | math.isinf(new), new, ramping))
    return np.array(sides)
