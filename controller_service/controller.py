"""The controller, and what people can ask of it. pipeline.py has the stages of its cycle."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from controller_service.config import Config, load_config
from controller_service.config.files import blaming, suggest
from controller_service.config.grades import limits_of, values_of
from controller_service.config.values import parse_duration
from controller_service.differences import reloadable_changes
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.pipeline import Legacy, Pipeline
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle, Mode
from controller_service.supervision.schedule import Entry, Limits, seconds_until
from controller_service.supervision.signals import lab
from controller_service.supervision.signals.readings import Readings
from controller_service.supervision.stages import Problem
from controller_service.supervision.supervisor import Supervisor


class Standing(NamedTuple):
    """All that people can change, as a copy."""

    time: float  # of the latest cycle
    requested: str
    settings: dict[str, dict[str, Any]]
    entries: dict[int, Entry]
    tracked: frozenset[str]  # the CVs whose setpoints followed their estimates in that cycle


class Controller:
    """A model predictive controller. Every refusal is an InputError, and changes nothing."""

    def __init__(self, config: Config, *, time_limit: float = 0.0, engine: Engine | None = None) -> None:
        engine = engine or Engine(config)
        engine.planner.solvers.time_limit = time_limit
        self._pipeline = Pipeline(config, engine)

    @classmethod
    def from_file(cls, path: str | Path, *, time_limit: float = 0.0) -> "Controller":
        """With a `time_limit` in seconds, a solver that takes longer has failed."""
        config = load_config(path)
        with blaming(path):
            return cls(config, time_limit=time_limit)

    @property
    def config(self) -> Config:
        return self._pipeline.config

    @property
    def engine(self) -> Engine:
        return self._pipeline.engine

    @property
    def notices(self) -> tuple[str, ...]:
        """About the file, for the engineer."""
        return tuple(self.engine.notices)

    @property
    def problem(self) -> Problem | None:
        """Of the latest cycle, if it planned."""
        return self._pipeline.problem

    @property
    def _supervisor(self) -> Supervisor:
        return self._pipeline.supervisor

    def step(self, readings: Readings, *, elapsed: int = 1, faults: Sequence[Condition] = ()) -> Cycle:
        """Take the readings of one sample, by name, and decide the moves.

        `elapsed` counts the samples since the last step. `faults` are troubles that only the caller can
        see, such as a lost link.
        """
        keys = self._pipeline.reading_keys
        if not keys.issuperset(readings):  # a mistyped flag would otherwise be false for ever
            unknown = str(min(set(readings) - keys, key=str))
            raise InputError(f"{unknown!r} is not a reading; {suggest(unknown, sorted(keys, key=len))}")
        if elapsed < 1:
            raise InputError(f"elapsed counts samples, so it is at least 1, not {elapsed}")
        return self._pipeline.step(readings, elapsed, faults)

    # What people ask of it. Each holds from the next step.

    def request(self, mode: str) -> None:
        """Ask for "off", "advise" or "control"."""
        if mode not in tuple(Mode):
            raise InputError(f"{mode!r} is not a mode; {suggest(str(mode), map(str, Mode))}")
        self._supervisor.request(Mode(mode))

    def schedule(
        self,
        setpoints: Mapping[str, float] | None = None,
        *,
        disturbances: Mapping[str, float] | None = None,
        limits: Limits | None = None,
        grade: str | None = None,
        after: str | None = None,
        at: datetime | str | None = None,
        ramp: str = "0 s",
        note: str = "",
    ) -> Entry:
        """Change setpoints or limits, or say that DVs will change, `after` a delay or `at` a time, or at once."""
        config = self.config
        if grade is not None and grade not in config.grade:
            raise InputError(f"{grade!r} is not a grade; {suggest(grade, config.grade)}")
        if at is not None and after is not None:
            raise InputError("give either after or at, not both")
        try:
            delay = 0.0 if after is None else parse_duration(after)
            if at is not None:
                delay = seconds_until(at)
            ramp_seconds = parse_duration(ramp)
        except ValueError as error:
            raise InputError(str(error)) from None

        # What is given here goes before what the grade says.
        table = config.grade[grade] if grade else {}
        of_grade = values_of(table)
        grade_setpoints = {name: value for name, value in of_grade.items() if name in config.cv}
        grade_dvs = {name: value for name, value in of_grade.items() if name in config.dv}
        return self._supervisor.schedule.add(
            now=self._supervisor.time + config.sample_time,
            setpoints={**grade_setpoints, **(setpoints or {})},
            disturbances={**grade_dvs, **(disturbances or {})},
            limits={**limits_of(table), **(limits or {})},
            after=delay,
            ramp=ramp_seconds,
            note=note or grade or "",
        )

    def scheduled(self) -> list[Entry]:
        """The entries that are pending or ramping, by time."""
        return list(self._supervisor.schedule.entries)

    def cancel(self, entry_id: int) -> None:
        self._supervisor.schedule.cancel(entry_id)

    def switch(self, name: str, on: bool) -> None:
        """Take an MV or a CV into control, or out of it. Switching a signal in vouches for a doubted reading."""
        only_vouches = name in self.config.dv and on is True  # a DV has no switch
        if not only_vouches:
            self._supervisor.settings.change(name, on=on)
        if on:
            self._supervisor.vouch(name)

    def mask(self, name: str, masked: bool = True) -> None:
        """Ignore a CV's sensor and control on the estimate, or use the sensor again."""
        self._supervisor.settings.change(name, masked=masked)

    def set_limits(self, name: str, low: float | None = None, high: float | None = None) -> None:
        """Change the operator's limits on an MV or a CV. A side that is left out stays."""
        limits = {what: value for what, value in (("low", low), ("high", high)) if value is not None}
        self._supervisor.settings.change(name, **limits)
        self._supervisor.schedule.stop_limits(name, self._supervisor.time)

    def set_weight(self, name: str, weight: float) -> None:
        """Change a CV's error weight or an MV's move weight."""
        self._supervisor.settings.change(name, weight=weight)

    def enter_sample(self, name: str, value: float, confirm: bool = False) -> None:
        """Give a lab value for a CV. It is used once, as taken the CV's `delay` ago.

        One that is far from the estimate needs `confirm`, and the estimate then goes straight to it.
        """
        if name not in self.config.cv:
            raise InputError(f"{name!r} is not a CV; {suggest(str(name), self.config.cv)}")
        if not isinstance(confirm, bool):
            raise InputError(f"confirm: {confirm!r} is neither true nor false")
        found, sensor = lab.valid_sample(self.config, name, value), self._supervisor.cvs[name]
        if not confirm:
            expected, spread = sensor.last_expectation
            lab.check_plausible(self.config, name, found, expected, spread)
        sensor.enter(found, confirm)

    # Going over to a changed file.

    def reload(self, path: str | Path) -> list[str]:
        """Carry on with this file's model, tuning and limits, in the same mode and from the same estimate.

        Returns a line for each change, and for each setting or entry that no longer fits.
        """
        config = load_config(path)
        with blaming(path):
            changes = reloadable_changes(self.config, config)
            engine = Engine(config)
            engine.planner.solvers.time_limit = self.engine.planner.solvers.time_limit
            successor = Pipeline(config, engine)
            notes = successor.take_over(self.hand_over())
        self._pipeline = successor  # only now, when nothing can fail any more
        return changes + notes

    def hand_over(self) -> Legacy:
        return self._pipeline.hand_over()

    def take_over(self, legacy: Legacy) -> list[str]:
        """From a controller whose file differs only by `reloadable_changes`. Returns what did not carry over."""
        return self._pipeline.take_over(legacy)

    # Its state, as plain data.

    def standing(self) -> Standing:
        supervisor = self._supervisor
        return Standing(
            time=supervisor.time,
            requested=str(supervisor.modes.requested),
            settings={name: dict(values) for name, values in supervisor.settings.values.items()},
            entries={entry.id: entry for entry in supervisor.schedule.entries},
            tracked=supervisor.tracked,
        )

    def save(self) -> dict[str, Any]:
        """Everything that the next step depends on. It can be stored as JSON."""
        return self._pipeline.save()

    def restore(self, state: Mapping[str, Any], *, downtime: float | None = None) -> list[str]:
        """Carry on from a saved state. Returns a message for each thing that no longer fits the file.

        After a restart, give the `downtime` in plant seconds: the mode is then off, the schedule has moved on,
        and an estimate that is older than the horizon is made afresh.
        """
        return self._pipeline.restore(state, downtime)
