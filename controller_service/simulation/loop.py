"""The closed loop, offline: the same cycle as the service's, around a simulated DCS."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller_service.config import Config, load_config
from controller_service.config.bindings import reading_keys
from controller_service.config.files import suggest
from controller_service.config.values import format_duration
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.models.model import Array
from controller_service.simulation.model_plant import ModelPlant
from controller_service.simulation.scenario import PiLoop, Scenario
from controller_service.simulation.script import Script, blaming, tell
from controller_service.simulation.user_plant import UserPlant
from controller_service.supervision.record import Cycle, Mode
from plant_simulators.dcs import Dcs
from plant_simulators.process import Description, Pi, Process
from plant_simulators.registry import make_plant

RUNAWAY = 1000  # spans from where a CV started


class Notice(NamedTuple):
    time: float
    text: str


class Trace:
    """What a run did. Row k holds the readings of sample k, and the MVs that acted from then on."""

    def __init__(self, config: Config, script: Script, dcs: Dcs) -> None:
        self.config, self.script, self.sample_time = config, script, dcs.description.sample_time
        self.time = self.sample_time * np.arange(script.samples, dtype=float)
        self.true = self._columns(*config.variables)
        self.measured = self._columns(*config.cv, *config.dv, *config.flag)
        self.estimates = self._columns(*config.cv)
        self.tracked = self._columns(*(name for name, cv in config.cv.items() if cv.tracks))  # setpoints
        self.masked = {name: np.zeros(script.samples, dtype=bool) for name in config.cv}
        self.modes = [Mode.OFF] * script.samples
        self.start = dcs.true_values()
        self.refusals: list[Notice] = []  # each time that control was shed, or did not start
        self.conditions: dict[tuple[str, str], Notice] = {}  # when each was first seen
        self.lasted = Counter[tuple[str, str]]()  # in samples
        self.stopped: Notice | None = None  # why it ended early; the remaining rows are NaN
        self._reason = ""

    @property
    def controlling(self) -> Array:
        return np.array([mode is Mode.CONTROL for mode in self.modes])

    @property
    def setpoints(self) -> dict[str, Array]:
        """The scenario's, or the controller's own where they track."""
        return self.script.setpoints | {
            name: np.where(np.isnan(column), self.script.setpoints[name], column)
            for name, column in self.tracked.items()
        }

    def note(self, k: int, cycle: Cycle) -> None:
        self.modes[k] = cycle.mode
        for name, cv in cycle.cvs.items():
            self.estimates[name][k], self.masked[name][k] = cv.estimate, cv.masked
        for name, column in self.tracked.items():
            column[k] = cycle.cvs[name].setpoint
        for condition in cycle.conditions:
            if (key := condition[:2]) not in self.conditions:
                self.conditions[key] = Notice(self.time[k], condition.message)
            self.lasted[key] += 1
        if cycle.reason and cycle.reason != self._reason:
            self.refusals.append(Notice(self.time[k], cycle.reason))
        self._reason = cycle.reason

    def _columns(self, *names: str) -> dict[str, Array]:
        return {name: np.full(len(self.time), np.nan) for name in names}


def build_dcs(scenario: Scenario, config: Config, seed: int | None = None) -> Dcs:
    """The scenario's plant, at its start. `config` lends its model unless the scenario names another plant."""
    with blaming("plant"):
        process = _process(scenario, config, scenario.plant.seed if seed is None else seed)
    if scenario.pi is not None:
        plant = process.description
        process.description = replace(plant, baseline=_baseline(scenario.pi, plant))  # type: ignore[misc]
    return Dcs(process, enabled=True)


