"""Each route, against a service on a real OPC UA server."""

import sqlite3
import time
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from controller_service.cli import app
from controller_service.cli.schedule import command
from controller_service.console.routes import reading
from controller_service.errors import InputError
from controller_service.store import Store
from tests.console.desk import PASSWORD, TOKEN, add_users, client
from tests.tools import plantmpc


def last_change(column):
    change = column.api.get("audit").json()[-1]
    return change["user"], change["action"], change["variable"], change["new"]


def schedule(column, *arguments, **options):
    arguments = [*map(str, arguments), "--http", column.link]
    return CliRunner().invoke(command, arguments, catch_exceptions=False, **options).output


def test_the_status_is_the_latest_cycle(column):
    cycle = column.step()
    status = column.api.get("status").json()
    assert (status["number"], status["mode"], status["writes"]) == (cycle.number, "control", cycle.writes)
    assert status["estimates"] == cycle.estimates
    assert status["connected"] and status["healthy"] and status["speed"] is None
    assert column.api.get("controller").json()["mvs"]["reflux"]["unit"] == "lb/min"


def test_the_plan_and_the_history_of_chosen_variables(column):
    start = time.time()
    cycles = [column.step() for _ in range(3)]
    column.api.put("mode", json={"mode": "control"})  # its answer waits for the store
    plan = column.api.get("plan", params={"name": ["top", "reflux"]}).json()
    history = column.api.get("history", params={"name": "top", "start": start}).json()

    assert list(plan["cvs"]) == ["top"] and plan["times"][0] == cycles[-1].time + 60
    assert plan["mvs"]["reflux"][0] == pytest.approx(cycles[-1].writes["reflux"])
    assert history["times"] == [cycle.time for cycle in cycles]
    assert history["variables"]["top"]["value"] == pytest.approx([cycle.cvs["top"].value for cycle in cycles])
    assert column.api.get("history", params={"name": "top", "end": "2001-01-01"}).json()["times"] == []


def test_an_entry_is_added_listed_and_cancelled(column):
    api, at = column.api, datetime.now(UTC) + timedelta(hours=2)
    late = api.post("schedule", json={"setpoints": {"top": 96}, "at": at.isoformat()})
    soon = api.post("schedule", json={"setpoints": {"top": 96.4}, "after": "30 min"})
    assert (late.status_code, soon.status_code) == (201, 201)
    assert soon.json()["time"] == column.service.latest.cycle.time + 31 * 60
    assert abs(datetime.fromisoformat(late.json()["at"]) - at) < timedelta(seconds=61)

    ids = [entry["id"] for entry in api.get("schedule").json()]
    assert ids == [soon.json()["id"], late.json()["id"]]
    assert [api.delete(f"schedule/{key}").status_code for key in (*ids, ids[0])] == [204, 204, 404]
    assert api.get("schedule").json() == []


def test_limits_are_scheduled_from_a_terminal(column, monkeypatch):
    monkeypatch.setenv("PLANTMPC_TOKEN", TOKEN)
    low, high = (column.api.get("status").json()["settings"]["steam"][side] for side in ("low", "high"))
    assert f"steam={low + 0.125:g}:{high:g}" in schedule(
        column, "add", "--limits", f"steam={low + 0.125}:{high}", "--after", "5 h"
    )
    entry = column.api.get("schedule").json()[-1]
    assert entry["limits"] == {"steam": [low + 0.125, high]}
    assert column.api.delete(f"schedule/{entry['id']}").status_code == 204
    with pytest.raises(InputError, match="NAME=LOW:HIGH"):
        schedule(column, "add", "--limits", "steam=1,5")


def test_a_mode_request_shows_before_the_next_cycle(column):
    assert column.api.put("mode", json={"mode": "advise"}).status_code == 200
    status = column.api.get("status").json()
    assert (status["mode"], status["next_requested"]) == ("control", "advise")
    assert column.step().mode == "advise"
    column.control()


