"""Files written by each format version. They are never edited: every later plantmpc must open them whole."""

import json
import math
import shutil
from pathlib import Path

import pytest

from controller_service import Controller
from controller_service.console.logins import Logins
from controller_service.console.users import load_users
from controller_service.service import Service
from controller_service.store import Reader
from tests.tools import plantmpc


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1")


def test_controller_and_scenario_files(v1):
    assert Controller.from_file(v1 / "transfer.toml").config.mv["bottoms_duty"].cost == 1
    assert "never shed" in plantmpc("simulate", v1 / "controller.toml", v1 / "scenario.toml").stdout


def test_a_saved_state(v1):
    controller = Controller.from_file(v1 / "controller.toml")
    assert controller.restore(json.loads((v1 / "state.json").read_text())) == []
    assert [entry.setpoints["ash"] for entry in controller.scheduled()] == [28]
    assert controller.step({}).estimates["basis_weight"] == pytest.approx(56, abs=1)


async def test_a_data_folder(v1):
    service = Service(v1 / "controller.toml", data=v1 / "data", speed=math.inf)
    entries, settings, notices = service.scheduled(), service.settings(), service.notices
    await service.close()
    assert [(entry.note, entry.ramp, entry.disturbances) for entry in entries] == [
        ("größere Rolle", 300, {"speed": 1550})
    ]
    assert (
        settings["filler"]["high"],
        settings["ash"]["weight"],
        settings["tray_consistency"]["masked"],
    ) == (3.5, 3, True)
    assert notices == []

    reader = Reader(v1 / "data")
    assert reader.history(0, math.inf).values["basis_weight"]["value"] == pytest.approx([56] * 30, abs=1.5)
    actions = {change.action for change in reader.audit(0, math.inf, 100) if change.user == "shift_a"}
    assert actions == {"high", "schedule", "weight", "masked"}
    assert load_users(v1 / "data")["shift_a"].accepts("only for this fixture")


def test_users_and_tokens_of_version_2():
    logins = Logins(Path(__file__).parent / "v2" / "data", "")
    assert logins.users()["shift_a"].accepts("only for this fixture")
    assert logins.identify(f"plantmpc-{'0' * 48}-token", "") == ("token historian", "viewer")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_file_keeps_giving_the_moves_that_its_release_gave(version):
    """The records are of healthy closed loops, without a CV limit in play."""
    folder = Path(__file__).parent
    for record in json.loads((folder / "moves" / f"{version}.json").read_text()):
        controller = Controller.from_file(folder / record["file"])
        controller.request("control")
        controller.schedule(record["setpoints"], after=record["after"])
        for readings, writes in record["cycles"]:
            assert controller.step(readings).writes == pytest.approx(writes, rel=1e-6, abs=1e-7)


def test_a_file_and_a_saved_state_of_version_2():
    folder = Path(__file__).parent / "v2"
    controller = Controller.from_file(folder / "controller.toml")
    assert controller.config.mv["steam"].move_limits == (2, 0.5)
    assert controller.restore(json.loads((folder / "state.json").read_text())) == []
    assert [entry.setpoints for entry in controller.scheduled()] == [{"moisture": 7.5}]
    cycle = controller.step({"moisture": 0.0})
    assert (
        cycle.estimates["moisture"] == pytest.approx(8.3, abs=0.1)
        and cycle.cvs["moisture"].innovation is None
    )
