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

    def acquit(self) -> None:
        self.waited, self.silent, self.against = 0, False, False


@dataclass
class Trend:
    smooth: float
    slope: float = 0.0  # per sample
    age: int = 0  # samples since the last reading

    def add(self, value: float) -> None:
        change = (value - self.smooth) * min(1, self.age / SMOOTHING)
        self.slope += (change / self.age - self.slope) * min(1, self.age / SLOPE_SMOOTHING)
        self.smooth += change
        self.age = 0


class AnswerWatch:
    def __init__(
        self, config: Config, settings: Settings, dynamics: Dynamics, samples: int, waits: list[int]
    ) -> None:
        """`samples` is the time over which the planner's gains are taken, and `waits` how late each CV may answer."""
        self._settings, self._samples, self._waits = settings, samples, waits
        self._mv_names, self._cv_names = list(config.mv), list(config.cv)
        self._spans, self._cv_spans = dynamics.input_spans.tolist(), dynamics.scales.y.tolist()
        self._unstable = dynamics.unstable  # such a plant rests on the other side from where it is pushed
        ramps = dynamics.integrating
        self._ramps = ramps.tolist()
        self._dv_gains = (
            dynamics.steady_gains[:, len(config.mv) :] * np.where(ramps, samples, 1)[:, None]
        ).tolist()
        # Per CV, the least change that noise cannot have made.
        noise = np.array([cv.noise_level / cv.scale for cv in config.cv.values()])
        self._visible: list[float] = np.maximum(
            4 * noise * np.where(ramps, max(1, samples / 30), 1), 0.01
        ).tolist()
        self._units = ModelUnits(config)
        self._pushes: dict[str, Push] = {}
        self._trends: dict[str, Trend] = {}

    def watch(self, inputs: Inputs, evidence: Evidence, outlook: Outlook | None) -> list[Condition]:
        """`outlook` is None unless a plan is being carried out."""
        inputs = self._units.inputs(inputs)
        seen = self._seen(self._units.evidence(evidence), inputs.samples)
        if outlook is None or self._unstable or inputs.revisions:
            self._pushes = {}
            return []
        clarity = [
            0.0 if value is None else 1 / least for value, least in zip(seen, self._visible, strict=True)
        ]
        witnesses = (np.abs(outlook.gains.T) * clarity).argmax(axis=1).tolist()

        found, pushes = {}, {}
        for j, (name, mv) in enumerate(inputs.mvs.items()):
            witness, push = witnesses[j], self._pushes.get(name)
            value, cv = seen[witness], self._cv_names[witness]
            if value is None or mv.window is None:
                continue
            if not (
                push and push.witness == witness and self._unanswered(push, j, value, outlook.gains, inputs)
            ):
                pending = 0.0 if self._ramps[witness] else float(outlook.pending[witness])
                push = Push(witness, inputs.values, pending, lowest=value, highest=value)
            if push.silent:
                found[name] = Condition("no_response", name, cv)
            if push.against:
                found[cv] = Condition("wrong_way", cv, name)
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
            if not cv.known or cv.withdrawn:
                self._trends.pop(name, None)
            elif name in self._trends:
                self._trends[name].age += samples
                if cv.value is not None:
                    self._trends[name].add(cv.value / span)
            elif cv.value is not None:
                self._trends[name] = Trend(cv.value / span)
            trend = self._trends.get(name)
            if trend is None or cv.masked:
                seen.append(None)
            else:
                seen.append(trend.slope * self._samples if ramps else trend.smooth)
        return seen

    def _unanswered(self, push: Push, mv: int, seen: float, gains: Array, inputs: Inputs) -> bool:
        """Follow a push for one more cycle. It gets its verdict once it has gone too far."""
        push.lowest, push.highest = min(push.lowest, seen), max(push.highest, seen)
        visible, span = self._visible[push.witness], self._spans[mv]
        travel = (inputs.values[mv] - push.start[mv]) / span
        direction = 1 if gains[push.witness, mv] * travel > 0 else -1  # in which the witness should go
        answer = seen - push.lowest if direction > 0 else push.highest - seen
        if abs(travel) < LEAST_TRAVEL / 2:
            push.acquit()
            return answer <= visible

        of_mvs, of_dvs = self._effects(push, gains, inputs)
        expected = direction * sum(of_mvs) - 2 * abs(of_dvs) + min(0.0, direction * push.pending)
        if answer > max(visible, 0.2 * expected):
            return False
        # Where the MVs were moved to cancel each other's effects, what is left is within the model's error.
        if expected < max(2 * visible, 0.6 * sum(map(abs, of_mvs))) or abs(of_mvs[mv]) < expected / 3:
            push.acquit()
            return True

        far = self._far(push, mv, travel)
        push.waited = push.waited + inputs.samples if abs(travel) > far / 2 else 0
        progress = direction * seen
        push.best = max(push.best, progress) if push.waited > inputs.samples else progress
        due = push.waited > self._waits[push.witness] + 8
        if due and abs(travel) > far and expected > 5 * visible:
            if answer < visible and push.best - progress > max(4 * visible, 0.03 * expected):
                push.against = True
            if answer < 2 * visible and not push.against:
                push.silent = True
        return True

    def _effects(self, push: Push, gains: Array, inputs: Inputs) -> tuple[list[float], float]:
        """What the model says that each MV, and all the DVs, have done to the witness since the push began."""
        all_gains = gains[push.witness].tolist() + self._dv_gains[push.witness]
        effects = [
            gain * (now - start) / span
            for gain, now, start, span in zip(all_gains, inputs.values, push.start, self._spans, strict=True)
        ]
        nu = len(self._mv_names)
        return effects[:nu], sum(effects[nu:])

    def _far(self, push: Push, mv: int, travel: float) -> float:
        """The travel after which an answer is due."""
        limit = self._settings.values[self._mv_names[mv]]["high" if travel > 0 else "low"]
        if mv in self._units.mvs:
            limit = float(self._units.mvs[mv].forward(limit))
        to_limit: float = abs(limit - push.start[mv]) / self._spans[mv]
        return max(min(TRAVEL, 0.6 * to_limit), LEAST_TRAVEL)
