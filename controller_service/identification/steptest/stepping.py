"""A step test, one sample at a time. Like the controller it has no I/O, and it writes through the Supervisor."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from controller_service.config import Config
from controller_service.identification.steptest.backoff import BackOff
from controller_service.identification.steptest.bookmark import Bookmark, MvMark
from controller_service.identification.steptest.plan import StepPlan
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle, Mode
from controller_service.supervision.recorder import record
from controller_service.supervision.signals.formulas import Formulas
from controller_service.supervision.signals.mvs import Window
from controller_service.supervision.signals.readings import Readings, number
from controller_service.supervision.signals.states import State
from controller_service.supervision.stages import Decision, Evidence, Inputs, Posterior, Prior, Proposal
from controller_service.supervision.supervisor import Supervisor


class Sample(NamedTuple):
    cycle: Cycle
    values: dict[str, float | None]  # the trusted readings
    news: list[str]  # for the person who runs the test


class StepTest:
    """Waits for control, steps, puts the MVs back, and is then `over`. A `failure` says why it ended early."""

    def __init__(self, plan: StepPlan) -> None:
        self.plan, self._config = plan, plan.config
        self._supervisor = Supervisor(plan.config)
        self.backoff = BackOff(plan)
        self.started = self.over = False
        self.failure = ""
        self.position = 0  # in the plan; it stands still during a pause
        self._home: dict[str, float] = {}
        self._now: dict[str, float] = {}  # where each MV is
        self._movable: set[str] = set()  # in the last cycle
        self._last: dict[str, Window] = {}  # each MV's last move of ours, from and to
        self._marks: dict[str, MvMark] = {}  # from before it was resumed
        self._written: dict[str, float] = {}  # in the last cycle
        self._offsets = dict.fromkeys(plan.sizes, 0.0)  # where each MV is to be, from its home
        self._queue: list[str] = []  # the MVs whose step is due
        self._since_step = plan.gap  # samples, like the next
        self._quiet = 0  # before a resumed test goes on
        self._number = 0
        self._asked = False
        self._returning: int | None = None  # samples left in which to put the MVs back
        self._news: list[str] = []
        self._told: set[tuple[str, str]] = set()

    @classmethod
    def resume(cls, config: Config, bookmark: Bookmark) -> Self:
        sizes = {name: mark.size for name, mark in bookmark.mv.items()}
        settling_time, duration = (n * config.sample_time for n in (bookmark.settling, bookmark.samples))
        test = cls(StepPlan(config, sizes, settling_time, duration, bookmark.seed))
        test.position, test._marks, test._quiet = bookmark.position, bookmark.mv, test.plan.lead
        for name, mark in bookmark.mv.items():
            if mark.scale < 1:
                test.backoff.scales[name], test.backoff.threatened[name] = mark.scale, mark.threatened
        return test

    def bookmark(self, files: dict[str, int]) -> Bookmark:
        plan, backoff = self.plan, self.backoff
        marks = {
            name: MvMark(
                unit=self._config.mv[name].unit,
                size=size,
                scale=backoff.scales[name],
                threatened=backoff.threatened.get(name, []),
                home=None if self._was_moved(name) else self._home.get(name),
                left_at=self._written.get(name, self._now.get(name)),
            )
            for name, size in plan.sizes.items()
        }
        return Bookmark(
            name=self._config.name,
            sample_time=self._config.sample_time,
            settling=plan.settling,
            samples=plan.samples,
            position=self.position,
            seed=plan.seed,
            mv=marks,
            files=files,
        )

    def describe(self, now: Readings) -> str:
        values = {name: number(now.get(name)) for name in self._marks}
        homes = {name: self._first_home(name, value) for name, value in values.items() if value is not None}
        return self.plan.describe(Formulas(self._config).compute(now).over(now), homes, self.position)

    @property
    def finished(self) -> bool:
        return self.position >= self.plan.samples

    def stop(self, why: str) -> None:
        """Put the MVs back, then end."""
        if self._returning is None:
            self.failure = why
            mvs = self._config.mv
            moves = [
                abs(self._now[name] - home) / min(mvs[name].move_limits) for name, home in self._home.items()
            ]
            self._returning = math.ceil(max(moves, default=0)) + 2 * self._config.safety.mismatch_cycles

    @property
    def left_over(self) -> dict[str, tuple[float, float]]:
        """The MVs that are not back: where each was last seen, and where it started."""
        return {
            name: (self._now[name], home)
            for name, home in self._home.items()
            if abs(self._now[name] - home)
            > min(1e-3 * self._config.mv[name].scale, self.plan.sizes.get(name, math.inf) / 10)
        }

    def step(self, readings: Readings, elapsed: int = 1, faults: Sequence[Condition] = ()) -> Sample:
        supervisor = self._supervisor
        if not self._asked and readings.get("dcs.enable", bool(readings)):
            supervisor.request(Mode.CONTROL)  # a person has said yes; later, turning enable on is the request
        self._asked = self._asked or bool(readings)
        inputs = supervisor.read_inputs(readings, elapsed, faults)
        self._now = {name: mv.commanded for name, mv in inputs.mvs.items()}
        cvs, readings = self._config.cv, inputs.computed.over(readings)
        # With no model to disagree with, a sensor is trusted again once its flag's settle time is over.
        prior = Prior(
            [number(readings.get(name)) or 0.0 for name in cvs], [cv.noise_level for cv in cvs.values()]
        )
        evidence = supervisor.screen(readings, inputs, prior)

        if not self.started and not self.failure and supervisor.modes.wants_plan:
            self._check_start(inputs, evidence)
        if not self.started and not readings:
            self.stop(faults[0].message)
        if self.failure and not self.started:
            supervisor.request(Mode.OFF)
            self.over = True
        moves = self._moves(inputs, evidence)
        decision = supervisor.decide(inputs.conditions + evidence.conditions, moves, inputs)
        self._written = decision.writes
        self._follow_mode(decision)

        for condition in decision.conditions:
            if condition[:2] not in self._told:
                self._news.append(condition.message)
        self._told = {condition[:2] for condition in decision.conditions}
        values = {name: mv.measured for name, mv in inputs.mvs.items()}
        values |= {name: cv.value for name, cv in evidence.cvs.items()}
        values |= {name: dv.value if dv.state is State.GOOD else None for name, dv in inputs.dvs.items()}
        news, self._news = self._news, []
        self._number += 1
        posterior, proposal = Posterior(None, {}, {}), Proposal(moves, {})
        cycle = record(self._number, supervisor, inputs, evidence, posterior, proposal, decision)
        return Sample(cycle, values, news)

    def _check_start(self, inputs: Inputs, evidence: Evidence) -> None:
        outside = [each.variable for each in inputs.conditions if each.code == "outside_limits"]
        for name, cv in evidence.cvs.items():
            limits = self._supervisor.settings.values[name]
            if cv.value is not None and limits["on"] and not limits["low"] < cv.value < limits["high"]:
                outside.append(name)
        if outside:
            self.stop(f"{outside[0]} is not inside its limits, so the test did not start.")

    def _moves(self, inputs: Inputs, evidence: Evidence) -> dict[str, float]:
        for name in inputs.windows:
            if not self.started or name not in self._home:
                self._home[name] = self._first_home(name, self._now[name])
            elif self._was_moved(name):
                self._home[name] = self._now[name]
        self._movable = set(inputs.windows)
        offsets = self._advance(inputs, evidence) if self.started and self._returning is None else {}
        moves = {
            name: min(max(self._home[name] + offsets.get(name, 0.0), low), high)
            for name, (low, high) in inputs.windows.items()
        }
        self._last |= {name: (self._now[name], move) for name, move in moves.items()}
        return moves

    def _was_moved(self, name: str) -> bool:
        """By the DCS or an operator, while the loop was not ours. Where it is now is then its home."""
        ends, slack = self._last.get(name, (math.inf,)), 1e-3 * self._config.mv[name].scale
        return name not in self._movable and not min(ends) - slack <= self._now[name] <= max(ends) + slack

    def _first_home(self, name: str, value: float) -> float:
        """An MV that is still where an interrupted test left it goes back to that test's start."""
        mark, mv = self._marks.get(name), self._config.mv[name]
        if mark is None or mark.home is None or mark.left_at is None:
            return value
        untouched = abs(value - mark.left_at) <= min(mv.tolerance, mark.size / 10)
        in_reach = abs(mark.home - value) <= 1.1 * mark.size and mv.limits[0] <= mark.home <= mv.limits[1]
        return mark.home if untouched and in_reach else value

    def _advance(self, inputs: Inputs, evidence: Evidence) -> dict[str, float]:
        """Move on in the plan, unless a CV asks for a pause. Returns where each MV is to go, from its home."""
        settings, elapsed = self._supervisor.settings.values, inputs.samples
        verdict = self.backoff.judge(evidence, settings, self._now, self._home, elapsed)
        self._news += verdict.news
        self._since_step += elapsed
        for name in verdict.back:
            self._offsets[name] = 0.0
        if verdict.failure:
            self.stop(verdict.failure)
        elif self._quiet > 0:
            self._quiet -= elapsed
        elif not verdict.paused:
            self.position += elapsed
            self._take_turns(self.plan.signs(self.position))
            if self.finished:
                self.stop("")
        if self._returning is not None:
            return {}
        if verdict.paused:  # one that waits must not finish a step which its move limit has held up
            return {
                name: self._now[name] - home for name, home in self._home.items() if self._offsets.get(name)
            }
        return self._offsets

    def _take_turns(self, signs: dict[str, int]) -> None:
        """Steps that fall together are made one after another, so that each can be seen in the CVs."""
        due = [name for name, sign in signs.items() if sign != np.sign(self._offsets[name])]
        self._queue = [name for name in dict.fromkeys(self._queue + due) if name in due]
        while self._queue and self._since_step >= self.plan.gap:
            name = self._queue.pop(0)
            self._offsets[name] = signs[name] * self.backoff.scales[name] * self.plan.sizes[name]
            self._since_step = 0

    def _follow_mode(self, decision: Decision) -> None:
        if decision.mode is Mode.CONTROL:
            if not self.started:
                self._news.append("The test has started. Ctrl-C puts the MVs back and ends it.")
            self.started = True
            if self._returning is not None:
                self._returning -= 1
                self.over = self._returning <= 0 or not self.left_over
        elif self.started or self._supervisor.modes.refused:
            self.over = True
            # The advice to request control again is for a controller, which would still be running.
            self.failure = (
                decision.reason.partition(" Request control")[0] or "The enable switch was turned off."
            )