@pytest.mark.parametrize(
    ("route", "name", "key", "value", "back"),
    [
        ("switch", "steam", "on", False, True),
        ("mask", "top", "masked", True, False),
        ("limits", "reflux", "high", 2.4, 2.5),
        ("weight", "top", "weight", 3, 1),
    ],
)
def test_a_setting_is_stored_and_audited_when_it_is_acknowledged(column, route, name, key, value, back):
    body = {"name": name, key: value}
    assert column.api.put(route, json=body).json() == body
    stored = column.service.reader.checkpoint().state["supervisor"]["settings"][name]["now"]
    assert stored[key] == column.api.get("status").json()["settings"][name][key] == value
    assert last_change(column) == ("token", key, name, value)
    assert column.api.put(route, json={"name": name, key: back}).status_code == 200


def test_a_lab_value_is_used(column):
    assert column.api.post("samples", json={"name": "top", "value": 96.125}).status_code == 200
    assert column.step().cvs["top"].value == 96.125
    far = {"name": "top", "value": 92.5}
    assert "with confirm" in column.api.post("samples", json=far).text
    assert column.api.post("samples", json=far | {"confirm": True}).status_code == 200
    assert column.step().estimates["top"] == pytest.approx(92.5, abs=0.1)
    column.api.post("samples", json={"name": "top", "value": 96.25, "confirm": True})
    assert column.step().estimates["top"] == pytest.approx(96.25, abs=0.1)


