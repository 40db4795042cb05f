"""One cycle: validate, estimate, linearise, target, plan, guard, record. No socket, clock or database."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.config import Config, load_config
from controller_service.config.bindings import reading_keys
from controller_service.config.files import blaming, suggest
from controller_service.config.values import parse_duration
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.estimation.estimator import MAX_GAP, Estimate
from controller_service.models.model import ModelError
from controller_service.mpc.planner import Outcome
from controller_service.mpc.qp import SolverError
from controller_service.supervision.conditions import Condition
from controller_service.supervision.explain import Explainer
from controller_service.supervision.readings import Readings, number, validity
from controller_service.supervision.record import Constraint, Cycle, Mode, Plan
from controller_service.supervision.recorder import record
from controller_service.supervision.schedule import Entry, seconds_until
from controller_service.supervision.supervisor import Supervisor

STATE_VERSION = 1


class Controller:
    """A model predictive controller. Every refusal is an InputError, and changes nothing."""

    def __init__(self, config: Config, *, time_limit: float = 0.0) -> None:
        self.config = config
        self._engine = Engine(config)
        self._engine.planner.solvers.time_limit = time_limit
        self.notices = tuple(self._engine.notices)  # about the file, for the engineer
        self._supervisor = Supervisor(config)
        self._explainer = Explainer(config)
        self._keys = reading_keys(config)
        self._number = 0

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
        supervisor, self._number = self._supervisor, self._number + 1

        new_input = supervisor.read_inputs(readings, elapsed, faults)  # validate
        with np.errstate(all="ignore"):  # every result is checked for being finite instead
            estimate = self._estimate(readings, elapsed, afresh=new_input or elapsed > MAX_GAP)
            outcome, plan, constraints = self._plan(estimate, elapsed)  # linearise, target, plan
        moves = self._moves(outcome)
        writes = supervisor.release(moves)  # settle the mode, and guard

        parameters = self._engine.estimator.parameters()
        return record(
            self._number, supervisor, estimate, outcome, moves, writes, parameters, constraints, plan
        )

    def _check(self, readings: Readings, elapsed: int) -> None:
        """A mistyped flag would otherwise be false for ever."""
        if not self._keys.issuperset(readings):
            unknown = str(min(set(readings) - self._keys, key=str))
            raise InputError(f"{unknown!r} is not a reading; {suggest(unknown, sorted(self._keys, key=len))}")
        if elapsed < 1:
            raise InputError(f"elapsed counts samples, so it is at least 1, not {elapsed}")

    def _estimate(self, readings: Readings, elapsed: int, afresh: bool) -> Estimate | None:
        supervisor, estimator = self._supervisor, self._engine.estimator
        u, d = [loop.u for loop in supervisor.loops.values()], [dv.used for dv in supervisor.dvs.values()]
        # A stand-in giving way to a first real value is no step in the plant, so the estimate starts again.
        estimator.started &= not afresh
        y = None
        try:
            expected = estimator.predict(u, d, elapsed).tolist() if estimator.started else None
            y = np.array(supervisor.read_cvs(readings, expected))
            if not estimator.started or supervisor.distrusts_estimate():
                if np.isnan(y).all():
                    supervisor.conditions.append(Condition("starting"))
                    return None
                estimator.start(u, d, y)
            return estimator.correct(y)
        except (ModelError, np.linalg.LinAlgError) as error:
            if y is None:
                supervisor.read_cvs(readings)
            supervisor.conditions.insert(0, Condition("model_failed", detail=str(error)))
            estimator.started = False
            return None

    def _plan(
        self, estimate: Estimate | None, elapsed: int
    ) -> tuple[Outcome | None, Plan | None, tuple[Constraint, ...]]:
        supervisor, planner = self._supervisor, self._engine.planner
        if estimate is None or not supervisor.modes.wants_plan or not supervisor.windows:
            planner.last = None  # by the next cycle that could use it, it may be hours old
            return None, None, ()
        planner.advance(elapsed)
        goal = supervisor.goal(planner.tuning)
        try:
            outcome = planner.plan(estimate, goal)
        except (SolverError, ModelError, ValueError, np.linalg.LinAlgError) as error:
            supervisor.conditions.append(Condition("solver_failed", detail=str(error)))
            return None, None, ()
        constraints = self._explainer.explain(outcome, goal.setpoints[-1].tolist(), supervisor)
        setpoints = goal.setpoints + 0 * outcome.y  # a row for every sample
        return outcome, Plan(outcome.y, outcome.u, setpoints), constraints

    def _moves(self, outcome: Outcome | None) -> dict[str, float]:
        """The next value of each usable MV: from this cycle's plan, or else from the last good one."""
        last, windows = self._engine.planner.last, self._supervisor.windows
        if last is None:
            return {}
        values = dict(zip(self.config.mv, last[0].tolist(), strict=True))
        if outcome:
            return {name: values[name] for name in windows}
        # An old plan knows nothing of this cycle's readbacks and limits.
        return {name: min(max(values[name], low), high) for name, (low, high) in windows.items()}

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
        grade: str | None = None,
        after: str | None = None,
        at: datetime | str | None = None,
        ramp: str = "0 s",
        note: str = "",
    ) -> Entry:
        """Change setpoints, or say that DVs will change, `after` a delay or `at` a time; by default at once."""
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
        values = config.grade[grade] if grade else {}
        setpoints = {name: values[name] for name in values if name in config.cv} | dict(setpoints or {})
        disturbances = {name: values[name] for name in values if name in config.dv} | dict(disturbances or {})
        now = self._supervisor.time + config.sample_time
        return self._supervisor.schedule.add(
            now, setpoints, disturbances, delay, seconds, note or grade or ""
        )

    def scheduled(self) -> list[Entry]:
        """The entries that are pending or ramping, by time."""
        return list(self._supervisor.schedule.entries)

    def cancel(self, entry_id: int) -> None:
        self._supervisor.schedule.cancel(entry_id)

    def switch(self, name: str, on: bool) -> None:
        """Take an MV or a CV into control, or out of it."""
        self._supervisor.settings.change(name, on=on)
        if name in self.config.mv:
            self._supervisor.loops[name].memory.mismatches = 0

    def mask(self, name: str, masked: bool = True) -> None:
        """Ignore a CV's sensor and control on the estimate, or use the sensor again."""
        self._supervisor.settings.change(name, masked=masked)

    def set_limits(self, name: str, low: float | None = None, high: float | None = None) -> None:
        """Change the operator's limits on an MV or a CV. A side that is left out stays."""
        limits = {what: value for what, value in (("low", low), ("high", high)) if value is not None}
        self._supervisor.settings.change(name, **limits)

    def set_weight(self, name: str, weight: float) -> None:
        """Change a CV's error weight or an MV's move weight."""
        self._supervisor.settings.change(name, weight=weight)

    def enter_sample(self, name: str, value: float) -> None:
        """Give a lab value for a CV. It is used once, as taken the CV's `delay` ago."""
        if name not in self.config.cv:
            raise InputError(f"{name!r} is not a CV; {suggest(str(name), self.config.cv)}")
        cv, found = self.config.cv[name], number(value)
        # A limit on control is no limit on what can be measured, but a slip of the finger must not get in.
        low, high = self.config.entry_limits(name)
        low, high = max(validity(cv)[0], low - 10 * cv.scale), min(validity(cv)[1], high + 10 * cv.scale)
        if found is None or not low <= found <= high:
            raise InputError(
                f"{name}: {value!r} is not a valid reading; enter a value from {low:g} to {high:g}"
            )
        self._supervisor.cvs[name].memory.entered = found

    # Its state, as plain data.

    def save(self) -> dict[str, Any]:
        """Everything that the next step depends on. It can be stored as JSON."""
        return {
            "version": STATE_VERSION,
            "fingerprint": self._engine.fingerprint,
            "number": self._number,
            "supervisor": self._supervisor.save(),
            "estimator": self._engine.estimator.save(),
            "planner": self._engine.planner.save(),
        }

    def restore(self, state: Mapping[str, Any], *, downtime: float | None = None) -> list[str]:
        """Carry on from a saved state. Returns a message for each thing that no longer fits the file.

        After a restart, give the `downtime` in plant seconds: the mode is then off, the schedule has moved on,
        and an estimate that is older than the horizon is made afresh.
        """
        if state.get("version") != STATE_VERSION:
            raise InputError("this state was saved by a newer plantmpc; upgrade to read it")
        engine, supervisor = self._engine, self._supervisor
        gap = 0 if downtime is None else max(0, round(self.config.samples(downtime)) - 1)
        fits = state["fingerprint"] == engine.fingerprint
        recent = gap <= min(engine.planner.tuning.horizon, MAX_GAP)
        notes = supervisor.restore(state["supervisor"], recent)
        engine.estimator.restore(state["estimator"] if fits and recent else None)
        engine.planner.restore(state["planner"] if fits and downtime is None else None)
        self._number = state["number"]
        if downtime is not None:
            supervisor.restart(gap)
            engine.estimator.coast(gap)
        return notes + ["The model or the estimator has changed, so the estimate starts afresh."] * (not fits)
