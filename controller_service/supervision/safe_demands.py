"""The one place that decides what is safe to ask of the optimiser. Knowing less never makes it bolder."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.mpc.demands import Demands, ScheduledLimits
from controller_service.mpc.tuning import Tuning
from controller_service.supervision.conditions import Condition
from controller_service.supervision.schedule import Schedule
from controller_service.supervision.settings import Settings
from controller_service.supervision.signals.states import UNKNOWN, State
from controller_service.supervision.stages import Evidence, Inputs, SafeDemands

SHARE = 0.5  # of the room to its limit that an unseen CV may use; safe up to about twice the model's gain


@dataclass
class Anchors:
    """For each CV that cannot be seen: its estimate and its setpoint when that began."""

    cvs: dict[str, list[float | None]] = field(default_factory=dict)


class _Aim(NamedTuple):
    """What is asked of one CV."""

    low: float
    high: float
    setpoint: float | None


class Demander:
    def __init__(self, config: Config, settings: Settings, schedule: Schedule) -> None:
        self._config, self._settings, self._schedule = config, settings, schedule
        self.memory = Anchors()
        self._doubtful: dict[str, list[str]] = {}  # by CV: the inputs whose gains are only a guess
        for cv, name, _ in config.doubtful_gains:
            self._doubtful.setdefault(cv, []).append(name)

    def release(self) -> None:
        """Out of control the plant is moved by others, so there is nowhere to hold it to."""
        self.memory.cvs.clear()

    def ask(
        self,
        inputs: Inputs,
        evidence: Evidence,
        estimates: dict[str, float],
        dynamics: Dynamics,
        tuning: Tuning,
    ) -> SafeDemands:
        unseen = _unseen(inputs, evidence, dynamics)
        guarded = [name for name in unseen if self._settings.controls(name)]
        self.memory.cvs = {
            name: self.memory.cvs.get(name) or self._anchor(name, evidence.cvs[name].state, estimates[name])
            for name in guarded
        }
        aims, conditions = [], []
        for i, (name, cv) in enumerate(evidence.cvs.items()):
            low, high, setpoint = self._aim(name, cv.state)
            if name in guarded and (math.isfinite(low) or math.isfinite(high)):
                conditions.append(Condition("guarded", name))
            if i in tuning.buffers:  # it is drawn from where it is to mid-range
                setpoint = estimates[name]
                if math.isfinite(low + high) and name not in unseen:
                    setpoint += tuning.buffers[i] * ((low + high) / 2 - setpoint)
            aims.append(_Aim(low, high, setpoint))

        places = [list(evidence.cvs).index(name) for name in guarded]
        # No cost may move an MV that acts on a CV which cannot be seen.
        unpriced = dynamics.acts[places].any(axis=0) if guarded else None
        demands = self._present(inputs, evidence, aims, unpriced, tuning)
        if self._schedule.entries:
            demands = self._with_schedule(demands, inputs, places, tuning)
        return SafeDemands(demands, frozenset(guarded), (*conditions, *self._guesses(inputs)))

    def _aim(self, name: str, state: State) -> _Aim:
        """The operator's, unless the CV is guarded."""
        if name not in self.memory.cvs:
            settings = self._settings.values[name]
            return _Aim(settings["low"], settings["high"], settings["setpoint"])
        estimate, setpoint = self.memory.cvs[name]
        return _Aim(*self._corridor(name, state, estimate or 0.0), setpoint)

    def _present(
        self, inputs: Inputs, evidence: Evidence, aims: list[_Aim], unpriced: Array | None, tuning: Tuning
    ) -> Demands:
        mvs = inputs.mvs.values()
        mv_settings = [self._settings.values[name] for name in inputs.mvs]
        cv_settings = [self._settings.values[name] for name in evidence.cvs]
        return Demands(
            u=np.array([mv.commanded for mv in mvs], float),
            mv_low=np.array([each["low"] for each in mv_settings], float),
            mv_high=np.array([each["high"] for each in mv_settings], float),
            down=np.array([mv.down for mv in mvs], float),
            up=np.array([mv.up for mv in mvs], float),
            readback_gap=np.array([mv.readback_gap for mv in mvs]),
            move_weights=_weights(mv_settings, tuning.move_weights),
            unpriced=unpriced,
            cv_low=np.array([aim.low for aim in aims], float),
            cv_high=np.array([aim.high for aim in aims], float),
            cv_weights=_weights(cv_settings, tuning.cv_weights),
            cv_on=np.array([each["on"] for each in cv_settings], bool),
            cv_noise=np.array([cv.noise for cv in evidence.cvs.values()]),
            setpoints=np.array([[aim.setpoint for aim in aims]], float),
            dv_changes=None,
        )

    def _with_schedule(self, demands: Demands, inputs: Inputs, guarded: list[int], tuning: Tuning) -> Demands:
        """What will change within the horizon. The guarded CVs keep their present demands all the way."""
        schedule, now, nu = self._schedule, inputs.time, len(inputs.mvs)
        present, dvs = demands.setpoints[0], inputs.values[nu:]

        setpoints = schedule.setpoints_ahead(now, present.tolist(), tuning.horizon, tuning.samples)
        if setpoints is not None:
            setpoints[:, guarded] = present[guarded]
            demands = demands._replace(setpoints=setpoints)

        expected = schedule.dvs_ahead(now, dvs, tuning.horizon, tuning.samples)
        if expected is not None:
            demands = demands._replace(dv_changes=expected - dvs)

        limits = schedule.limits_ahead(now, tuning.horizon, tuning.samples)
        if limits is not None:
            scheduled = ScheduledLimits(mvs=limits[..., :nu], cvs=limits[..., nu:])
            scheduled.cvs[..., guarded] = np.array((demands.cv_low, demands.cv_high))[:, None, guarded]
            demands = demands._replace(scheduled=scheduled)
        return demands

    def _guesses(self, inputs: Inputs) -> Iterator[Condition]:
        """A doubtful gain is in use while its CV is controlled, and its input is a DV or may be moved."""
        for cv, names in self._doubtful.items():
            used = [name for name in names if name in inputs.windows or name in inputs.dvs]
            if used and self._settings.controls(cv):
                yield Condition("doubtful_gain", cv, f"from {', '.join(used)}")

    def _anchor(self, name: str, state: State, estimate: float) -> list[float | None]:
        setpoint = self._settings.values[name]["setpoint"]
        # The estimate of a CV that was never read is a guess, so it is only asked to stay where it is.
        if state is State.UNREAD and setpoint is not None:
            return [estimate, estimate]
        return [estimate, setpoint]

    def _corridor(self, name: str, state: State, anchor: float) -> tuple[float, float]:
        """The limits within which an unseen CV's estimate is kept."""
        low, high = self._settings.values[name]["low"], self._settings.values[name]["high"]
        if state is State.UNREAD:  # it may be at either limit
            band = self._config.cv[name].band / 2
            return (anchor - band if math.isfinite(low) else low), (
                anchor + band if math.isfinite(high) else high
            )
        inside = min(max(anchor, low), high)
        return inside - SHARE * (inside - low), inside + SHARE * (high - inside)


def _unseen(inputs: Inputs, evidence: Evidence, dynamics: Dynamics) -> list[str]:
    """The CVs that have long had no reading, and those without a sensor whose model lacks an input."""
    unseen = []
    for i, (name, cv) in enumerate(evidence.cvs.items()):
        if not cv.known or (cv.state is State.UNMEASURED and _lacks_an_input(inputs, dynamics.reaches[i])):
            unseen.append(name)
    return unseen


def _lacks_an_input(inputs: Inputs, needed: Array) -> bool:
    states = [mv.state for mv in inputs.mvs.values()] + [dv.state for dv in inputs.dvs.values()]
    return any(state in UNKNOWN and acts for state, acts in zip(states, needed, strict=True))


def _weights(settings: list[dict[str, Any]], defaults: Array) -> Array:
    weights = defaults.copy()
    for i, each in enumerate(settings):
        if each["weight"] is not None:
            weights[i] = each["weight"]
    return weights
