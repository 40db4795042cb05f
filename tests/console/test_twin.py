"""What the twin makes of a preview, and the process that it runs in."""

import asyncio
import json
import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest

from controller_service import Controller
from controller_service.console import previewing
from controller_service.console.twin import Twin
from controller_service.console.worker import Worker
from controller_service.errors import InputError, RunError
from tests import plants
from tests.plants import COLUMN, TransferPlant, config, controlling, element, run, transfer
from tests.service.rig import example

STATIC = plants.merged(
    plants.single(gain=1, lags=[0.01]), {"mv": {"u": {"max_move": 0.1, "move_weight": 1e-6}}}
)


def preview(tables, *entries, **change):
    controller = controlling(tables)
    last = run(controller, TransferPlant(tables, 2), 1)[-1]
    for entry in entries:
        controller.schedule(**entry)
    return json.loads(Twin(controller.config).preview(controller.save(), last.to_dict(), change))


def test_the_time_to_specification_at_the_move_limit():
    found = preview(STATIC, setpoints={"y": 0.5})
    # Five moves of 0.1, of which the first four leave it between the two specifications.
    assert found["specification"] == {
        "y": {"setpoint": 0.5, "reached": found["start"] + 300, "off": 240, "anyway": False}
    }
    assert found["limits"] == [{"variable": "u", "kind": "move", "value": 0.1, "time": found["start"]}]
    assert found["note"] == ""


def test_a_later_entry_does_not_hide_that_this_one_is_reached():
    found = preview(STATIC, {"setpoints": {"y": -0.5}, "after": "25 min"}, setpoints={"y": 0.5})
    assert found["specification"]["y"]["reached"] == found["start"] + 300


def test_a_setpoint_out_of_reach_names_the_limit():
    found = preview(STATIC, setpoints={"y": 1.5})
    assert found["specification"]["y"]["reached"] is None
    assert {"variable": "u", "kind": "high", "value": 1, "time": found["start"] + 540} in found["limits"]


def test_an_entry_is_blamed_only_for_what_it_causes():
    tables = plants.merged(STATIC, transfer({"z": {"v": element(1, 0.01)}}))
    out_of_reach = {"setpoints": {"z": 1.5}}
    found = preview(tables, out_of_reach, setpoints={"y": 0.5})
    assert [limit["variable"] for limit in found["limits"]] == ["u"]
    assert found["specification"]["z"] == {"setpoint": 1.5, "reached": None, "off": 0, "anyway": True}
    assert sorted(found["effects"]) == ["u ends at 0.5 instead of 0.", "y ends at 0.5 instead of 0."]

    found = preview(tables, out_of_reach, limits={"v": [-1, 0.8]}, after="20 min")
    assert [(limit["variable"], limit["value"]) for limit in found["limits"]] == [("v", 0.8)]


def test_a_switch_or_a_limit_can_be_tried():
    coming = {"setpoints": {"y": 0.5}, "after": "3 min"}
    tables = plants.merged(STATIC, transfer({"z": {"v": element(1, 0.01)}}))
    found = preview(tables, coming, switch={"u": False})
    assert found["mvs"]["u"][-1] == 0 and "y ends at 0 instead of 0.5." in found["effects"]
    assert found["effects"][0].startswith("The setpoint of y cannot be reached")
    assert found["specification"]["y"]["anyway"] is False
    assert preview(tables, coming, limits={"u": [-0.9, 0.9]})["effects"] == [
        "Every variable ends where it would without this."
    ]
    with pytest.raises(InputError, match="'w' is not"):
        preview(tables, switch={"w": False})


def test_the_length_is_limited(monkeypatch):
    monkeypatch.setattr(previewing, "MAX_SAMPLES", 150)
    far = preview(STATIC, setpoints={"y": 0.5}, after="30 d")
    assert "before the change starts" in far["note"] and len(far["times"]) < 100
    slow = preview(STATIC, setpoints={"y": 0.5}, ramp="30 d")
    assert "before the change has settled" in slow["note"] and len(slow["times"]) == previewing.MAX_SAMPLES
    monkeypatch.setattr(previewing, "MAX_SECONDS", -1)
    assert len(preview(STATIC, setpoints={"y": 0.5})["times"]) == 1


def test_pairs_follow_the_relative_gain_unless_the_file_names_them():
    # The largest gain of each CV is to b, but the relative gain of x to a is 2.
    tables = transfer(
        {"x": {"b": element(10, 5), "a": element(2, 5)}, "y": {"b": element(10, 5), "a": element(1, 5)}}
    )
    assert Twin(config(tables)).tuning().pairs == {"x": "a", "y": "b"}
    assert Twin(config(tables, {"cv": {"y": {"pair": "a"}}})).tuning().pairs == {"x": "b", "y": "a"}


def test_step_responses_are_the_analytic_ones_in_engineering_units():
    found = json.loads(Twin(config(COLUMN, {"cv": {"top": {"span": 7}}})).responses("top"))
    for name, response in COLUMN["model"]["response"]["top"].items():
        minutes = np.maximum(np.array(found["times"]) / 60 - response["delay"], 0)
        expected = response["gain"] * (1 - np.exp(-minutes / response["lags"][0]))
        assert found["inputs"][name]["values"] == pytest.approx(expected, abs=1e-8)
        assert found["inputs"][name]["gain"] == pytest.approx(response["gain"])


async def test_the_worker_uses_the_model_as_loaded_and_outlives_a_crash(tmp_path):
    loaded = Controller(config(plants.tank(tmp_path))).config
    (tmp_path / "model.py").write_text("raise SystemExit")
    worker, others = Worker(loaded), set(multiprocessing.active_children())
    try:
        asking = asyncio.ensure_future(worker.ask("tuning"))
        while not (started := set(multiprocessing.active_children()) - others) and not asking.done():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        started.pop().kill()
        with pytest.raises(RunError, match="Control is not affected"):
            await asking

        assert (await worker.ask("tuning")).pairs == {"level": "inflow"}
        (process,) = set(multiprocessing.active_children()) - others
        assert os.name == "nt" or os.getpriority(os.PRIO_PROCESS, process.pid) >= min(os.nice(0) + 10, 19)
    finally:
        await worker.close()
    assert not process.is_alive()


def test_a_busy_worker_dies_with_a_killed_service(tmp_path):
    file = example(tmp_path, "reactor")
    (tmp_path / "model.py").write_text("import time\nprint('busy', flush=True)\ntime.sleep(100)")
    script = (
        "import asyncio, sys\n"
        "from controller_service.config import load_config\n"
        "from controller_service.console.worker import Worker\n"
        "asyncio.run(Worker(load_config(sys.argv[1])).ask('tuning'))"
    )
    with subprocess.Popen([sys.executable, "-c", script, file], stdout=subprocess.PIPE, text=True) as service:
        try:
            assert service.stdout.readline() == "busy\n"
        finally:
            service.kill()
        assert (
            service.communicate(timeout=60)[0] == ""
        )  # the output ends only when the worker has let go of it
