"""Whether the plant answers the MVs. A stuck valve does not, and past a change of sign it answers wrongly.

Each MV has a witness: the CV on which it should show most. A push lasts until the witness has moved the way
that the model says. Everything here is in spans, and in the model's units.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.mpc.planner import Outlook
from controller_service.supervision.conditions import Condition
from controller_service.supervision.settings import Settings
from controller_service.supervision.stages import Evidence, Inputs
from controller_service.supervision.units import ModelUnits

TRAVEL = 0.25  # of an MV's span, or less where a limit is nearer
LEAST_TRAVEL = 0.1
SMOOTHING = 4  # samples
SLOPE_SMOOTHING = 10


@dataclass
class Push:
    witness: int
    start: list[float]  # the MVs and DVs when it began, not in spans
    pending: float  # what earlier moves had yet to do to the witness
    lowest: float  # the witness's extremes since then
    highest: float
    waited: int = 0  # samples for which it should have been visible
    best: float = 0.0  # the furthest that the witness has been the right way in that time
    silent: bool = False  # it has gone far without an answer
    against: bool = False  # the witness has gone the other way


@dataclass
class Trend:
    smooth: float
    slope: float = 0.0  # per sample
    age: int = 0


class AnswerWatch:
    def __init__(
        self, config: Config, settings: Settings, dynamics: Dynamics, samples: int, waits: list[int]
    ) -> None:
        """`samples` is the time over which the planner's gains are taken."""
        self._config, self._settings, self._samples, self._waits = config, settings, samples, waits
        self._cv_names, self._nu, self._spans = list(config.cv), len(config.mv), dynamics.input_spans
        self._mv_names, self._cv_spans = list(config.mv), dynamics.scales.y.tolist()
        self._unstable = dynamics.unstable  # such a plant rests on the other side from where it is pushed
        gains, ramps = dynamics.steady_gains, dynamics.integrating
        self._ramps, self._dv_gains = (
            ramps.tolist(),
            gains[:, self._nu :] * np.where(ramps, samples, 1)[:, None],
        )
        noise = np.array([cv.noise_level / cv.scale for cv in config.cv.values()])
        self._visible = np.maximum(4 * noise * np.where(ramps, max(1, samples / 30), 1), 0.01)
        self._units = ModelUnits(config)
        self._pushes: dict[str, Push] = {}
        self._trends: dict[str, Trend] = {}

    def watch(self, inputs: Inputs, evidence: Evidence, outlook: Outlook | None) -> list[Condition]:
        """`outlook` is None unless a plan is being carried out."""
        inputs, seen = self._units.inputs(inputs), self._seen(self._units.evidence(evidence), inputs.samples)
        if outlook is None or self._unstable or inputs.revisions:
            self._pushes = {}
            return []
        gains, pending = outlook
        clarity = np.array([value is not None for value in seen]) / self._visible
        witnesses = (np.abs(gains.T) * clarity).argmax(axis=1).tolist()

        found, pushes = {}, {}
        for j, ((name, mv), i) in enumerate(zip(inputs.mvs.items(), witnesses, strict=True)):
            push, value = self._pushes.get(name), seen[i]
            if value is None or mv.window is None:
                continue
            if not (push and push.witness == i and self._unanswered(push, j, value, gains[i], inputs)):
                push = Push(i, inputs.values, 0.0 if self._ramps[i] else float(pending[i]), value, value)
            if push.silent:
                found[name] = Condition("no_response", name, self._cv_names[i])
            if push.against:
                found[self._cv_names[i]] = Condition("wrong_way", self._cv_names[i], name)
            pushes[name] = push
        self._pushes = pushes
        return list(found.values())

    def save(self) -> dict[str, Any]:
        return {
            "pushes": {name: asdict(push) for name, push in self._pushes.items()},
            "trends": {name: asdict(trend) for name, trend in self._trends.items()},
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        saved = saved or {"pushes": {}, "trends": {}}
        self._pushes = {name: Push(**fields) for name, fields in saved["pushes"].items()}
        self._trends = {name: Trend(**fields) for name, fields in saved["trends"].items()}

    def _seen(self, evidence: Evidence, samples: int) -> list[float | None]:
        """Each CV's smoothed reading; for one that ramps, how far its slope would take it."""
        seen: list[float | None] = []
        for (name, cv), span, ramps in zip(evidence.cvs.items(), self._cv_spans, self._ramps, strict=True):
            trend = self._trends.get(name)
            if trend:
                trend.age += samples
            if not cv.known or cv.withdrawn:
                self._trends.pop(name, None)
                trend = None
            elif cv.value is not None and trend is None:
                trend = self._trends[name] = Trend(cv.value / span)
            elif cv.value is not None and trend:
                change = (cv.value / span - trend.smooth) * min(1, trend.age / SMOOTHING)
                trend.slope += (change / trend.age - trend.slope) * min(1, trend.age / SLOPE_SMOOTHING)
                trend.smooth, trend.age = trend.smooth + change, 0
            if trend is None or cv.masked:
                seen.append(None)
            else:
                seen.append(trend.slope * self._samples if ramps else trend.smooth)
        return seen

    def _unanswered(self, push: Push, mv: int, seen: float, gains: Array, inputs: Inputs) -> bool:
        """`gains` are the witness's. The push gets its verdict once it has gone too far."""
        push.lowest, push.highest = min(push.lowest, seen), max(push.highest, seen)
        visible, span = float(self._visible[push.witness]), float(self._spans[mv])
        travel = (inputs.values[mv] - push.start[mv]) / span
        direction = 1 if gains[mv] * travel > 0 else -1
        answer = seen - push.lowest if direction > 0 else push.highest - seen
        if abs(travel) < LEAST_TRAVEL / 2:
            push.waited, push.silent, push.against = 0, False, False
            return answer <= visible

        changes = np.subtract(inputs.values, push.start) / self._spans
        effects = gains * changes[: self._nu]
        expected = direction * effects.sum() - 2 * abs(self._dv_gains[push.witness] @ changes[self._nu :])
        expected += min(0.0, direction * push.pending)
        if answer > max(visible, 0.2 * expected):
            return False
        # Where the MVs were moved to cancel each other's effects, what is left is within the model's error.
        if expected < max(2 * visible, 0.6 * np.abs(effects).sum()) or abs(effects[mv]) < expected / 3:
            push.waited, push.silent, push.against = 0, False, False
            return True

        limit = self._settings.values[self._mv_names[mv]]["high" if travel > 0 else "low"]
        if mv in self._units.mvs:
            limit = float(self._units.mvs[mv].forward(limit))
        room = abs(limit - push.start[mv]) / span
        far = max(min(TRAVEL, 0.6 * room), LEAST_TRAVEL)
        push.waited = push.waited + inputs.samples if abs(travel) > far / 2 else 0
        push.best = max(push.best, direction * seen) if push.waited > inputs.samples else direction * seen
        due = push.waited > self._waits[push.witness] + 8
        if due and abs(travel) > far and expected > 5 * visible:
            retreat = push.best - direction * seen
            push.against |= answer < visible and retreat > max(4 * visible, 0.03 * expected)
            push.silent |= answer < 2 * visible and not push.against
        return True
