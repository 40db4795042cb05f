"""`was`: a change that is made on a stale value is refused, with who changed it."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from controller_service.replay import Replay
from controller_service.service import Service
from controller_service.service.authors import Stale
from tests.console.desk import desk
from tests.service.rig import example

WHEN = r" changed it at \d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def settings(column, name):
    return column.api.get("status").json()["settings"][name]


def refusal(answer, status=409):
    assert answer.status_code == status, answer.text
    return answer.json()["detail"]


@pytest.mark.parametrize(
    ("route", "name", "key", "new", "words"),
    [
        ("limits", "reflux", "high", 0.1 + 2.2, "The high limit of reflux is 2.3 lb/min, not 2.5 lb/min"),
        ("limits", "bottom", "high", 4, "The high limit of bottom is 4 %, not open"),
        ("switch", "steam", "on", False, "steam is switched out, not switched in"),
        ("mask", "top", "masked", True, "The sensor of top is masked, not unmasked"),
        ("weight", "top", "weight", 2, "The weight of top is 2, not the default"),
    ],
)
def test_the_second_of_two_edits_is_refused(column, route, name, key, new, words):
    old = settings(column, name)[key]
    body = {"name": name, key: new}
    assert column.api.put(route, json=body | {"was": {key: old}}).json() == body
    lines = column.api.get("audit").json()
    assert re.match(f"{words}: token{WHEN}", refusal(column.api.put(route, json=body | {"was": {key: old}})))
    assert column.api.get("audit").json() == lines

    back = {"name": name, key: old if route in ("switch", "mask") else new}
    assert column.api.put(route, json=back | {"was": {key: settings(column, name)[key]}}).status_code == 200


def test_of_edits_at_once_exactly_one_wins(column):
    now = settings(column, "top")["setpoint"]

    def limit(i):
        return column.api.put("limits", json={"name": "steam", "low": 1 + i / 100, "was": {"low": 1.2}})

    def setpoint(i):  # it is not in force until the next cycle
        body = {"setpoints": {"top": 96.3 + i / 100}, "was": {"setpoints": {"top": now}}}
        return column.api.post("schedule", json=body)

    for edit, accepted in ((limit, 200), (setpoint, 201)):
        with ThreadPoolExecutor(6) as pool:
            answers = sorted(pool.map(edit, range(6)), key=lambda answer: answer.status_code)
        assert [answer.status_code for answer in answers] == [accepted] + [409] * 5
    assert re.search(r"about to become 96.3\d? %.*\(entry \d+, by token\)", refusal(answers[1]))
    column.step()
    assert settings(column, "top")["setpoint"] == answers[0].json()["setpoints"]["top"]


def test_it_names_the_schedule_and_the_dcs(column):
    api = column.api
    ramp = {"limits": {"steam": [1.2, 2.0]}, "ramp": "20 min", "was": {"limits": {"top": [None, None]}}}
    entry = api.post("schedule", json=ramp).json()["id"]
    column.step(3)
    api.delete(f"schedule/{entry}")
    answer = api.put("limits", json={"name": "steam", "high": 2.1, "was": {"high": 2.2}})
    assert re.search(rf"is 2.18 lb/min.*the schedule \(entry {entry}, by token\){WHEN}", refusal(answer))

    api.post("schedule", json={"setpoints": {"bottom": 0.7}, "ramp": "20 min"})
    column.step(3)
    column.portal.call(column.plant.set, "bottom.setpoint", 0.625)
    column.step(2)
    answer = api.post("schedule", json={"setpoints": {"bottom": 1}, "was": {"setpoints": {"bottom": 0.5}}})
    assert re.search(f"is 0.625 %, not 0.5 %: the DCS{WHEN}", refusal(answer))
    assert api.get("audit").json()[-1]["user"] == "DCS"


def test_leaving_control_is_never_stale(column):
    for mode in ("advise", "off"):
        assert column.api.put("mode", json={"mode": "control"}).status_code == 200
        assert column.api.put("mode", json={"mode": mode, "was": {"mode": "off"}}).json() == {"mode": mode}
    answer = column.api.put("mode", json={"mode": "control", "was": {"mode": "advise"}})
    assert refusal(answer).startswith("The requested mode is off, not advise: token")
    assert column.api.put("mode", json={"mode": "control", "was": {"mode": "off"}}).status_code == 200


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("limits", {"name": "top", "high": 99, "was": {"hi": 2}}, "was.hi: unknown key"),
        ("limits", {"name": "top", "high": 99, "was": {"high": "2"}}, "was.high: it must be a valid number"),
        ("limits", {"name": "top", "high": 99, "was": 2}, "was: it must be"),
        ("limits", {"name": "tops", "high": 99, "was": {"high": 2}}, "did you mean 'top'"),
        ("switch", {"name": "top", "on": True, "was": {"masked": True}}, "was.masked: unknown key"),
        ("mask", {"name": "steam", "masked": True, "was": {"masked": False}}, "no sensor to mask"),
        ("schedule", {"setpoints": {"top": 96}, "was": {"top": 96}}, "was.top: unknown key"),
        ("schedule", {"setpoints": {"top": 96}, "was": {"setpoints": {"steam": 1}}}, "has no setpoint"),
    ],
)
def test_a_was_that_makes_no_sense(column, route, body, words):
    method = "POST" if route == "schedule" else "PUT"
    assert words in refusal(column.api.request(method, route, json=body), 422)


def test_what_was_guarded_replays(column):
    column.api.put("mask", json={"name": "top", "masked": False, "was": {"masked": False}}).raise_for_status()
    column.step(2)
    column.api.put("mode", json={"mode": "off"})  # so all before it is on the disk
    replay = Replay(column.service.path, column.service.reader)
    assert list(replay.cycles()) and replay.differing == 0


async def test_it_names_a_reload_and_remembers_over_a_restart(tmp_path):
    version = {"version = 2": "version = 1"}  # quick to load
    file = example(tmp_path, edits=version)
    service = Service(file, speed=math.inf)
    await service.command("ann", "set_limits", name="steam", high=2.0)
    await service.command("ann", "request", mode="advise")
    example(tmp_path, edits=version | {"[1.5, 2.5]": "[1.5, 2.4]"})
    await service.reload("bo")
    await service.close()

    service = Service(file, speed=math.inf)
    was = {("steam", "high"): 2.2, ("reflux", "high"): 2.5, ("", "request"): "advise"}
    with pytest.raises(Stale, match=rf"ann{WHEN}.*a reload \(bo\){WHEN}.*since the service started"):
        await service.command("cy", "request", was=was, mode="control")
    await service.close()


def test_a_setpoint_that_tracks_is_nobodys_entry(tmp_path):
    with desk(tmp_path, edits={"[cv.top]": "[cv.top]\ntracks = true"}) as found:
        found.step()
        guarded = partial(found.service.command, "ann", "schedule", was={("top", "setpoint"): 95.0})
        found.portal.call(partial(guarded, setpoints={"top": 96.5}, after="1 h"))
        found.control()
        found.step()
        with pytest.raises(Stale, match="The setpoint of top"):
            found.portal.call(partial(guarded, setpoints={"top": 96.5}))
