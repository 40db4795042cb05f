"""The step test: going on after an interruption."""

import json
from pathlib import Path

import numpy as np
import pytest

from controller_service.config import load_config
from controller_service.errors import InputError
from controller_service.identification.steptest import bookmark
from controller_service.identification.steptest.stepping import StepTest
from tests import plants
from tests.identification.step_rig import Apart, column, write
from tests.opcua.test_commands import run


def test_a_resumed_test_keeps_its_place_its_sizes_and_its_homes(tmp_path):
    rig = Apart(gain=10, duration=240)
    rig.run(150)
    position, left = rig.test.position, rig.mvs
    assert (abs(left["a"]), abs(left["b"])) == pytest.approx((0.1, 0.07))
    rig.resume(tmp_path)
    rig.dcs.set("a", 0.05)  # by an operator, meanwhile
    plan = rig.test.describe(rig.dcs.readings())
    assert "between -0.05 and 0.15" in plan
    assert "between -0.1 and 0.1" in plan
    rest = rig.run()
    assert len(rest) == pytest.approx(240 - position + rig.test.plan.lead, abs=3)
    assert np.abs(column(rest, "b")).max() == pytest.approx(0.07)
    assert (rig.test.failure, rig.mvs) == ("", {"a": 0.05, "b": 0})


def test_a_loop_that_was_moved_in_local_is_not_taken_back_by_a_resumed_test(tmp_path):
    rig = Apart(gain=1, duration=90)
    rig.run(30)
    rig.dcs.set("a.remote", False)
    rig.dcs.set("a", 0.03)
    rig.run(5)
    rig.resume(tmp_path)
    rig.dcs.set("a.remote", True)
    rig.run()
    assert rig.mvs == {"a": 0.03, "b": 0}


STORED = {
    "version": 1,
    "name": "column",
    "sample_time": 60.0,
    "settling": 60.0,
    "samples": 420,
    "position": 100,
    "seed": 0,
    "mv": {
        "reflux": {"unit": "", "size": 0.1, "scale": 1.0, "threatened": [], "home": 1.95, "left_at": 2.05}
    },
    "files": {"d.csv": 100},
}


def test_a_bookmark_of_version_1_opens_and_cannot_send_an_mv_far(tmp_path):
    config = load_config(write(tmp_path))
    for home, shown in ((1.95, "between 1.85 and 2.05"), (1.6, "between 1.95 and 2.15")):
        stored = plants.merged(STORED, {"mv": {"reflux": {"home": home}}})
        (tmp_path / "d.csv.resume.json").write_text(json.dumps(stored))
        plan = StepTest.resume(config, bookmark.load(tmp_path / "d.csv", config)).describe({"reflux": 2.05})
        assert "from 23 % done" in plan
        assert shown in plan


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (None, "there is no d.csv.resume.json"),
        ("{", "not JSON"),
        ([], "is damaged"),
        (STORED | {"position": "end"}, "is damaged .position"),
        (STORED | {"version": 2}, "newer than this plantmpc"),
        (STORED | {"sample_time": 30}, "made with sample_time = 30"),
        (STORED | {"mv": {"feed": STORED["mv"]["reflux"]}}, "mv.feed"),
        (STORED | {"mv": {}}, "is damaged .mv"),
    ],
)
def test_a_test_is_not_resumed_from_a_bookmark_that_does_not_fit(tmp_path, monkeypatch, stored, message):
    monkeypatch.chdir(tmp_path)
    Path("d.csv").write_text("")
    if stored is not None:
        Path("d.csv.resume.json").write_text(stored if isinstance(stored, str) else json.dumps(stored))
    with pytest.raises(InputError, match=message):
        run("steptest", write(tmp_path), "--resume", "d.csv")
