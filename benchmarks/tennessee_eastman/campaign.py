"""The scenario, played on the plant's side: by an operator at the DCS's setpoint tags, or on the base loops alone."""

from pathlib import Path

import numpy as np

from controller_service.errors import InputError
from controller_service.simulation.scenario import load_scenario
from controller_service.simulation.script import Script
from controller_service.simulation.user_plant import UserPlant
from plant_simulators.dcs import Dcs

HERE = Path(__file__).parent
SCENARIO = load_scenario(HERE / "scenario.toml")


class Campaign(Dcs):
    """It keeps the true plant in every sample."""

    def __init__(self, config, seed, **options):
        super().__init__(UserPlant(SCENARIO.plant.simulator, config, seed, options))
        self.config, self.script = config, Script(SCENARIO, config, self)
        self.rows, self.shutdown = [], ""

    def advance(self):
        followed = all(loop.age == 0 for loop in self.loops.values()) and self.enabled
        self.rows.append(self.true_values() | {"in_control": followed})
        try:
            super().advance()
        except InputError as error:
            self.shutdown = str(error)
            raise
        if self.sample < self.script.samples:
            for name, value in self.script.changes(self.sample).items():
                self.set(name, value)
            for name, track in self.script.setpoints.items():
                self.set(f"{name}.setpoint", float(track[self.sample]))

    def column(self, name):
        """Not a number from a shutdown on."""
        values = [row[name] for row in self.rows[: self.script.samples]]
        return np.array(values + [np.nan] * (self.script.samples - len(values)), float)


def base_loops_alone(config, seed, g_feedback):
    """An operator gives the same setpoints to the base loops, and stops raising the rate at a valve's limit."""
    plant = Campaign(config, seed, g_feedback=g_feedback)
    trim = plant.get("g_sp") - config.cv["product_g"].setpoint
    room = True
    while plant.sample < plant.script.samples:
        readings = plant.readings()
        room = room and all(readings[name] < config.cv[name].limits[1] for name in ("d_valve", "e_valve"))
        if room:
            plant.set("rate_sp", plant.get("production.setpoint"))
        plant.set("g_sp", plant.get("product_g.setpoint") + trim)
        try:
            plant.advance()
        except InputError:
            break
    return plant