def prepare(scenario: Scenario, config: Config, dcs: Dcs) -> Script:
    """Raises InputError unless the three fit together."""
    plant = dcs.description
    for kind, variables in (("mv", plant.mvs), ("cv", plant.cvs), ("dv", plant.dvs), ("flag", plant.flags)):
        known = [variable.name for variable in variables]
        for name in getattr(config, kind):
            if name not in known:
                raise InputError(
                    f"plant: {plant.name} lacks the controller's {kind}.{name} ({suggest(name, known)}); rename "
                    "it, or remove plant.name to simulate the controller's own model"
                )
    if round(config.sample_time / plant.sample_time, 9) % 1 or config.sample_time < plant.sample_time / 2:
        raise InputError(
            f"plant: {plant.name} is sampled every {format_duration(plant.sample_time)}; make the controller's "
            "sample_time a whole multiple of that"
        )
    return Script(scenario, config, dcs)


def simulate(
    scenario: Scenario,
    config: Config,
    dcs: Dcs,
    controller: Controller | None,
    tick: Callable[[], object] = lambda: None,
) -> Trace:
    """Run a fresh controller, or with None the DCS's PI alone. `tick` is called in every sample."""
    script = prepare(scenario, config, dcs)
    trace, keys, cycle = Trace(config, script, dcs), reading_keys(config), None
    every = round(config.sample_time / trace.sample_time)
    dcs.fresh_for *= every
    if controller:
        controller.request("control")
    for k in range(script.samples):
        _set_plant(dcs, script, k)
        readings, true = dcs.readings(), dcs.true_values()
        for name, cv in config.cv.items():
            if not abs(true[name] - trace.start[name]) < RUNAWAY * cv.scale:
                what = (
                    f"ran away by {RUNAWAY} spans" if math.isfinite(true[name]) else "could not be computed"
                )
                trace.stopped = Notice(trace.time[k], f"{name} {what}.")
                return trace
        if controller and k % every == 0:
            for sample in range(k - every + 1, k + 1):
                for event in script.events(sample):
                    tell(controller, event)
            cycle = controller.step({key: value for key, value in readings.items() if key in keys})
            dcs.in_control = cycle.mode is Mode.CONTROL
            dcs.write(cycle.writes)
        if cycle:
            trace.note(k, cycle)
        dcs.advance()
        true |= {name: loop.sp for name, loop in dcs.loops.items()}
        for columns, values in ((trace.true, true), (trace.measured, readings)):
            for name, column in columns.items():
                column[k] = values[name]
        tick()
    return trace


def _process(scenario: Scenario, config: Config, seed: int) -> Process:
    plant = scenario.plant
    if plant.name is not None:
        return make_plant(plant.name, seed, plant.noise, plant.options)
    if plant.simulator:
        return UserPlant(plant.simulator, config, seed, plant.options)
    return ModelPlant(
        load_config(plant.file) if plant.file else config,
        gain=plant.gain_factor,
        delay=plant.delay_factor,
        parameters=plant.parameters,
        noise=plant.noise,
        seed=seed,
    )


def _set_plant(dcs: Dcs, script: Script, k: int) -> None:
    for name, value in script.changes(k).items():
        dcs.set(name, value)
    # The PI follows the same setpoints, for whenever it has the loops.
    for name, track in script.setpoints.items():
        if track[k] != (track[k - 1] if k else math.nan):
            low, high = dcs.settings[f"{name}.setpoint"].range
            dcs.set(f"{name}.setpoint", min(max(float(track[k]), low), high))


def _baseline(loops: Mapping[str, PiLoop], plant: Description) -> tuple[Pi, ...]:
    for mv, loop in loops.items():
        for name, variables, kind in (
            (mv, plant.mvs, "an MV"),
            (loop.cv, plant.cvs, "a CV"),
            (loop.frozen_by, plant.flags, "a flag"),
        ):
            known = [variable.name for variable in variables]
            if name is not None and name not in known:
                raise InputError(f"pi.{mv}: {name!r} is not {kind} of the plant; {suggest(name, known)}")
    return tuple(Pi(mv, loop.cv, loop.gain, loop.reset_time, loop.frozen_by) for mv, loop in loops.items())
