"""Scripts' tokens, and the audit of who may log in."""

import json
import time

import pytest
from typer.testing import CliRunner

from controller_service.cli.user import command
from controller_service.console import logins
from controller_service.console.users import load_users
from controller_service.errors import InputError, RunError
from controller_service.store import Reader
from tests.console.desk import TOKEN, add_users, bearer, client

LIMIT = {"name": "reflux", "high": 2.4}


def user(folder, *arguments, password=""):
    arguments = [*arguments, "--data", str(folder)]
    return CliRunner().invoke(command, arguments, input=password, catch_exceptions=False).stdout


def add_token(folder, name, role):
    return user(folder, "add", name, "--role", role, "--token").strip()


def trail(folder):
    lines = [each for each in Reader(folder).audit() if each.action in ("user", "token")]
    return [(each.action, each.variable, each.old, each.new, each.note) for each in lines]


def test_a_token_from_adding_to_revocation_while_the_service_runs(serve, tmp_path):
    folder = tmp_path / "data"
    with serve() as link, client(link) as api:
        secret = add_token(folder, "planner", "viewer")
        api.headers.update(bearer(secret))
        assert api.put("limits", json=LIMIT).status_code == 403
        user(folder, "role", "planner", "--role", "operator")
        assert api.put("limits", json=LIMIT).status_code == 200
        assert api.get("audit").json()[-1]["user"] == "token planner"
        assert api.post("login", json={"name": "planner", "password": secret}).status_code == 401
        assert "planner operator (token)" in " ".join(user(folder, "list").split())
        assert not any(secret.encode() in path.read_bytes() for path in folder.glob("*.json"))

        user(folder, "remove", "planner")
        assert api.put("limits", json=LIMIT).status_code == 401
        assert api.put("limits", json=LIMIT, headers=bearer(TOKEN)).status_code == 200
    assert secret not in str(Reader(folder).audit())
    assert trail(folder) == [
        ("token", "planner", None, "viewer", "Added."),
        ("token", "planner", "viewer", "operator", "New role."),
        ("token", "planner", "operator", None, "Revoked."),
    ]


def test_changes_are_audited_before_the_service_has_ever_run(tmp_path, monkeypatch):
    monkeypatch.setenv("LOGNAME", "admin")
    add_users(tmp_path, ann="viewer")
    user(tmp_path, "password", "ann", password="a second secret\n")
    user(tmp_path, "remove", "ann")
    assert trail(tmp_path) == [
        ("user", "ann", None, "viewer", "Added."),
        ("user", "ann", None, "viewer", "New password."),
        ("user", "ann", "viewer", None, "Removed."),
    ]
    assert {each.user for each in Reader(tmp_path).audit()} == {"terminal (admin)"}


def test_an_edit_of_the_file_is_audited_once(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(logins, "WATCH", 0.01)
    folder = tmp_path / "data"
    add_users(folder, ann="viewer", bo="viewer")
    file = folder / "users.json"
    file.write_text(file.read_text().replace("viewer", "engineer", 1))
    with serve():
        deadline = time.monotonic() + 30
        while len(trail(folder)) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        user(folder, "remove", "bo")
    assert trail(folder)[2:] == [
        ("user", "ann", "viewer", "engineer", "New role. Found so in users.json."),
        ("user", "bo", "viewer", None, "Removed."),
    ]


def test_a_named_token_in_the_services_environment_gains_nothing(serve, tmp_path):
    secret = add_token(tmp_path / "data", "historian", "viewer")
    with serve(token=secret) as link, client(link, secret) as api:
        assert api.get("login").json()["role"] == "viewer"
        user(tmp_path / "data", "remove", "historian")
        assert api.get("login").status_code == 401


def test_the_file_is_of_version_2_only_while_it_has_tokens(tmp_path):
    add_users(tmp_path, ann="viewer")
    before = (tmp_path / "users.json").read_text()
    add_token(tmp_path, "planner", "operator")
    assert json.loads((tmp_path / "users.json").read_text())["version"] == 2
    for name in ("Ann", "planner"):
        with pytest.raises(InputError, match="already"):
            add_token(tmp_path, name, "viewer")
    with pytest.raises(InputError, match="already"):
        user(tmp_path, "add", "token planner", "--role", "viewer", password="long enough")
    with pytest.raises(InputError, match="remove it and add it again"):
        user(tmp_path, "password", "planner")
    user(tmp_path, "remove", "planner")
    assert (tmp_path / "users.json").read_text() == before
    assert json.loads(before).keys() == {"version", "users"}


def test_a_damaged_database_does_not_keep_a_token_alive(tmp_path):
    add_token(tmp_path, "planner", "operator")
    (tmp_path / "plantmpc.db").write_text("not a database " * 100)
    with pytest.raises(RunError, match=r"in force, but it is not in the audit trail.*is damaged"):
        user(tmp_path, "remove", "planner")
    assert load_users(tmp_path) == {}