def test_a_change_that_cannot_be_stored_is_not_acknowledged(serve, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(Store, "_write", full)
    with serve() as link, client(link, TOKEN) as api:
        answer = api.put("mode", json={"mode": "control"})
    assert answer.status_code == 507
    assert "in force" in answer.json()["detail"]


@pytest.mark.parametrize(
    ("method", "route", "body", "reason"),
    [
        ("PUT", "mode", '{"mode": "auto"}', "mode: it must be 'off', 'advise' or 'control'"),
        ("PUT", "mode", '{"mdoe": "off"}', "mdoe: unknown key"),
        ("PUT", "mode", '{"mode": ', "must be a JSON object"),
        ("PUT", "mode", "[]", "must be a JSON object"),
        ("PUT", "mode", "", "must be a JSON object"),
        ("POST", "schedule", "{}", "nothing to schedule"),
        ("POST", "schedule", '{"setpoints": {"tpo": 96}}', "did you mean 'top'"),
        ("POST", "schedule", '{"setpoints": {"top": 9600}}', "outside the engineering limits"),
        ("POST", "schedule", '{"setpoints": {"top": NaN}}', "finite"),
        ("POST", "schedule", '{"setpoints": {"top": true}}', "setpoints.top"),
        ("POST", "schedule", '{"setpoints": {"top": 1%s}}' % ("0" * 400), "setpoints.top"),
        ("POST", "schedule", '{"setpoints": {"top": 96}, "after": "30"}', "not a duration"),
        ("POST", "schedule", '{"setpoints": {"top": 96}, "after": "1e99 h"}', "within a year"),
        ("POST", "schedule", '{"setpoints": {"top": 96}, "at": "2001-01-01 10:00"}', "has passed"),
        ("POST", "schedule", '{"setpoints": {"top": 96}, "at": "2999-01-01", "after": "1 h"}', "not both"),
        ("POST", "schedule", r'{"setpoints": {"top": 96}, "note": "\ud800"}', "note"),
        ("POST", "schedule", r'{"setpoints": {"\ud800": 96}}', "setpoints"),
        ("PUT", "limits", '{"name": "reflux", "low": 2.4, "high": 2}', "must be below"),
        ("PUT", "limits", '{"name": "reflux", "high": null}', "closes its high limit; give a number"),
        ("PUT", "limits", '{"name": "reflux"}', "give low, high or both"),
        ("PUT", "switch", '{"name": "reflux", "on": "no"}', "on: it must be a valid boolean"),
        ("PUT", "mask", '{"name": "reflux", "masked": true}', "only the sensor of a CV"),
        ("PUT", "weight", '{"name": "top", "weight": -1}', "range of a weight"),
        ("POST", "samples", '{"name": "top", "value": 1e9}', "not a valid reading"),
        ("POST", "upsets", '{"name": "Fire"}', "not an upset"),
        ("GET", "plan?name=tpo", "", "did you mean 'top'"),
        ("GET", "history?name=top&start=soon", "", "start:"),
        ("GET", "history?name=top&start=0001-01-01T00:00", "", "outside the calendar"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_gives_its_reason_and_changes_nothing(column, method, route, body, reason):
    before = column.api.get("audit").json()
    answer = column.api.request(method, route, content=body, headers={"Content-Type": "application/json"})
    assert answer.status_code == 422
    assert reason in answer.json()["detail"]
    assert column.api.get("audit").json() == before


def test_probes_answer_to_any_host_name_without_a_login(column):
    def ask(path):
        return httpx.get(column.link + path, headers={"Host": "mpc.plant.svc:8750"}, trust_env=False)

    assert ask("healthz").status_code == ask("readyz").status_code == 200
    assert any(
        family.name.startswith("plantmpc_") for family in text_string_to_metric_families(ask("metrics").text)
    )


def test_before_the_first_cycle_it_is_alive_but_not_ready(serve, monkeypatch):
    monkeypatch.setattr(reading, "FIRST_CYCLE", 0)
    with serve() as link, client(link) as api:
        assert [api.get(path).status_code for path in (f"{link}healthz", f"{link}readyz", "status")] == [
            200,
            503,
            503,
        ]
        assert api.post("preview", json={"setpoints": {"top": 96}}).status_code == 503


def test_the_schedule_command(column):
    link = f"{column.link}?token={TOKEN}"
    added = plantmpc(
        "schedule", "add", "top=96.4", "--after", "30 min", "--note", "[red]B\x1b", "--http", link
    )
    (entry,) = column.api.get("schedule").json()
    assert added.returncode == 0, added.stderr
    assert "top=96.4" in added.stdout and "[red]B" in added.stdout and "\x1b" not in added.stdout

    with pytest.raises(InputError, match="PLANTMPC_TOKEN"):
        schedule(column, "cancel", entry["id"])
    for values, reason in (("top=96,4", "decimal point"), ("top=900", "engineering limits")):
        with pytest.raises(InputError, match=reason):
            schedule(column, "add", values, env={"PLANTMPC_TOKEN": TOKEN})
    add_users(column.service.folder, ann="operator")
    schedule(column, "cancel", entry["id"], "--user", "ann", input=PASSWORD)
    assert "Nothing is scheduled" in schedule(column, "list")


def test_a_reload_by_route_and_by_command(column, tmp_path, monkeypatch):
    api, file, link = column.api, column.service.path, f"{column.link}?token={TOKEN}"
    text, weights = file.read_text(), api.get("tuning").json()["weights"]

    def reload(*options):
        return CliRunner().invoke(app, ["reload", "--http", link, *options], catch_exceptions=False).stdout

    assert api.post("reload").json()["differs"] is False
    assert api.post("reload", json={"text": text}).status_code == 422
    assert api.get("file?digest=previous").status_code == api.get("file?digest='").status_code == 404
    file.write_text(text.replace("version = 2", "version = 1").replace("gain = 12.8", "gain = 14"))
    assert reload("--preview").endswith("Nothing was changed.\n")
    assert api.get("file?digest=current").json()["text"] == text
    said = reload()
    assert said.startswith("version: 2 -> 1\nmodel.response.top.reflux.gain: 12.8 -> 14\n")
    assert column.step().mode == "control"
    assert api.get("status").json()["digest"] in said
    assert api.get("responses?name=top").json()["inputs"]["reflux"]["gain"] == pytest.approx(14)
    assert api.get("tuning").json()["weights"] != weights

    monkeypatch.chdir(tmp_path)
    reload("--fetch", "previous")
    assert next(tmp_path.glob("*/controller.toml")).read_text() == text
    with pytest.raises(InputError, match="exists already"):
        reload("--fetch", "previous")


def test_previews_over_http_change_nothing_and_are_rationed(column):
    api, body = column.api, {"setpoints": {"top": 96.6}, "after": "30 min"}
    before = column.portal.call(column.service.snapshot), api.get("audit").json()
    found = api.post("preview", json=body).json()
    assert found["cvs"]["top"][-1] == pytest.approx(96.6, abs=0.02)
    assert (column.portal.call(column.service.snapshot), api.get("audit").json()) == before
    assert api.get("tuning").json()["pairs"] == {"top": "reflux", "bottom": "steam"}
    assert "engineering limits" in api.post("preview", json={"setpoints": {"top": 1e4}}).json()["detail"]

    said = schedule(column, "add", "top=96.6", "--preview")
    assert "after the start" in said and "Nothing was scheduled" in said
    assert any(api.post("preview", json={}).status_code == 429 for _ in range(500))
