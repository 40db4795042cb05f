"""The people who may log in: a file of names, roles and hashed passwords in the data folder."""

import hashlib
import hmac
import json
import os
import secrets
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from controller_service.config.files import explain, read_text
from controller_service.config.values import Table
from controller_service.errors import InputError

VERSION = 1
FILE = "users.json"
SCRIPT = "token"  # the name under which the token's changes are audited
RESERVED = (SCRIPT, "dcs", "schedule", "plantmpc")
MIN_PASSWORD, MAX_PASSWORD = 8, 200
Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2})+$")]


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"

    def covers(self, other: "Role") -> bool:
        order = list(Role)
        return order.index(self) >= order.index(other)


class User(Table):
    role: Role
    salt: Hex
    scrypt: Hex

    @classmethod
    def make(cls, role: Role, password: str) -> "User":
        if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
            raise InputError(f"A password has {MIN_PASSWORD} to {MAX_PASSWORD} characters; choose another.")
        salt = secrets.token_hex(16)
        return cls(role=role, salt=salt, scrypt=_hash(password, salt))

    def accepts(self, password: str) -> bool:
        return hmac.compare_digest(_hash(password, self.salt), self.scrypt)


class UsersFile(Table):
    version: Literal[1]
    users: dict[str, User]


def check_name(name: str) -> None:
    if not (0 < len(name) <= 64 and name.isprintable() and name == name.strip()):
        raise InputError(
            f"{name!r} cannot be a name; use 1 to 64 printable characters, no space at either end."
        )
    if name.casefold() in RESERVED:
        raise InputError(f"{name!r} already has a meaning in the audit trail; choose another name.")


def load_users(folder: Path) -> dict[str, User]:
    path, cure = folder / FILE, "restore it from a backup, or remove it and add the users again"
    if not os.path.lexists(path):
        return {}
    text = read_text(path)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}); {cure}") from None
    found = data.get("version") if isinstance(data, dict) else None
    if type(found) is int and found > VERSION:
        raise InputError(
            f"{path}: version: {found} is newer than this plantmpc reads ({VERSION}); upgrade it"
        )
    try:
        return UsersFile.model_validate(data).users
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, UsersFile)}; {cure}") from None


@contextmanager
def edit_users(folder: Path) -> Iterator[dict[str, User]]:
    """Change the users. The file is replaced whole, so a running service never sees half of it."""
    draft = folder / f"{FILE}.new"  # also the lock
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(draft):
            raise InputError(f"{draft}: the users are being changed; try again, or remove this file.")
        draft.touch(mode=0o600, exist_ok=False)
        try:
            users = load_users(folder)
            yield users
            with draft.open("w", encoding="utf-8") as file:
                print(UsersFile(version=1, users=users).model_dump_json(indent=2), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(folder / FILE)
        except BaseException:
            draft.unlink()
            raise
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); check --data.") from None


def _hash(password: str, salt: str) -> str:
    # The same letter can be typed as different code points on different keyboards.
    typed = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return hashlib.scrypt(typed, salt=bytes.fromhex(salt), n=2**14, r=8, p=5, dklen=32).hex()
