"""Controllers in lock-step with their plants, for step tests under control."""

from dataclasses import asdict

import numpy as np

from controller_service import Controller
from controller_service.identification.fitting import fit_cv
from controller_service.identification.steptest.under_control import ControlledTest
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs
from tests.identification.plants import record
from tests.plants import config, element, transfer, values

RESPONSES = {
    "top": {"reflux": element(1.28, 8, 1), "steam": element(-0.9, 10, 3)},
    "bottom": {"reflux": element(0.66, 5, 4), "steam": element(-1.5, 7, 2)},
}


def limits_only(cost=0.0, **top):
    """A column without setpoints. A cost on both MVs drives it to a limit of each CV."""
    cvs = {
        "top": {"limits": [-0.3, 0.7], "noise": 0.004, **top},
        "bottom": {"limits": [-0.7, 0.3], "noise": 0.004},
    }
    mvs = {name: {"limits": [-1, 1], "max_move": 0.1, "cost": cost} for name in ("reflux", "steam")}
    return Controller(config(transfer(RESPONSES) | {"version": 2, "cv": cvs, "mv": mvs}))


class Routes:
    """The routes that the test uses, straight on a controller."""

    def __init__(self, controller, cycles, command=None):
        self.controller, self.cycles = controller, cycles
        self._command = command or (lambda name, /, **arguments: getattr(controller, name)(**arguments))

    def __call__(self, method, path, body=None):
        entries = [asdict(entry) for entry in self.controller.scheduled()]
        if path == "status":
            settings = self.controller.standing().settings
            return self.cycles[-1].to_dict(plan=False) | {"settings": settings, "schedule": entries}
        if method == "POST":
            self._command("schedule", **body)
            return asdict(max(self.controller.scheduled(), key=lambda entry: entry.id))
        if method == "PUT":
            return self._command("set_limits", **body)
        return entries if method == "GET" else self._command("cancel", entry_id=int(path.partition("/")[2]))


class Unit:
    """In control. Without a `plant` of its own, it has the model's, with these factors on its gains."""

    def __init__(self, controller, gain=1.0, plant=None, settle=3):
        self.controller, self.cycles, self.truths, self.news = controller, [], [], []
        self.dcs = Dcs(plant or ModelPlant(controller.config, gain=gain, noise=1), pi=False, enabled=True)
        self.ask = Routes(controller, self.cycles)
        controller.request("control")
        self.step(settle)

    def step(self, count=1):
        for _ in range(count):
            self.cycles.append(self.controller.step(self.dcs.readings()))
            self.truths.append(self.dcs.true_values())
            self.dcs.write(self.cycles[-1].writes)
            self.dcs.advance()

    def test(self, sizes=None, *times):
        return ControlledTest(self.controller.config, self.ask, sizes or {}, *times)

    def run(self, test, samples=100_000):
        """Whether the test goes on after so many samples."""
        for _ in range(samples):
            if not test.advance(self.ask("GET", "status")):
                return False
            self.news += [test.news] if test.news else []
            self.step()
        return True

    def setpoints(self):
        return {name: cv.setpoint for name, cv in self.cycles[-1].cvs.items()}

    def limits(self):
        return {name: (mv.low, mv.high) for name, mv in self.cycles[-1].mvs.items()}

    def excesses(self):
        """For each cycle, by how much a true CV is beyond a limit at most; negative while all are inside."""
        cvs = self.controller.config.cv
        true = np.array([[truth[name] for name in cvs] for truth in self.truths])
        low, high = np.transpose([cv.limits for cv in cvs.values()])
        return np.maximum(low - true, true - high).max(axis=1)

    def identify(self, cv, since):
        cycles, config = self.cycles[since:], self.controller.config
        mvs = {name: values(cycles, name)[1:] for name in config.mv}
        return fit_cv(record(mvs, **{name: values(cycles, name)[:-1] for name in config.cv}), cv).responses
