"""A scenario's events, checked against a controller file and a plant, and laid out sample by sample."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.grades import limits_of
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.models.model import Array
from controller_service.simulation.scenario import Event, Scenario
from controller_service.supervision.schedule import Schedule, limits_between
from controller_service.supervision.settings import Settings
from plant_simulators.dcs import Dcs

MAX_VALUES = 5_000_000  # samples times variables; a run keeps some six numbers for each


class Script:
    """Before the readings of sample k: `dcs.set` each of `changes(k)`, and `tell` each of `events(k)`.

    `setpoints`, `low` and `high` hold what is asked of each variable in every sample. The DCS is only looked at.
    """

    def __init__(self, scenario: Scenario, config: Config, dcs: Dcs) -> None:
        self._config, self._dcs, self._period = config, dcs, dcs.description.sample_time
        self.samples = max(1, self.sample(scenario.duration))
        most = MAX_VALUES // len(config.variables)
        if self.samples > most:
            raise InputError(
                f"duration: is more than the limit of {most} samples; check its unit, or shorten it"
            )
        limited = {**config.mv, **config.cv}
        self.setpoints = {name: self._level(config.cv[name].setpoint) for name in config.setpoint_cvs}
        self.low = {name: self._level(variable.limits[0]) for name, variable in limited.items()}
        self.high = {name: self._level(variable.limits[1]) for name, variable in limited.items()}
        self._events: dict[int, list[Event]] = defaultdict(list)
        self._changes: dict[int, dict[str, float]] = defaultdict(dict)
        self._tracks: dict[str, Array] = {}

        for number, event in sorted(enumerate(scenario.event, 1), key=lambda pair: pair[1].at):
            self._check(f"event[{number}]", event)
            self._events[self.sample(event.at)].append(event)
        for event in sorted(scenario.event, key=lambda event: (self._start(event), event.at)):
            self._lay_out(event)
        for name, track in self._tracks.items():
            for sample in np.flatnonzero(np.diff(track, prepend=dcs.get(name))).tolist():
                self._changes[sample][name] = dcs.check(name, track[sample].item())

    def sample(self, seconds: float) -> int:
        """The first sample at or after a time."""
        return math.ceil(round(seconds / self._period, 9))

    def events(self, sample: int) -> list[Event]:
        return self._events.get(sample, [])

    def changes(self, sample: int) -> dict[str, float]:
        return self._changes.get(sample, {})

    def _start(self, event: Event) -> int:
        return self.sample(event.at) + self.sample(event.after)

    def _level(self, value: float | None) -> Array:
        return np.full(self.samples, value, dtype=float)

    def _announced(self, event: Event) -> tuple[dict[str, float], dict[str, float]]:
        config = self._config
        grade = config.grade.get(event.grade or "", {})
        return (
            {name: grade[name] for name in grade if name in config.cv} | event.setpoints,
            {name: grade[name] for name in grade if name in config.dv} | event.disturbances,
        )

    def _limits(self, event: Event) -> dict[str, tuple[float, float]]:
        """Those that go through the schedule."""
        return limits_of(self._config.grade.get(event.grade or "", {})) | event.scheduled_limits

    def _check(self, place: str, event: Event) -> None:
        """Whatever would be refused half-way through a run is refused now."""
        config, settings = self._config, Settings(self._config)
        if event.grade is not None and event.grade not in config.grade:
            raise InputError(
                f"{place}.grade: {event.grade!r} is not a grade; {suggest(event.grade, config.grade)}"
            )
        setpoints, disturbances = self._announced(event)
        with blaming(place):
            if event.schedules:
                Schedule(config, settings).add(
                    0, setpoints, disturbances, event.after, event.ramp, limits=self._limits(event)
                )
            for name, value in disturbances.items():
                self._dcs.check(name, value)
        with blaming(f"{place}.set"):
            for name, value in event.set.items():
                self._dcs.check(name, value)
                if name.removesuffix(".setpoint") in config.cv:
                    raise InputError(
                        f"write setpoints = {{ {name.removesuffix('.setpoint')} = ... }} instead"
                    )
                if event.ramp and name in self._dcs.loops:
                    raise InputError(f"{name} is an MV, which a hand moves in steps; remove ramp")
        with blaming(f"{place}.limits"):
            for name, (low, high) in event.limits.items():
                settings.change(name, low=low, high=high)
        for key, what, table in (("switch", "on", event.switch), ("mask", "masked", event.mask)):
            with blaming(f"{place}.{key}"):
                for name, value in table.items():
                    settings.change(name, **{what: value})

    def _lay_out(self, event: Event) -> None:
        start, dcs = self._start(event), self._dcs
        if start >= self.samples:
            return
        setpoints, disturbances = self._announced(event)
        for name, value in setpoints.items():
            self._move(self.setpoints[name][start:], value, event.ramp)
        for name, value in (disturbances | event.set).items():
            if name in dcs.loops or dcs.settings[name].is_switch:
                self._changes[start][name] = value
            else:
                track = self._tracks.setdefault(name, self._level(dcs.get(name)))
                self._move(track[start:], value, event.ramp)
        for name, (low, high) in event.limits.items() if not event.scheduled_limits else ():
            self.low[name][start:], self.high[name][start:] = low, high
        for name, pair in self._limits(event).items():
            lows, highs = self.low[name][start:], self.high[name][start:]
            times = np.arange(len(lows)) * self._period
            shares = np.minimum(times / event.ramp, 1) if event.ramp else np.ones(len(lows))
            lows[:], highs[:] = limits_between((float(lows[0]), float(highs[0])), pair, shares)

    def _move(self, track: Array, value: float, ramp: float) -> None:
        """From wherever it has got to, as the controller's schedule does."""
        track[:] = (
            np.interp(np.arange(len(track)) * self._period, (0, ramp), (track[0], value)) if ramp else value
        )


def tell(controller: Controller, event: Event) -> None:
    """Do what the operator does in an event."""
    if event.schedules:
        controller.schedule(
            event.setpoints,
            disturbances=event.disturbances,
            limits=event.scheduled_limits,
            grade=event.grade,
            after=f"{event.after} s",
            ramp=f"{event.ramp} s",
        )
    for name, (low, high) in event.limits.items() if not event.scheduled_limits else ():
        controller.set_limits(name, low, high)
    for name, on in event.switch.items():
        controller.switch(name, on)
    for name, masked in event.mask.items():
        controller.mask(name, masked)
    if event.mode:
        controller.request(event.mode)


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the place before the message of a refusal."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
