"""What counts as abnormal, the incidents and the list of events."""

import math
import time
from datetime import datetime
from typing import get_args

import numpy as np
import pytest

from controller_service.console import events
from controller_service.console.abnormal import abnormal
from controller_service.console.answers.past import Kind
from controller_service.console.routes import shift
from controller_service.store import Change
from controller_service.supervision.conditions import RULES, Condition
from tests.console.desk import TOKEN, client
from tests.plants import COLUMN, TransferPlant, controlling, merged, run
from tests.service.rig import example
from tests.store.recording import Recording

KINDS = get_args(Kind)
LIMITED = merged(COLUMN, {"cv": {name: {"limits": [-1, 1], "unit": "%"} for name in COLUMN["cv"]}})


def states(controller, cycle):
    return [(each.variable, each.state) for each in abnormal(controller.config, cycle)]


@pytest.fixture
def steady():
    controller, plant = controlling(LIMITED), TransferPlant(LIMITED, 50)
    return controller, plant, run(controller, plant, 3)[-1]


@pytest.mark.parametrize("declared", [{"noise": 0.02}, {"span": 2}])
def test_a_healthy_plant_that_rides_a_limit_in_noise_is_normal(declared):
    tables = merged(COLUMN, {"version": 2, "mv": {"reflux": {"cost": -1}}})
    tables["cv"] = {
        "top": {"limits": [-1, 0.5], **declared},
        "bottom": {"setpoint": 0, "span": 2, "noise": 0.02},
    }
    controller, plant, rng = controlling(tables), TransferPlant(tables, 400), np.random.default_rng(0)
    cycles, summaries = [], []
    for _ in range(400):
        readings = plant.read()
        cycles.append(
            controller.step(readings | {name: readings[name] + rng.normal(0, 0.02) for name in tables["cv"]})
        )
        plant.advance(cycles[-1].writes)
        noises = controller.problem.asked.demands.cv_noise.tolist()
        summaries += abnormal(controller.config, cycles[-1], noises) if len(cycles) > 150 else []
    assert sum(cycle.cvs["top"].value > 0.5 for cycle in cycles[150:]) > 20
    assert summaries == []


def test_the_first_reading_beyond_a_limit_is_abnormal_and_the_furthest_comes_first(steady):
    controller, _, cycle = steady
    assert states(controller, cycle) == []
    cycle.cvs["top"] = cycle.cvs["top"]._replace(value=1.01)
    cycle.cvs["bottom"] = cycle.cvs["bottom"]._replace(status="unmeasured", value=None, estimate=-1.5)
    cycle.mvs["steam"] = cycle.mvs["steam"]._replace(status="local")
    cycle.dvs["feed"] = cycle.dvs["feed"]._replace(status="bad")
    assert [(each.severity, each.message) for each in abnormal(controller.config, cycle)] == [
        (
            "alarm",
            "bottom is estimated at -1.5 %, below its low limit of -1 %. bottom is 1.5 % below its setpoint of 0 %.",
        ),
        ("alarm", "top reads 1.01 %, above its high limit of 1 %."),
        ("alarm", "The status of feed is bad."),
        ("warn", "The status of steam is local."),
    ]


def test_a_masked_reading_is_not_believed_and_each_variable_has_one_line(steady):
    controller, plant, _ = steady
    controller.mask("top", True)
    controller.switch("steam", False)
    cycle = run(controller, plant, 2, {"top": 1.9})[-1]
    assert states(controller, cycle) == [("top", "Masked"), ("steam", "Out")]
    assert abnormal(controller.config, cycle)[1].message == "steam is switched out."


def test_no_condition_is_left_out(steady):
    controller, plant, _ = steady
    for code in RULES:
        for variable in ("", "top"):
            condition = Condition(code, variable)
            found = abnormal(controller.config, controller.step(plant.read(), faults=[condition]))
            assert any(condition.message in each.message for each in found)


def incidents(recording):
    return [(each.kind, each.message) for each in events.find_incidents(recording.folder)]


def listed(folder, kinds=KINDS, text="", end=math.inf):
    return events.find_events(folder, -math.inf, end, kinds, text, {"steam": "lb/min"})


