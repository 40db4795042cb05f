"""The users file, and the command that changes it."""

import hashlib
import json
import os

import pytest
from typer.testing import CliRunner

from controller_service.cli.user import command
from controller_service.console.users import load_users
from controller_service.errors import InputError
from tests.console.desk import add_users
from tests.service.rig import example


def user(*arguments, password=""):
    result = CliRunner().invoke(command, list(map(str, arguments)), input=password, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_a_user_from_adding_to_removal(tmp_path):
    file, folder = example(tmp_path), tmp_path / "plantmpc-data" / "wood-berry"
    user("add", "[b]Åse", file, "--role", "viewer", password="\ufefffirst secret\r\n")
    text = (folder / "users.json").read_text(encoding="utf-8")
    stored = json.loads(text)["users"]["[b]Åse"]
    key = hashlib.scrypt(b"first secret", salt=bytes.fromhex(stored["salt"]), n=2**14, r=8, p=5, dklen=32)
    assert stored["scrypt"] == key.hex() and "secret" not in text
    assert os.name == "nt" or (folder / "users.json").stat().st_mode & 0o077 == 0

    user("role", "[b]Åse", "--role", "engineer", "--data", folder)
    user("password", "[b]Åse", file, password="second s\u00e9cret\n")
    assert load_users(folder)["[b]Åse"].accepts("second se\u0301cret")
    assert user("list", file).split()[-2:] == ["[b]Åse", "engineer"]
    user("remove", "[b]Åse", file)
    assert "no users" in user("list", file)


@pytest.mark.parametrize(
    ("arguments", "password", "reason"),
    [
        (["add", "Ann", "--role", "viewer"], "long enough", "is a user already"),
        (["add", "bo", "--role", "viewer"], "short", "8 to 200 characters"),
        (["add", "bo", "--role", "boss"], "long enough", "choose from viewer, operator, engineer"),
        (["add", "DCS", "--role", "viewer"], "long enough", "audit trail"),
        (["add", "a\nb", "--role", "viewer"], "long enough", "cannot be a name"),
        (["remove", "anne"], "", "did you mean 'ann'"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(tmp_path, arguments, password, reason):
    add_users(tmp_path, ann="operator")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=reason):
        user(*arguments, "--data", tmp_path, password=password)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('{"version": 3}', "is newer"),
        ('{"version": 1, "users": {"ann": {"role": "boss"}}}', "users.ann.role"),
        ("[]", "restore it"),
        ("", "not valid JSON"),
    ],
)
def test_a_file_that_cannot_be_read_is_not_overwritten(tmp_path, text, reason):
    (tmp_path / "users.json").write_text(text)
    with pytest.raises(InputError, match=reason):
        add_users(tmp_path, bo="viewer")
    assert (tmp_path / "users.json").read_text() == text


def test_two_changes_at_once_do_not_lose_one(tmp_path):
    (tmp_path / "users.json.new").touch()
    with pytest.raises(InputError, match="are being changed"):
        add_users(tmp_path, bo="viewer")
    assert (tmp_path / "users.json.new").exists()
