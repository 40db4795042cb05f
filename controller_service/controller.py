"""One cycle, stage by stage, and what people can ask of it. No socket, clock or database."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller_service import saved_state
from controller_service.config import Config, load_config
from controller_service.config.bindings import reading_keys
from controller_service.config.files import blaming, suggest
from controller_service.config.grades import limits_of, values_of
from controller_service.config.values import parse_duration
from controller_service.differences import reloadable_changes
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.estimation.estimator import MAX_GAP
from controller_service.estimation.handover import Handover
from controller_service.observer import Observer
from controller_service.optimiser import Optimiser
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle, Mode
from controller_service.supervision.recorder import record
from controller_service.supervision.schedule import Entry, Limits, seconds_until
from controller_service.supervision.signals import lab
from controller_service.supervision.signals.readings import Readings
from controller_service.supervision.stages import Problem
from controller_service.supervision.supervisor import Supervisor
from controller_service.supervision.symptoms import Symptoms


class Standing(NamedTuple):
    """All that people can change, as a copy."""

    time: float  # of the latest cycle
    requested: str
    settings: dict[str, dict[str, Any]]
    entries: dict[int, Entry]
    tracked: frozenset[str]  # the CVs whose setpoints followed their estimates in that cycle


class Legacy(NamedTuple):
    """What a controller leaves to that of a changed file. It shares nothing with either."""

    state: dict[str, Any]
    states: tuple[object, ...]  # what its filter's states mean
    estimate: Handover | None


class Controller:
    """A model predictive controller. Every refusal is an InputError, and changes nothing."""

    def __init__(self, config: Config, *, time_limit: float = 0.0, engine: Engine | None = None) -> None:
        self.config = config
        self.engine = engine or Engine(config)
        self.engine.planner.solvers.time_limit = time_limit
        self.notices = tuple(self.engine.notices)  # about the file, for the engineer
        dynamics, tuning = self.engine.dynamics, self.engine.planner.tuning
        self._supervisor = Supervisor(config, dynamics)
        self._symptoms = Symptoms(config, self._supervisor.settings, dynamics, tuning)
        self._observer = Observer(config, self.engine.estimator, dynamics)
        self._optimiser = Optimiser(config, self.engine.planner)
        self._keys = reading_keys(config)
        self._number = 0
        self.problem: Problem | None = None  # of the latest cycle, if it planned

    @classmethod
    def from_file(cls, path: str | Path, *, time_limit: float = 0.0) -> "Controller":
        """With a `time_limit` in seconds, a solver that takes longer has failed."""
        config = load_config(path)
        with blaming(path):
            return cls(config, time_limit=time_limit)

    def step(self, readings: Readings, *, elapsed: int = 1, faults: Sequence[Condition] = ()) -> Cycle:
        """Take the readings of one sample, by name, and decide the moves.

        `elapsed` counts the samples since the last step. `faults` are troubles that only the caller can
        see, such as a lost link.
        """
        self._check(readings, elapsed)
        self._number += 1
        engine, supervisor, observer, optimiser = (
            self.engine,
            self._supervisor,
            self._observer,
            self._optimiser,
        )

        inputs = supervisor.read_inputs(readings, elapsed, faults)
        with np.errstate(all="ignore"):  # every result is checked for being finite instead
            prior = observer.predict(inputs, supervisor.ages)
            evidence = supervisor.screen(readings, inputs, prior)
            posterior = observer.correct(inputs, prior, evidence)
            evidence = supervisor.learn_from(posterior, evidence)
            if posterior.estimate and inputs.windows and supervisor.modes.wants_plan:
                request = supervisor.demander.ask(
                    inputs, evidence, posterior.cvs, engine.dynamics, engine.planner.tuning
                )
                self.problem = Problem(posterior.estimate, request)
                proposal = optimiser.propose(posterior.estimate, request, inputs)
            else:
                self.problem = None
                proposal = optimiser.rest()
            symptoms = self._symptoms.watch(
                inputs, evidence, posterior, proposal, supervisor.modes.controlling
            )
        conditions = (
            inputs.conditions + evidence.conditions + posterior.conditions + proposal.conditions + symptoms
        )
        decision = supervisor.decide(conditions, proposal.moves, inputs)
        return record(self._number, supervisor, inputs, evidence, posterior, proposal, decision)

    def _check(self, readings: Readings, elapsed: int) -> None:
        """A mistyped flag would otherwise be false for ever."""
        if not self._keys.issuperset(readings):
            unknown = str(min(set(readings) - self._keys, key=str))
            raise InputError(f"{unknown!r} is not a reading; {suggest(unknown, sorted(self._keys, key=len))}")
        if elapsed < 1:
            raise InputError(f"elapsed counts samples, so it is at least 1, not {elapsed}")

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
            delay = seconds_until(at) if at is not None else parse_duration("0 s" if after is None else after)
            seconds = parse_duration(ramp)
        except ValueError as error:
            raise InputError(str(error)) from None
        table = config.grade[grade] if grade else {}
        values, limits = values_of(table), {**limits_of(table), **(limits or {})}
        setpoints = {name: values[name] for name in values if name in config.cv} | dict(setpoints or {})
        disturbances = {name: values[name] for name in values if name in config.dv} | dict(disturbances or {})
        now = self._supervisor.time + config.sample_time
        return self._supervisor.schedule.add(
            now, setpoints, disturbances, delay, seconds, note or grade or "", limits
        )

    def scheduled(self) -> list[Entry]:
        """The entries that are pending or ramping, by time."""
        return list(self._supervisor.schedule.entries)

    def cancel(self, entry_id: int) -> None:
        self._supervisor.schedule.cancel(entry_id)

    def switch(self, name: str, on: bool) -> None:
        """Take an MV or a CV into control, or out of it. Switching a signal in vouches for a doubted reading."""
        if not (name in self.config.dv and on is True):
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
            lab.check_plausible(self.config, name, found, *sensor.expectation)
        sensor.enter(found, confirm)

    # Going over to a changed file.

    def reload(self, path: str | Path) -> list[str]:
        """Carry on with this file's model, tuning and limits, in the same mode and from the same estimate.

        Returns a line for each change, and for each setting or entry that no longer fits.
        """
        config = load_config(path)
        with blaming(path):
            changes = reloadable_changes(self.config, config)
            successor = Controller(config, time_limit=self.engine.planner.solvers.time_limit)
            notes = successor.take_over(self.hand_over())
        vars(self).update(vars(successor))  # only now, when nothing can fail any more
        return changes + notes

    def hand_over(self) -> Legacy:
        with np.errstate(all="ignore"):
            return Legacy(self.save(), self.engine.states, self._observer.hand_over())

    def take_over(self, legacy: Legacy) -> list[str]:
        """From a controller whose file differs only by `reloadable_changes`. Returns what did not carry over."""
        state = legacy.state
        notes = self._supervisor.restore(state["supervisor"], recent=True)
        if legacy.states == self.engine.states:
            self._observer.restore(state)
            self._symptoms.restore(state["symptoms"])
        else:
            with np.errstate(all="ignore"):
                notes += self._observer.take_over(legacy.estimate, self._supervisor.modes.controlling)
            # These were judged by the old gains.
            self._symptoms.restore(state["symptoms"] | {"mvs": None, "gains": None})
        self.engine.planner.restore(state["planner"])
        self._number = state["number"]
        return notes

    # Its state, as plain data.

    def standing(self) -> Standing:
        supervisor = self._supervisor
        return Standing(
            supervisor.time,
            str(supervisor.modes.requested),
            {name: dict(values) for name, values in supervisor.settings.values.items()},
            {entry.id: entry for entry in supervisor.schedule.entries},
            supervisor.tracked,
        )

    def save(self) -> dict[str, Any]:
        """Everything that the next step depends on. It can be stored as JSON."""
        return {
            "version": saved_state.VERSION,
            "fingerprint": self.engine.fingerprint,
            "file_version": self.config.version,
            "number": self._number,
            "supervisor": self._supervisor.save(),
            **self._observer.save(),
            "symptoms": self._symptoms.save(),
            "planner": self.engine.planner.save(),
        }

    def restore(self, state: Mapping[str, Any], *, downtime: float | None = None) -> list[str]:
        """Carry on from a saved state. Returns a message for each thing that no longer fits the file.

        After a restart, give the `downtime` in plant seconds: the mode is then off, the schedule has moved on,
        and an estimate that is older than the horizon is made afresh.
        """
        state = saved_state.current(state)
        engine, supervisor = self.engine, self._supervisor
        gap = 0 if downtime is None else max(0, round(self.config.samples(downtime)) - 1)
        fits = state["fingerprint"] == engine.fingerprint
        recent = gap <= min(engine.planner.tuning.horizon, MAX_GAP)
        notes = supervisor.restore(state["supervisor"], recent)
        retuned = fits and state["file_version"] != self.config.version
        saver = engine.estimator_of(state["file_version"]) if retuned else None
        self._observer.restore(state if fits and recent else None, gap, saver)
        self._symptoms.restore(state["symptoms"] if fits and downtime is None else None)
        engine.planner.restore(state["planner"] if fits and downtime is None else None)
        self._number = state["number"]
        if downtime is not None:
            supervisor.restart(gap)
        if not fits:
            notes.append("The model or the estimator has changed, so the estimate starts afresh.")
        return notes
