"""The answers that need the model. This runs in the worker process."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.values import format_duration
from controller_service.console.answers.model import (
    Limit,
    Preview,
    Response,
    Responses,
    Specification,
    Tuning,
)
from controller_service.errors import InputError, RunError
from controller_service.mpc.target import TOUCHING
from controller_service.preview import Previewer
from controller_service.supervision.record import Cycle
from controller_service.supervision.schedule import Entry

MAX_SAMPLES = 1000
MAX_SECONDS = 8.0  # of processor time for one preview


class Twin:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._previewer = Previewer(config)
        self._dynamics, self._tuning = self._previewer.engine.dynamics, self._previewer.engine.planner.tuning

    def preview(self, state: Mapping[str, Any], last: Mapping[str, Any], change: Mapping[str, Any]) -> str:
        """As JSON, so that the service has nothing to do but pass it on."""
        entry, future = self._previewer.run(state, last, change)
        cycles, note = self._follow(entry, future, last["time"])
        config = self._config
        return Preview(
            start=entry.time,
            times=[cycle.time for cycle in cycles],
            cvs={name: [cycle.cvs[name].estimate for cycle in cycles] for name in config.cv},
            setpoints={name: [cycle.cvs[name].setpoint for cycle in cycles] for name in config.setpoint_cvs},
            mvs={name: [cycle.mvs[name].value for cycle in cycles] for name in config.mv},
            lows={name: [(c.cvs.get(name) or c.mvs[name]).low for c in cycles] for name in entry.limits},
            highs={name: [(c.cvs.get(name) or c.mvs[name]).high for c in cycles] for name in entry.limits},
            specification={
                name: self._specification(name, entry, cycles, last["cvs"][name]["setpoint"])
                for name in config.setpoint_cvs
                if name in entry.setpoints or cycles[-1].cvs[name].status != "out"
            },
            limits=self._limits_met(cycles),
            note=note,
        ).model_dump_json()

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
        settled = dynamics.tangent.flush + 5 * dynamics.slowest_lag
        samples = dynamics.window if dynamics.unstable else min(max(round(settled), 20), MAX_SAMPLES)
        units = config.cv[cv].scale / dynamics.input_spans
        curves = np.vstack((np.zeros(len(units)), dynamics.step_responses(samples)[:, row] * units))
        gains, ramps = dynamics.gains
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

    def _follow(self, entry: Entry, future: Iterator[Cycle], now: float) -> tuple[list[Cycle], str]:
        """Until a horizon after the change, or three if it is slow to reach specification."""
        config, deadline = self._config, time.process_time() + MAX_SECONDS
        horizon, done = self._tuning.horizon * config.sample_time, entry.time + entry.ramp
        reach, cycles = now + MAX_SAMPLES * config.sample_time, []
        if entry.time >= reach:
            reach = min(reach, now + horizon)
        note = "The model could not be computed beyond this."
        for cycle in future:
            cycles.append(replace(cycle, plan=None))
            if cycle.mode != "control":
                note = f"Control would end. {cycle.reason}"
                break
            if cycle.time >= done + horizon * (1 if self._settled(cycle) else 3):
                note = ""
                break
            if cycle.time >= reach or time.process_time() > deadline:
                when = "starts" if cycle.time < entry.time else "has settled"
                note = (
                    f"The preview ends {format_duration(cycle.time - now)} ahead, before the change {when}."
                )
                break
        if not cycles:
            raise RunError("The model could not be computed from the present estimate.")
        return cycles, note

    def _settled(self, cycle: Cycle) -> bool:
        return all(
            abs(cv.estimate - cv.setpoint) <= self._config.cv[name].band
            for name, cv in cycle.cvs.items()
            if cv.estimate is not None and cv.setpoint is not None and cv.status != "out"
        )

    def _specification(self, name: str, entry: Entry, cycles: list[Cycle], old: float) -> Specification:
        band, new = self._config.cv[name].band, entry.setpoints.get(name)
        values, setpoints = np.array([(c.cvs[name].estimate, c.cvs[name].setpoint) for c in cycles], float).T
        if new is None:
            new = next((c.cvs[name].setpoint for c in cycles if c.time >= entry.time), None)
            new = old if new is None else new
        near = np.abs(values - new) <= band
        # It counts as reached once it stays there, unless a later entry takes it elsewhere.
        replaced = cycles[-1].time >= entry.time + entry.ramp and setpoints[-1] != new
        held = near if replaced else np.logical_and.accumulate(near[::-1])[::-1]
        first = int(held.argmax()) if held.any() else None
        off = ~near & ~(np.abs(values - old) <= band)
        return Specification(
            setpoint=new,
            reached=None if first is None else cycles[first].time,
            off=int(off[:first].sum()) * self._config.sample_time,
        )

    def _limits_met(self, cycles: list[Cycle]) -> list[Limit]:
        met: dict[tuple[str, str], Limit] = {}

        def meet(name: str, kind: Any, limit: float, beyond: float, when: float) -> None:
            if beyond > -TOUCHING * self._config.variables[name].scale and (name, kind) not in met:
                met[name, kind] = Limit(variable=name, kind=kind, value=limit, time=when)

        for cycle in cycles:
            for name, value in (cycle.estimates | cycle.writes).items():
                record = cycle.cvs.get(name) or cycle.mvs[name]
                meet(name, "low", record.low, record.low - value, cycle.time)
                meet(name, "high", record.high, value - record.high, cycle.time)
                if name in cycle.writes and record.value is not None:
                    most = self._config.mv[name].move_limit(value - record.value)
                    meet(name, "move", most, abs(value - record.value) - most, cycle.time)
        return list(met.values())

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
