import math
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from controller_service.errors import InputError
from controller_service.replay import Replay
from controller_service.service import journal
from controller_service.store import Reader, find_folder
from controller_service.supervision.conditions import Condition
from tests.service.rig import example
from tests.store.recording import Recording


@pytest.fixture
def recording(tmp_path):
    return Recording(example(tmp_path))


def test_history_gives_back_every_field_while_the_store_is_open(recording):
    with recording.running():
        recording.ask("request", mode="control")
        recording.step(3)
        recording.dcs.set("analyser_service", True)
        recording.dcs.set("bottom.bad", True)
        recording.step(2)
        recording.ask("request", mode="off")
        history = Reader(recording.folder).history()

    assert history.time == [0, 60, 120, 180, 240]
    for i, cycle in enumerate(recording.cycles):
        assert (history.mode[i], history.conditions[i]) == (cycle.mode, list(cycle.conditions))
        for name, record in (cycle.cvs | cycle.mvs | cycle.dvs).items():
            assert history.status[name][i] == record.status
            for field, column in history.values[name].items():
                value = cycle.writes[name] if field == "written" else getattr(record, field)
                expected = math.nan if value is None or math.isinf(value) else float(value)
                assert column[i] == pytest.approx(expected, rel=1e-6, nan_ok=True)
    assert history.values["analyser_service"]["value"].tolist() == [0, 0, 0, 1, 1]
    assert history.values["steam"]["high"][0] == 2.2  # not 2.2000000477


def test_a_range_is_thinned_back_from_its_latest_cycle(recording):
    with recording.running():
        recording.step(30)
    reader = Reader(recording.folder)
    wall = reader.history().wall
    assert reader.span() == (min(wall), max(wall))
    assert reader.history(most=4).time == [60 * k for k in (5, 13, 21, 29)]
    part = reader.history(wall[10], wall[12], ["top"])
    assert (part.time, list(part.values)) == ([600, 660, 720], ["top"])
    assert reader.history(0, 1, most=10).values["top"]["value"].size == 0
    with pytest.raises(InputError, match="did you mean 'top'"):
        reader.history(variables=["Top"])


def test_the_inputs_of_a_step_come_back_exactly(recording):
    readings = {"top": 96.1234567890123, "bottom": None, "top.sample": "07:15", "analyser_service": False}
    faults = [Condition("write_refused", "steam", "BadNotWritable")]
    with recording.running():
        recording.ask("set_limits", name="steam", high=2.0)
        recording.step(elapsed=3, faults=faults, readings=readings)
    ((_, step),) = Reader(recording.folder).steps()
    assert (step.readings, step.elapsed, step.faults) == (readings, 3, faults)
    assert step.commands == [("set_limits", {"name": "steam", "high": 2.0})]


def test_retention_keeps_whole_stretches_and_the_audit_trail(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_CYCLES", 10)
    recording = Recording(example(tmp_path, edits={"[model]": '[storage]\nretention = "25 min"\n[model]'}))
    with recording.running():
        recording.step(95)
    reader = Reader(recording.folder)
    steps = [step for _, step in reader.steps()]
    assert [step.number for step in steps] == list(range(61, 96))
    assert steps[0].state["number"] == 60
    assert reader.audit()[0].action == "start"


def test_values_in_an_old_unit_are_left_out(recording):
    with recording.running():
        recording.step(2)
    example(recording.file.parent, edits={'unit = "lb/min"': 'unit = "kg/min"'})
    with recording.running():
        recording.step(2)
    values = Reader(recording.folder).history().values
    assert np.isnan(values["reflux"]["value"]).tolist() == [True, True, False, False]
    assert not np.isnan(values["steam"]["value"]).any()


def test_the_schedule_keeps_to_the_clock_however_often_a_start_fails(recording, monkeypatch):
    with recording.running(speed=1):
        recording.ask("schedule", setpoints={"top": 97.0}, after="1 h")
        recording.step()
    stopped = recording.journal.latest.wall
    for seconds in range(50, 601, 50):  # each sooner than a sample after the last
        monkeypatch.setattr(time, "time", lambda seconds=seconds: stopped + seconds)
        with recording.running(speed=1):
            pass
    with recording.running(speed=1):
        recording.ask("request", mode="control")
        monkeypatch.setattr(time, "time", lambda: stopped + 720)  # a slow first connection
        recording.journal.catch_up()
        recording.step()
    assert (recording.cycles[-1].time, recording.cycles[-1].mode) == (720, "control")
    replay = Replay(recording.file, Reader(recording.folder))
    assert [cycle.time for _, cycle in replay.cycles()] == [0, 720]
    assert replay.differing == 0


def test_a_folder_that_is_not_ours_to_use_is_refused_and_left_alone(recording):
    def refused(message):
        before = database.read_bytes()
        with pytest.raises(InputError, match=message), recording.running():
            pass
        assert database.read_bytes() == before

    with recording.running():
        database = recording.folder / "plantmpc.db"
    example(recording.file.parent, edits={'name = "wood-berry"': 'name = "other"'})
    refused("holds the data of the controller 'wood-berry'")
    for version, message in ((3, "newer plantmpc"), (0, "not plantmpc's")):
        with closing(sqlite3.connect(database)) as other:
            other.execute(f"PRAGMA user_version = {version}")
        refused(message)
    database.write_bytes(b"not a database" * 100)
    refused("is damaged")
    recording.folder = recording.file
    refused("cannot be the data folder")


@pytest.mark.parametrize("name", ["..", "../up", "a/b", "C:x"])
def test_no_name_leads_out_of_the_default_folder(tmp_path, name):
    file = example(tmp_path, edits={'name = "wood-berry"': f'name = "{name}"'})
    assert find_folder(file, None).resolve().parent == tmp_path.resolve() / "plantmpc-data"
