"""A user's own simulator as the plant, starting from the manual's example."""

import csv
import re
import sys

import numpy as np
import pytest

from controller_service.config import load_config
from controller_service.errors import InputError
from controller_service.simulation.user_plant import UserPlant
from plant_simulators.dcs import Dcs
from tests.runs import controller_file, invoke
from tests.test_docs import blocks

(TANK,) = blocks("simulating.md", "python")
SCENARIO = blocks("simulating.md", "toml")[-1]
CONTROLLER = {
    "sample_time": "10 s",
    "mv": {"inflow": {"limits": [0, 0.1], "nominal": 0.035}},
    "cv": {"level": {"setpoint": 0.6, "span": 1, "nominal": 0.49, "noise": 0.002}},
    "model": {
        "kind": "transfer",
        "time_unit": "s",
        "response": {"level": {"inflow": {"gain": 28, "lags": [56]}}},
    },
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "tank.py").write_text(TANK)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    controller_file(tmp_path / "controller.toml", CONTROLLER)
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def served(folder, *tables):
    config = load_config(controller_file(folder / "controller.toml", CONTROLLER, *tables))
    return Dcs(UserPlant(folder / "tank.py", config, 0, {}))


def simulated(folder, *options):
    invoke("simulate", "controller.toml", "scenario.toml", "--csv", "run.csv", *options)
    rows = list(csv.DictReader((folder / "run.csv").read_text().splitlines()))
    return {name: np.array([float(row[name]) for row in rows]) for name in ("inflow", "level", "level.true")}


def test_the_manuals_tank_is_controlled_through_its_leak(folder):
    run = simulated(folder)
    assert run["level.true"][-40:].mean() == pytest.approx(0.6, abs=0.002)
    assert run["inflow"][-40:].mean() == pytest.approx(0.05 * 0.6**0.5 + 0.005, rel=0.01)
    assert np.std(run["level"] - run["level.true"]) == pytest.approx(0.002, rel=0.2)
    # Its first step shows that the option has arrived.
    assert run["level.true"][1] == pytest.approx(0.49 + 10 * (run["inflow"][0] - 0.035) / 2.5)
    assert np.array_equal(simulated(folder)["level"], run["level"])
    assert not np.array_equal(simulated(folder, "--seed", 1)["level"], run["level"])


def test_compare_runs_a_pi_loop_on_it_too(folder):
    with (folder / "scenario.toml").open("a") as file:
        file.write('[pi.inflow]\ncv = "level"\ngain = 0.005\nreset_time = "1 min"\n')
    shown = invoke("compare", "controller.toml", "scenario.toml")
    assert "the simulator in tank.py" in shown
    ours, theirs = (float(re.search(rf"^ *{who} +(\S+)", shown, re.M)[1]) for who in ("controller", "PI"))
    assert 0 < ours < theirs


def test_dvs_flags_switches_analysers_and_bad_readings(folder):
    (folder / "neighbour_of_the_tank.py").write_text("START = 3.0")
    (folder / "tank.py").write_text("""
from __future__ import annotations
from dataclasses import dataclass
from neighbour_of_the_tank import START

@dataclass
class Simulator:
    seed: int
    level: float | None = START
    inputs = {"inflow": 0, "spill": 1, "washing": False, "broken": False}

    def advance(self, inputs, seconds):
        self.level = None if inputs["broken"] else START + inputs["spill"] + inputs["washing"]

    def read(self):
        return {"level": self.level, "unused": "text"}
""")
    dcs = served(
        folder, {"dv": {"spill": {}}, "flag": {"washing": {}}, "cv": {"level": {"interval": "1 min"}}}
    )
    seen = []
    for name, value in [("spill", 2), ("spill", 2), ("washing", True), ("broken", True)]:
        dcs.set(name, value)
        dcs.advance()
        seen.append([dcs.readings()[key] for key in ("level", "level.sample", "spill", "washing")])
    assert seen[:3] == [[5, 1, 2, False], [5, 1, 2, False], [6, 2, 2, True]]
    assert (seen[3][0], dcs.true_values()["level"]) == (None, 6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import random", "import randm", "tank.py, line 2: ModuleNotFoundError"),
        ("class Simulator:", "class Simulator", "tank.py, line 5: SyntaxError"),
        ("class Simulator", "class Tank", "no class Simulator"),
        ("seed, area=2.0", "seed", r"line 6: Simulator\(seed, area\) cannot be called"),
        ("inputs, seconds", "inputs", r"line 11: Simulator needs def advance\(self, inputs, seconds\)"),
        ("def read", "def measure", r"needs def read\(self\)"),
        ("self.inputs", "self.start", "needs `inputs`"),
        ('{"inflow":', '{"in_flow":', "lacks the controller's 'inflow'; did you mean 'in_flow'"),
        ('"leak": 0.0', '"leak": "none"', "leak is 'none'; give a finite number"),
        ('{"level":', '{"Level":', r"line 15: read\(\) lacks the controller's 'level'; did you mean 'Level'"),
        ("return {", "{", r"line 15: read\(\) returned None"),
        ('true": self.level', 'true": [1]', r"gave \[1\] for level.true"),
        ('true": self.level', 'true": None', "starts with no value for level"),
        ('+ inputs["leak"]', '+ inputs["leek"]', "line 12: KeyError: 'leek'"),
        ('+ inputs["leak"]', '+ inputs["leak"] * 1000', r"line 12: ValueError: .* \(310 s into the run\)"),
        ("import random", "raise SystemExit(0)", "line 2: SystemExit"),
    ],
)
def test_a_mistake_is_told_by_its_file_and_line(folder, old, new, message):
    edit(folder / "tank.py", old, new)
    with pytest.raises(InputError, match=message):
        invoke("simulate", "controller.toml", "scenario.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tank.py", "plantmpc plant tank.py --from CONTROLLER.toml"),
        ("--from tank.py", "plantmpc plant tank.py --from CONTROLLER.toml"),
        ("tank.py --from controller.toml --noise 0", "do not apply to a simulator"),
        ("tank.py --from controller.toml --option height=2", "unexpected keyword argument 'height'"),
        ("gone.py --from controller.toml", "gone.py: cannot be read"),
    ],
)
def test_plant_says_how_to_serve_a_simulator(arguments, message):
    with pytest.raises(InputError, match=message):
        invoke("plant", *arguments.split(), "--port", 0)


def test_plant_hands_its_server_the_simulator_with_its_options(folder, monkeypatch):
    servers = []

    async def serve(server, *_):
        servers.append(server)

    monkeypatch.setattr("controller_service.cli.plant._serve", serve)
    edit(folder / "tank.py", '"leak": 0.0', '"leak": area / 1000')
    invoke("plant", "tank.py", "--from", "controller.toml", "--option", "area=4")
    assert (servers[0].dcs.get("inflow"), servers[0].dcs.get("leak")) == (0.035, 0.004)


def test_a_factor_that_would_do_nothing_is_refused(folder):
    edit(folder / "scenario.toml", "options = { area = 2.5 }", "gain_factor = 1.2")
    with pytest.raises(InputError, match="gain_factor: does not apply to a simulator"):
        invoke("simulate", "controller.toml", "scenario.toml")
