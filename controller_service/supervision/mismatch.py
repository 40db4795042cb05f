"""Which response has a wrong gain. Everything here is in spans, and in the model's units.

After a setpoint change the MVs move for a known reason, so the CVs show how strongly they act. A disturbance can
spoil one such episode, so a gain is blamed only if no one episode decides that. It stays blamed until later ones show
that it fits.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.supervision.conditions import Condition
from controller_service.supervision.settings import Settings
from controller_service.supervision.stages import Evidence, Inputs
from controller_service.supervision.units import ModelUnits

MOST_RESPONSES = 200  # a larger model is left to the report, so that no cycle is slow
ROWS, GROUPS = 90, 30  # of an episode: the most that are kept, and into how many means they are gathered
# The MVs move ahead of a scheduled change. So earlier rows are kept for their moves, and the last few are judged.
LEAD, EARLY = 30, 8
EPISODES = 6  # the latest, which count
# A factor on a gain, and by how many standard errors it must differ from one: in all the episodes, and without any one.
WRONG, AGREES = (1.5, 4.0), (1.3, 2.0)
# While an MV cancels a load, it moves and the CV does not. That looks like a low gain, which must be so much surer.
LOW = 2.25
FITS = 2.0  # standard errors by which a gain must lie inside WRONG, to be cleared


@dataclass
class Episodes:
    setpoints: list[float] | None = None  # when the last one ended
    age: int = 0  # samples of unbroken control
    left: int = 0  # rows until the one under way ends
    rows: list[list[float | None]] = field(default_factory=list)  # the inputs, then the CVs
    # Of each earlier one, per CV: X'X and X'e side by side, over the errors' variance.
    moments: list[list[list[list[float]]]] = field(default_factory=list)
    blamed: dict[str, dict[str, float]] = field(
        default_factory=dict
    )  # the plant's gain over the model's, by CV and MV


class MismatchWatch:
    def __init__(self, config: Config, settings: Settings, dynamics: Dynamics) -> None:
        self._settings, self._units = settings, ModelUnits(config)
        self._config, self._dynamics, self._past = config, dynamics, Episodes()
        linear = not isinstance(config.model, PythonModel)
        self._on = linear and not dynamics.unstable and dynamics.reaches.size <= MOST_RESPONSES
        self._late = [round(config.samples(cv.delay)) for cv in config.cv.values()]
        samples = max(40, 3 * dynamics.slowest_lag + dynamics.tangent.longest_delay + max(self._late))
        self._stride = math.ceil(min(samples, 3000) / ROWS)
        self._count = math.ceil(min(samples, 3000) / self._stride)
        cvs = {name: config.cv[name] for name in config.setpoint_cvs}
        self._visible = {name: max(5 * cv.noise_level, cv.scale / 100) for name, cv in cvs.items()}

    def watch(self, inputs: Inputs, evidence: Evidence, controlling: bool) -> list[Condition]:
        if not (self._on and self._visible):
            return []
        past, steady = self._past, controlling and inputs.samples == 1 and not inputs.revisions
        setpoints = [self._settings.values[name]["setpoint"] for name in self._visible]
        if not steady or past.setpoints is None:
            past.setpoints, past.age, past.left, past.rows = setpoints, 0, 0, []
        if steady and past.age % self._stride == 0:
            changes = zip(setpoints, past.setpoints, self._visible.values(), strict=True)
            if not past.left and any(abs(now - before) > least for now, before, least in changes):
                past.left = self._count
            cvs = self._units.evidence(evidence).cvs.values()
            past.rows.append([*self._units.inputs(inputs).values, *(cv.value for cv in cvs)])
            if past.left == 1:
                past.moments = [*past.moments, self._moments(np.array(past.rows, dtype=float))][-EPISODES:]
                past.setpoints, past.blamed = setpoints, self._judge()
            past.left = max(past.left - 1, 0)
            if not past.left:
                del past.rows[:-LEAD]
        past.age += 1
        return [_condition(cv, factors) for cv, factors in past.blamed.items()]

    def save(self) -> dict[str, Any]:
        past = self._past
        return vars(past) | {"rows": list(past.rows)}

    def restore(self, saved: dict[str, Any] | None) -> None:
        # Evidence that was saved in another form is gathered afresh.
        fits = saved and saved.keys() == vars(Episodes()).keys()
        self._past = Episodes(**saved) if saved and fits else Episodes()
        self._past.rows = list(self._past.rows)  # the saved state must stay as it is

    @cached_property
    def _steps(self) -> Array:
        return self._dynamics.step_responses((LEAD + self._count) * self._stride)

    def _moments(self, rows: Array) -> list[list[list[float]]]:
        dynamics, count = self._dynamics, len(self._dynamics.input_spans)
        moves = np.diff(rows[:, :count] / dynamics.input_spans, axis=0)
        judged = np.arange(len(rows))[-self._count - EARLY :]
        found, ages = [], self._stride * (judged[:, None] - np.arange(len(moves)))
        for i, late in enumerate(self._late):
            # An MV that is read in one row moved in the sample before.
            steps = np.vstack((np.zeros(count), self._steps[:, i]))[
                np.clip(ages - self._stride // 2 - late, 0, None)
            ]
            effects = np.einsum("kmj,mj->kj", steps, moves)
            errors = rows[judged, count + i] / dynamics.scales.y[i] - effects.sum(axis=1)
            found.append(self._regress(effects, errors).tolist())
        return found

    def _regress(self, effects: Array, errors: Array) -> Array:
        """On the changes from group to group, since errors drift; and apart from what was under way at the start."""
        good, count = np.flatnonzero(np.isfinite(errors)), effects.shape[1]
        time, acting = np.linspace(0, 1, len(errors)), effects[:, effects.any(axis=0)]
        # A response that comes early or late differs from the model's by its slope and its bend, not by its gain.
        slopes = np.gradient(acting, axis=0)
        others = np.c_[time, np.exp(-3 * time), slopes, np.gradient(slopes, axis=0)]
        freedom = min(len(good), GROUPS) - 1 - others.shape[1] - acting.shape[1]
        if freedom < 8:
            return np.zeros((count, count + 1))
        columns = np.c_[others, effects, errors]
        means = [columns[part].mean(axis=0) for part in np.array_split(good, min(len(good), GROUPS))]
        others, changes = np.hsplit(np.diff(means, axis=0), [others.shape[1]])
        left = changes - others @ np.linalg.lstsq(others, changes, rcond=1e-8)[0]
        misses = left[:, -1] - left[:, :-1] @ np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=1e-6)[0]
        # No model has the shape of a response exactly.
        variance = misses @ misses / freedom + 1e-3 * np.mean(left[:, :-1].sum(axis=1) ** 2) + 1e-14
        return np.asarray(left[:, :-1].T @ left / variance)

    def _judge(self) -> dict[str, dict[str, float]]:
        """The responses to blame, now that another episode has ended."""
        moments = np.array(self._past.moments)
        factors, errors = _factors(moments)
        side = _side(moments, *WRONG)
        wrong = side != 0
        for episode in range(len(moments)):
            wrong &= side == _side(np.delete(moments, episode, axis=0), *AGREES)
        fits = (factors - FITS * errors > 1 / WRONG[0]) & (factors + FITS * errors < WRONG[0])
        blamed: dict[str, dict[str, float]] = {}
        for i, cv in enumerate(self._config.cv):
            for j, mv in enumerate(self._config.mv):
                if wrong[i, j]:
                    blamed.setdefault(cv, {})[mv] = float(factors[i, j])
                elif mv in self._past.blamed.get(cv, {}) and not fits[i, j]:
                    blamed.setdefault(cv, {})[mv] = self._past.blamed[cv][mv]
        return blamed


def _condition(cv: str, factors: dict[str, float]) -> Condition:
    details = [f"from {mv}, {factor:.2g} times the model's" for mv, factor in factors.items()]
    return Condition("wrong_gain", cv, "; ".join(details))


def _side(moments: Array, least: float, sure: float) -> Array:
    """1 where a gain is surely above the model's by this factor, -1 where it is below, and else 0."""
    factors, errors = _factors(moments)
    above = (factors > least) & (factors - 1 > sure * errors)
    below = (factors < 1 / least) & (1 - factors > LOW * sure * errors)
    return np.asarray(above.astype(int) - below)


def _factors(moments: Array) -> tuple[Array, Array]:
    """The plant's gains over the model's and their standard errors, [CV, input]. Each is expected within about 1."""
    moments = moments.sum(axis=0)
    inverse = np.linalg.inv(moments[..., :-1] + np.eye(moments.shape[1]))
    return 1 + (inverse @ moments[..., -1:])[..., 0], np.sqrt(np.einsum("ijj->ij", inverse))