@pytest.mark.parametrize("mode", ["advise", "control"])
def test_a_kill_in_any_mode_shows_until_control_is_back_and_a_stop_does_not(tmp_path, mode):
    recording = Recording(example(tmp_path))
    for killed in (False, True):
        with recording.running():
            assert incidents(recording) == []
            recording.ask("request", mode=mode)
            recording.step(2)
            if killed:
                recording.journal.stop = lambda: None
    with recording.running():
        recording.step()
    with recording.running():
        ((kind, message),) = incidents(recording)
        assert kind == "restart" and "was killed" in message and message.endswith(f"in {mode} mode.")
        assert len(listed(recording.folder, ["restart"], "unplanned").events) == 1
        recording.ask("request", mode="control")
        recording.step(2)
    assert incidents(recording) == []


def test_a_shed_is_not_pushed_aside_by_the_crashes_that_follow(tmp_path):
    recording = Recording(example(tmp_path))
    with recording.running():
        recording.ask("request", mode="control")
        recording.step(2)
        recording.step(faults=[Condition("second_instance")])
    for _ in range(3):
        with recording.running():
            failed = Change(time.time(), "plantmpc", "stop", note="A step failed.")
            recording.journal.stop = lambda failed=failed: recording.store.commit([failed], None)
    restart, shed = incidents(recording)
    assert restart[1].startswith("A step failed.") and restart[1].endswith("It has happened 2 times.")
    assert shed[0] == "shed" and "Another controller is writing" in shed[1]


def test_an_acknowledgement_is_audited_and_holds_for_everyone(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(shift, "FRESH", 60)
    store = serve.args[1].store
    store.commit([Change(time.time(), "plantmpc", "shed", note="No contact.")], None).result(60)
    with serve() as link, client(link, TOKEN) as api, client(link) as onlooker:
        (incident,) = onlooker.get("shift").json()["incidents"]
        assert api.post("acknowledge", json={"at": "2001-01-01T00:00Z"}).status_code == 409
        assert api.post("acknowledge", json={"at": incident["at"]}).status_code == 200
        assert onlooker.get("shift").json()["incidents"] == events.find_incidents(tmp_path / "data") == []
        assert "nothing" in api.post("acknowledge").json()["detail"]
        last = api.get("audit").json()[-1]
        assert (last["user"], last["action"], last["note"]) == ("token", "acknowledge", "Shed: No contact.")
        assert api.get("events", params={"kind": "sheds"}).status_code == 422


def test_the_events_of_a_shift(tmp_path, monkeypatch):
    recording = Recording(example(tmp_path))
    with recording.running():
        recording.ask("request", mode="control")
        recording.step(3)
        recording.ask("set_limits", user="bob", name="steam", high=2.0)
        for masked in (
            True,
            False,
            True,
        ):  # in a block that has its summary, and in the latest, which has none
            recording.ask("mask", name="top", masked=masked)
            recording.step(8)
        recording.ask("request", mode="off")
    folder = recording.folder

    (entry,) = listed(folder, text="BOB").events
    assert (entry.kind, entry.variable, entry.time) == ("entry", "steam", 180)
    assert entry.message == "High limit: 2.2 lb/min → 2 lb/min."
    assert [(each.time, each.message[:5]) for each in listed(folder, ["condition"], "is masked").events] == [
        (60 * 19, "Began"),
        (60 * 11, "Ended"),
        (60 * 3, "Began"),
    ]
    assert [each.message for each in listed(folder, ["mode"], "plantmpc").events] == ["Mode: off → control."]

    whole, paged, end = listed(folder), [], math.inf
    assert whole.earlier is None and whole.events == sorted(
        whole.events, key=lambda each: each.at, reverse=True
    )
    monkeypatch.setattr(events, "MOST", 2)
    for _ in whole.events:
        page = listed(folder, end=end)
        paged += page.events
        if not page.earlier:
            break
        end = datetime.fromisoformat(page.model_dump(mode="json")["earlier"]).timestamp()
    assert paged == whole.events
