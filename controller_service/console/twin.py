"""The answers that need the model. This runs in the worker process."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.console.answers.model import (
    Cause,
    Easing,
    Reason,
    Response,
    Responses,
    Tuning,
    Why,
)
from controller_service.console.previewing import preview
from controller_service.errors import InputError, RunError
from controller_service.preview import Previewer
from controller_service.replay.playback import cycle_at
from controller_service.store import Reader
from controller_service.supervision.record import Cycle
from controller_service.supervision.stages import Problem
from controller_service.why.answer import Inquiry

MAX_SAMPLES = 1000


class Twin:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._previewer = Previewer(config)
        self._dynamics, self._tuning = self._previewer.engine.dynamics, self._previewer.engine.planner.tuning
        self._present: Inquiry | None = None
        self._past: tuple[float, Inquiry] | None = None  # with the time that was asked for

    def preview(self, state: Mapping[str, Any], last: Mapping[str, Any], change: Mapping[str, Any]) -> str:
        """As JSON, so that the service has nothing to do but pass it on."""
        return preview(self._config, self._previewer, state, last, change).model_dump_json()

    def why(
        self, name: str, folder: Path, path: Path, wall: float, cycle: Cycle, problem: Problem | None
    ) -> str:
        """About the service's latest cycle."""
        if not (self._present and self._present.wall == wall):
            reader = Reader(folder)
            if _reloaded_since(reader, wall):  # that cycle was made with another file than ours
                return self.why_then(name, folder, path, wall)
            self._present = Inquiry(self._config, self._previewer.engine, cycle, problem, reader, wall)
        return _answer(self._present, name)

    def why_then(self, name: str, folder: Path, path: Path, wall: float) -> str:
        """About a past cycle, which is replayed with the file that was in force."""
        if not (self._past and self._past[0] == wall):
            reader = Reader(folder)
            then, step, cycle = cycle_at(reader, path, wall)
            self._past = wall, Inquiry(then.config, then.engine, cycle, then.problem, reader, step.wall)
        return _answer(self._past[1], name)

    def tuning(self) -> Tuning:
        config, tuning = self._config, self._tuning
        weights = [*tuning.cv_weights.tolist(), *tuning.move_weights.tolist()]
        return Tuning(
            horizon=tuning.horizon * config.sample_time,
            weights=dict(zip([*config.cv, *config.mv], weights, strict=True)),
            pairs=self._pairs(),
        )

    def responses(self, cv: str) -> str:
        config, dynamics = self._config, self._dynamics
        if cv not in config.cv:
            raise InputError(f"{cv!r} is not a CV; {suggest(cv, config.cv)}")
        row = list(config.cv).index(cv)
        settled = dynamics.tangent.longest_delay + 5 * dynamics.slowest_lag
        samples = dynamics.window if dynamics.unstable else min(max(round(settled), 20), MAX_SAMPLES)
        units = config.cv[cv].scale / dynamics.input_spans
        curves = np.vstack((np.zeros(len(units)), dynamics.step_responses(samples)[:, row] * units))
        gains, ramps = dynamics.steady_gains, dynamics.integrating
        return Responses(
            times=(np.arange(samples + 1) * config.sample_time).tolist(),
            inputs={
                name: Response(gain=None if ramps[row] or dynamics.unstable else gain, values=curve.tolist())
                for name, curve, gain, unit in zip(
                    [*config.mv, *config.dv], curves.T, gains[row] * units, units, strict=True
                )
                if np.abs(curve).max() > 1e-9 * unit
            },
        ).model_dump_json()

    def _pairs(self) -> dict[str, str]:
        """As the file says; else by relative gain nearest to one, and CVs with setpoints choose first."""
        config, mvs, dynamics = self._config, list(self._config.mv), self._dynamics
        relative = np.clip(np.nan_to_num(dynamics.relative_gains), 1e-9, 1e9)
        costs = dict(zip(config.cv, np.abs(np.log(relative)) + 100 * ~dynamics.acts, strict=True))
        pairs = {name: cv.pair for name, cv in config.cv.items() if cv.pair}
        for group in (config.setpoint_cvs, config.cv):
            names = [name for name in group if name not in pairs]
            free = [column for column, mv in enumerate(mvs) if mv not in pairs.values()]
            if names and free:
                table = np.array([costs[name][free] for name in names])
                for row, column in zip(*linear_sum_assignment(table), strict=True):
                    if table[row, column] < 100:
                        pairs[names[row]] = mvs[free[column]]
        return {name: pairs.get(name) or mvs[int(costs[name].argmin())] for name in config.cv}


def _reloaded_since(reader: Reader, wall: float) -> bool:
    try:
        return any(line.action == "reload" for line in reader.audit(wall))
    except (InputError, RunError):
        return False


def _answer(inquiry: Inquiry, name: str) -> str:
    why = inquiry.why(name)
    reasons = [Reason(kind=hold.kind, variable=hold.variable) for hold in why.holds]
    if why.aim and why.aim.kind in ("cost", "rest"):
        reasons.append(Reason(kind=why.aim.kind, variable=why.aim.variable))
    return Why(
        name=name,
        time=inquiry.cycle.time,
        at=datetime.fromtimestamp(inquiry.wall, UTC),
        text=why.text,
        target=why.target,
        reasons=reasons,
        easings=[
            Easing(
                variable=hold.variable, kind=hold.kind, value=hold.value, eased=hold.eased, effect=hold.effect
            )
            for hold in why.easings
        ],
        causes=[Cause(kind=cause.kind, variable=cause.variable, effect=cause.effect) for cause in why.causes],
    ).model_dump_json()
