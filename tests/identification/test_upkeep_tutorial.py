"""The commands of docs/tutorial-upkeep.md, as they are written there.

`plant` and `run` keep to the clock, so plants and services in lock-step stand in for those two.
"""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager

import numpy as np
import pytest

from controller_service import Controller
from controller_service.config import load_config
from controller_service.identification.steptest.under_control import ControlledTest
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs
from tests.console.desk import TOKEN, desk
from tests.identification.test_identify import run
from tests.identification.units import Routes, Unit
from tests.store.recording import Recording
from tests.test_docs import blocks

COMMANDS = {
    line.split()[1]: line.split()[1:] for line in "".join(blocks("tutorial-upkeep.md", "sh")).splitlines()
}
DOUBLED = {"top.reflux": 2.0}


def command(name, *more, link=""):
    address = f"{link.partition('?')[0]}?token={TOKEN}"
    return run(*(address if word == "LINK" else word for word in COMMANDS[name]), *more)


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    """The folder after a whole step test on the changed column, and the cycles."""
    folder = tmp_path_factory.mktemp("upkeep")
    with chdir(folder):
        command("init")
    file = folder / "controller.toml"
    (folder / "old.toml").write_text(file.read_text())
    with Recording(file).running() as service:
        service.dcs = Dcs(ModelPlant(load_config(file), gain=DOUBLED, noise=1), pi=False, enabled=True)
        service.ask("request", mode="control")
        service.step(20)
        ask = Routes(service.controller, service.cycles, service.ask)
        test = ControlledTest(service.controller.config, ask, {})
        while test.advance(ask("GET", "status")):
            service.step()
        test.finish()
        service.step(60)
    assert not test.failure and {cycle.mode for cycle in service.cycles[2:]} == {"control"}
    with chdir(folder):
        report = command("report")
        command("identify")
        command("check")
    return folder, service.cycles, report


def test_a_condition_and_the_report_name_the_doubled_gain(tested):
    _, cycles, report = tested
    assert "top.reflux=2" in COMMANDS["plant"]
    raised = [[each for each in cycle.conditions if each.code == "wrong_gain"] for cycle in cycles]
    assert {(each.variable, each.detail[:11]) for found in raised for each in found} == {
        ("top", "from reflux")
    }
    assert sorted(map(bool, raised)) == list(map(bool, raised))  # once raised, it stays
    ((cv, mv, factor),) = re.findall(r"of (\w+) to (\w+) no longer fits: the plant has (\S+) times", report)
    assert (cv, mv, float(factor)) == ("top", "reflux", pytest.approx(2, rel=0.1))


def test_the_refitted_model_controls_like_a_true_one(tested):
    folder = tested[0]
    old, right = folder / "old.toml", folder / "right.toml"
    right.write_text(old.read_text().replace("gain = 12.8", "gain = 25.6"))
    refitted, true = (
        Unit(Controller.from_file(file), plant=ModelPlant(load_config(old), gain=DOUBLED, noise=1))
        for file in (old, right)
    )
    refitted.controller.reload(folder / "controller.toml")
    errors = []
    for unit in (refitted, true):
        unit.controller.schedule({"top": unit.setpoints()["top"] + 0.5}, after="20 min")
        unit.step(100)
        unit.dcs.set("bottom.offset", 0.3)
        unit.step(100)
        pairs = list(zip(unit.cycles, unit.truths, strict=True))[3:]
        errors.append(
            sum(abs(truth[name] - cv.setpoint) for cycle, truth in pairs for name, cv in cycle.cvs.items())
        )
    assert {cycle.mode for cycle in refitted.cycles[2:]} == {"control"}
    assert errors[0] < 1.2 * errors[1]


@contextmanager
def turning(plant):
    """Gives the settings of each cycle that the service makes meanwhile."""
    seen, over = [plant.service.settings()], threading.Event()

    def turn():
        while not over.is_set() and len(seen) < 2000:
            assert plant.step().mode == "control"
            seen.append(plant.service.settings())

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(turn)
        try:
            yield seen
        finally:
            over.set()
        job.result()
    plant.step()
    seen.append(plant.service.settings())


def test_steptest_and_reload_work_on_a_running_service(tested, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "controller.toml"
    with desk(tmp_path) as plant, plant.serve() as link:
        plant.control()
        plant.portal.call(
            lambda: plant.service.command("ann", "switch", name="bottom", on=False)
        )  # an MV is spare
        with turning(plant) as seen:
            short = "--step top=0.1 --step steam=0.02 --settling-time 10min --duration 40min"
            assert "back where they started" in command("steptest", *short.split(), link=link)
        assert np.ptp([each["top"]["setpoint"] for each in seen]) == pytest.approx(0.2)
        assert any(each["steam"] != seen[0]["steam"] for each in seen)
        assert seen[-1] == seen[0] and not plant.service.scheduled()

        refitted = (tested[0] / "controller.toml").read_text()
        file.write_text(file.read_text().partition("[model]")[0] + "".join(refitted.partition("[model]")[1:]))
        with turning(plant):
            said = command("reload", link=link)
        assert "Reloaded" in said and re.search(r"top\.reflux.*12\.8.*2[56]\.", said)
