"""The real closed loop, limits included, after a small upset of a plant that may differ from the model."""

import math
import time
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.values import format_duration
from controller_service.controller import Controller
from controller_service.engine import Engine
from controller_service.errors import RunError
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs

UPSET = 0.02  # of span, on every CV


class Ending(NamedTuple):
    stable: bool
    verdict: str
    at_limits: set[str]  # MVs


class Bench:
    """A run raises TimeoutError after the `deadline`, on the monotonic clock."""

    def __init__(self, config: Config, engine: Engine, deadline: float) -> None:
        self._controller, self._deadline = Controller(config, engine=engine), deadline
        self._controller.request("control")
        self._start, tuning = self._controller.save(), engine.planner.tuning
        sensors = [3 * round(config.samples(cv.delay + (cv.interval or 0))) for cv in config.cv.values()]
        dead_time = int(engine.dynamics.dead_times.max())
        self._window = max(20, 2 * (tuning.samples - tuning.horizon), 2 * dead_time, *sensors)
        self._samples = min(10 * max(tuning.horizon, self._window), 4000)

    def run(self, plant: ModelPlant) -> Ending:
        self._controller.restore(self._start)
        dcs = Dcs(plant, pi=False, enabled=True)
        stable, verdict = _settle(self._controller, dcs, self._window, self._samples, self._deadline)
        values = dcs.readings() if stable else {}
        at_limits = {
            name
            for name, mv in self._controller.config.mv.items()
            if name in values
            and min(abs((values[name] or 0) - limit) for limit in mv.limits) < 1e-3 * mv.scale
        }
        return Ending(stable, verdict, at_limits)


def _settle(controller: Controller, dcs: Dcs, window: int, samples: int, deadline: float) -> tuple[bool, str]:
    config, history = controller.config, []
    spans = np.array([variable.scale for variable in (*config.mv.values(), *config.cv.values())])
    for k in range(samples):
        if time.monotonic() > deadline:
            raise TimeoutError
        try:
            readings = dcs.readings()
            cycle = controller.step(readings)
            dcs.write(cycle.writes)
            dcs.advance()
        except (ArithmeticError, RunError):
            return False, "runs away"
        if any(math.isnan(value) for value in dcs.true_values().values()):
            return False, "the plant's equations failed; guard their roots and logarithms"
        if cycle.mode != "control":
            return False, f"control is shed: {cycle.reason}"
        if k == 0:
            for i, (name, cv) in enumerate(config.cv.items()):
                dcs.set(f"{name}.offset", UPSET * cv.scale * math.cos(2 * i))
        history.append(np.array([readings[name] for name in (*config.mv, *config.cv)], dtype=float) / spans)
        if k > window and np.ptp(history[-window:], axis=0).max() < UPSET / 50:
            return True, f"settles in {format_duration((k - window) * config.sample_time, 2)}"
    before, last = (np.ptp(part, axis=0).max() for part in np.array_split(np.array(history), 4)[2:])
    return (True, "settles slowly") if last < 0.8 * before else (False, "does not settle")
