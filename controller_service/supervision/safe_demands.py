"""The one place that decides what is safe to ask of the optimiser. Knowing less never makes it bolder."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from controller_service.config import Config
from controller_service.models.dynamics import Dynamics
from controller_service.mpc.demands import Demands, ScheduledLimits
from controller_service.mpc.tuning import Tuning
from controller_service.supervision.conditions import Condition
from controller_service.supervision.schedule import Schedule
from controller_service.supervision.settings import Settings
from controller_service.supervision.signals.states import UNKNOWN, State
from controller_service.supervision.stages import Evidence, Inputs, Request

SHARE = 0.5  # of the room to its limit that an unseen CV may use; safe up to about twice the model's gain


@dataclass
class Anchors:
    """For each CV that cannot be seen: its estimate and its setpoint when that began."""

    cvs: dict[str, list[float | None]] = field(default_factory=dict)


class Demander:
    def __init__(self, config: Config, settings: Settings, schedule: Schedule) -> None:
        self._config, self._settings, self._schedule = config, settings, schedule
        self.memory = Anchors()
        self._doubtful: dict[str, list[str]] = {}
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
    ) -> Request:
        settings, mvs = self._settings.values, []
        for (name, mv), default in zip(inputs.mvs.items(), tuning.move_weights.tolist(), strict=True):
            asked = settings[name]
            mvs.append(
                (
                    mv.commanded,
                    asked["low"],
                    asked["high"],
                    mv.down,
                    mv.up,
                    mv.readback_gap,
                    asked["weight"] or default,
                )
            )
        u, mv_low, mv_high, down, up, gap, move_weights = np.array(mvs).T

        cvs, unseen, conditions, anchors = [], [], [], {}
        for i, ((name, cv), default) in enumerate(zip(evidence.cvs.items(), tuning.cv_weights, strict=True)):
            asked = settings[name]
            low, high, setpoint = asked["low"], asked["high"], asked["setpoint"]
            blind = cv.state in UNKNOWN or (
                cv.state is State.UNMEASURED and _lacks_an_input(i, inputs, dynamics)
            )
            if blind and self._settings.controls(name):
                anchors[name] = self.memory.cvs.get(name) or self._anchor(name, cv.state, estimates[name])
                anchor, setpoint = anchors[name]
                low, high = self._corridor(name, cv.state, anchor or 0.0)
                unseen.append(i)
                if math.isfinite(low) or math.isfinite(high):
                    conditions.append(Condition("guarded", name))
            if i in tuning.buffers:
                setpoint = estimates[name]
                if math.isfinite(low + high) and not blind:
                    setpoint += tuning.buffers[i] * ((low + high) / 2 - setpoint)
            weight = default if asked["weight"] is None else asked["weight"]
            cvs.append((low, high, weight, setpoint, cv.noise, asked["on"]))
        self.memory.cvs = anchors
        cv_low, cv_high, cv_weights, present, noise, on = np.array(cvs, dtype=float).T

        setpoints, dv_changes, scheduled = None, None, None
        if self._schedule.entries:
            dvs, view = inputs.values[len(u) :], (tuning.horizon, tuning.samples)
            setpoints = self._schedule.ahead(inputs.time, present.tolist(), False, *view)
            expected = self._schedule.ahead(inputs.time, dvs, True, *view)
            dv_changes = None if expected is None else expected - dvs
            limits = self._schedule.limits_ahead(inputs.time, *view)
            if limits is not None:
                scheduled = ScheduledLimits(limits[..., : len(u)], limits[..., len(u) :])
                scheduled.cvs[..., unseen] = np.array((cv_low, cv_high))[:, None, unseen]
        if setpoints is None:
            setpoints = present[None]
        elif unseen:
            setpoints[:, unseen] = present[unseen]
        demands = Demands(
            u=u,
            mv_low=mv_low,
            mv_high=mv_high,
            down=down,
            up=up,
            readback_gap=gap,
            move_weights=move_weights,
            unpriced=dynamics.acts[unseen].any(axis=0) if unseen else None,
            cv_low=cv_low,
            cv_high=cv_high,
            cv_weights=cv_weights,
            cv_on=on > 0,
            cv_noise=noise,
            setpoints=setpoints,
            dv_changes=dv_changes,
            scheduled=scheduled,
        )
        return Request(demands, frozenset(anchors), (*conditions, *self._guesses(inputs)))

    def _guesses(self, inputs: Inputs) -> Iterator[Condition]:
        """A doubtful gain is in use while its CV is controlled, and its input is a DV or may be moved."""
        for cv, names in self._doubtful.items():
            used = [name for name in names if name in inputs.windows or name in inputs.dvs]
            if used and self._settings.controls(cv):
                yield Condition("doubtful_gain", cv, f"from {', '.join(used)}")

    def _anchor(self, name: str, state: State, estimate: float) -> list[float | None]:
        setpoint = self._settings.values[name]["setpoint"]
        # The estimate of a CV that was never read is a guess, so it is only asked to stay where it is.
        return [estimate, estimate if state is State.UNREAD and setpoint is not None else setpoint]

    def _corridor(self, name: str, state: State, anchor: float) -> tuple[float, float]:
        """The limits within which an unseen CV's estimate is kept."""
        low, high = self._settings.values[name]["low"], self._settings.values[name]["high"]
        if state is State.UNREAD:  # it may be at either limit
            band = self._config.cv[name].band / 2
            return anchor - band if low > -math.inf else low, anchor + band if high < math.inf else high
        inside = min(max(anchor, low), high)
        return inside - SHARE * (inside - low), inside + SHARE * (high - inside)


def _lacks_an_input(cv: int, inputs: Inputs, dynamics: Dynamics) -> bool:
    states = [signal.state for signal in inputs.mvs.values()] + [
        signal.state for signal in inputs.dvs.values()
    ]
    return any(state in UNKNOWN and acts for state, acts in zip(states, dynamics.reaches[cv], strict=True))
