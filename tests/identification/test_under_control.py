import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest

from controller_service import Controller
from controller_service.config import load_config
from controller_service.errors import InputError, RunError
from controller_service.identification.steptest.under_control import SetpointTest
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs
from tests.console.desk import TOKEN, desk
from tests.identification.test_identify import run
from tests.service.rig import example
from tests.store.recording import Recording
from tests.test_docs import blocks


class Routes:
    """The three routes that the test uses, straight on a controller."""

    def __init__(self, controller, cycles, command=None):
        self.controller, self.cycles = controller, cycles
        self._command = command or (lambda name, **arguments: getattr(controller, name)(**arguments))

    def __call__(self, method, path, body=None):
        entries = [asdict(entry) for entry in self.controller.scheduled()]
        if path == "status":
            return self.cycles[-1].to_dict() | {
                "settings": self.controller.standing().settings,
                "schedule": entries,
            }
        if method == "POST":
            self._command("schedule", **body)
            return {"id": max(entry.id for entry in self.controller.scheduled())}
        return entries if method == "GET" else self._command("cancel", entry_id=int(path.partition("/")[2]))


class Column:
    def __init__(self, file, gain=1.0, plant=None):
        self.controller, self.cycles = Controller.from_file(file), []
        self.dcs = Dcs(
            ModelPlant(plant or self.controller.config, gain=gain, noise=1), pi=False, enabled=True
        )
        self.ask = Routes(self.controller, self.cycles)
        self.controller.request("control")
        self.step(3)

    def step(self, count=1):
        """Gives the true errors."""
        errors = []
        for _ in range(count):
            self.cycles.append(self.controller.step(self.dcs.readings()))
            errors += [self.dcs.true_values()[name] - cv.setpoint for name, cv in self.cycles[-1].cvs.items()]
            self.dcs.write(self.cycles[-1].writes)
            self.dcs.advance()
        return errors

    def setpoints(self):
        return {name: cv.setpoint for name, cv in self.cycles[-1].cvs.items()}

    def test(self, samples):
        test = SetpointTest(self.controller.config, self.ask, {}, 1200)
        for _ in range(samples):
            assert test.advance(self.ask("GET", "status"))
            self.step()
        return test


def test_a_test_that_dies_leaves_the_setpoints_to_return_by_themselves(tmp_path):
    column = Column(example(tmp_path))
    homes = column.setpoints()
    column.test(10)
    assert all(column.setpoints()[name] != home for name, home in homes.items())
    column.step(round((column.controller.scheduled()[-1].time - column.cycles[-1].time) / 60))
    assert column.setpoints() == homes and not column.controller.scheduled()


def test_an_operators_setpoint_ends_the_test_and_stands(tmp_path):
    column = Column(example(tmp_path))
    homes, test = column.setpoints(), column.test(10)
    column.controller.schedule({"top": 96.1234})
    assert not test.advance(column.ask("GET", "status")) and "setpoint of top" in test.failure
    test.finish()
    column.step()
    assert column.setpoints() == homes | {"top": 96.1234} and not column.controller.scheduled()


def test_steps_stay_inside_limits_and_need_control(tmp_path):
    column = Column(example(tmp_path))
    home, config = column.setpoints()["top"], column.controller.config
    column.controller.set_limits("top", high=home + 0.2)
    assert f"and {home + 0.1:.5g}" in SetpointTest(config, column.ask, {"top": 0.5}).describe()
    with pytest.raises(InputError, match="must be a CV with a setpoint"):
        SetpointTest(config, column.ask, {"reflux": 0.1})
    test = column.test(2)
    column.controller.request("off")
    column.step()
    assert not test.advance(column.ask("GET", "status")) and "left control" in test.failure
    with pytest.raises(RunError, match="not in control"):
        SetpointTest(config, column.ask, {})


def test_the_command_steps_a_running_service(tmp_path):
    with desk(tmp_path) as plant, plant.serve() as link, ThreadPoolExecutor(1) as pool:
        plant.control()
        address = f"{link.partition('?')[0]}?token={TOKEN}"
        options = [
            "--http",
            address,
            "--step",
            "top=0.1",
            "--settling-time",
            "4 min",
            "--duration",
            "40 min",
            "--yes",
        ]
        setpoints = [plant.service.settings()["top"]["setpoint"]]
        over = threading.Event()

        def turn():
            for _ in range(2000):
                plant.step()
                setpoints.append(plant.service.settings()["top"]["setpoint"])
                if over.is_set():
                    break

        turning = pool.submit(turn)
        try:
            assert "back where they started" in run("steptest", tmp_path / "controller.toml", *options)
        finally:
            over.set()
        turning.result()
        plant.step()
        assert np.ptp(setpoints) == pytest.approx(0.2)
        assert plant.service.settings()["top"]["setpoint"] == setpoints[0]


def test_the_tutorial_names_refits_and_reloads_a_doubled_gain(tmp_path, monkeypatch):
    """In lock-step: the plant, the service and the steps are in this process."""
    file, doubled = example(tmp_path), {"top.reflux": 2.0}
    old, right = load_config(file), tmp_path / "right.toml"
    right.write_text(file.read_text().replace("gain = 12.8", "gain = 25.6"))
    with Recording(file).running() as service:
        service.dcs = Dcs(ModelPlant(old, gain=doubled, noise=1), pi=False, enabled=True)
        service.ask("request", mode="control")
        service.step(20)
        ask = Routes(service.controller, service.cycles, service.ask)
        test = SetpointTest(old, ask, {})
        while test.advance(ask("GET", "status")):
            service.step()
        test.finish()
        service.step(60)
    assert not test.failure and {cycle.mode for cycle in service.cycles[2:]} == {"control"}

    raised = {(*each[:2], each.detail[:11]) for cycle in service.cycles for each in cycle.conditions}
    assert {each for each in raised if each[0] == "wrong_gain"} == {("wrong_gain", "top", "from reflux")}
    monkeypatch.chdir(tmp_path)
    commands = {
        line.split()[1]: line.split()[1:] for line in "".join(blocks("tutorial-upkeep.md", "sh")).splitlines()
    }
    said = run(*commands["report"])
    ((cv, mv, factor),) = re.findall(r"of (\w+) to (\w+) no longer fits: the plant has (\S+) times", said)
    assert (cv, mv, float(factor)) == ("top", "reflux", pytest.approx(2, rel=0.1))

    refitted, true = Column(file, doubled), Column(right, doubled, old)
    run(*commands["identify"])
    refitted.controller.reload(file)
    errors = []
    for column in (refitted, true):
        column.controller.schedule({"top": column.setpoints()["top"] + 0.5}, after="20 min")
        errors.append(column.step(100))
        column.dcs.set("bottom.offset", 0.3)
        errors[-1] += column.step(100)
    assert {cycle.mode for cycle in refitted.cycles[2:]} == {"control"}
    assert np.abs(errors[0]).sum() < 1.2 * np.abs(errors[1]).sum()
