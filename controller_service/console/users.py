"""The people and the scripts that may ask: a file of names, roles and hashed secrets in the data folder."""

import hashlib
import hmac
import json
import os
import re
import secrets
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field, ValidationError

from controller_service.config.files import explain, read_text
from controller_service.config.values import Table
from controller_service.console import user_audit
from controller_service.errors import InputError, RunError
from controller_service.store import Change
from controller_service.store.access import add_lines, audited_roles

VERSION = 2  # which adds tokens
FILE = "users.json"
DRAFT = f"{FILE}.new"  # also the lock
SCRIPT = "token"  # the name under which the token's changes are audited
RESERVED = (SCRIPT, "dcs", "schedule", "plantmpc")
MIN_PASSWORD, MAX_PASSWORD = 8, 200
NAMED_TOKEN = re.compile("plantmpc-[0-9a-f]{48}-token")
Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2})+$")]


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"

    def covers(self, other: "Role") -> bool:
        order = list(Role)
        return order.index(self) >= order.index(other)


class User(Table):
    kind: ClassVar[str] = "user"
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


class Token(Table):
    """A script's. It is long and random, so a quick hash is enough."""

    kind: ClassVar[str] = "token"
    role: Role
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]

    @classmethod
    def make(cls, role: Role) -> tuple["Token", str]:
        """What is stored, and what the script sends."""
        secret = f"plantmpc-{secrets.token_hex(24)}-token"
        return cls(role=role, sha256=digest(secret).hex()), secret


Users = dict[str, User | Token]


class UsersFile(Table):
    version: Literal[1, 2]
    users: dict[str, User]
    tokens: dict[str, Token] = Field(default_factory=dict)


def digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def audited_name(name: str, user: User | Token) -> str:
    return f"{SCRIPT} {name}" if isinstance(user, Token) else name


def check_name(name: str) -> None:
    if not (0 < len(name) <= 64 and name.isprintable() and name == name.strip()):
        raise InputError(
            f"{name!r} cannot be a name; use 1 to 64 printable characters, no space at either end."
        )
    if name.casefold() in RESERVED:
        raise InputError(f"{name!r} already has a meaning in the audit trail; choose another name.")


def load_users(folder: Path) -> Users:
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
        file = UsersFile.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, UsersFile)}; {cure}") from None
    if both := file.users.keys() & file.tokens.keys():
        raise InputError(f"{path}: tokens: {min(both)!r} is also a user; rename one of them")
    return {**file.users, **file.tokens}


@contextmanager
def edit_users(folder: Path) -> Iterator[Users]:
    """Change the users, and audit that. The file is replaced whole, so a running service never sees half of it."""
    draft = folder / DRAFT
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(draft):
            raise InputError(f"{draft}: the users are being changed; try again, or remove this file.")
        draft.touch(mode=0o600, exist_ok=False)
        try:
            before = load_users(folder)
            users = dict(before)
            yield users
            with draft.open("w", encoding="utf-8") as file:
                print(_text(users), file=file, flush=True)
                os.fsync(file.fileno())
            failure = _audit(folder, _changes(before, users))
            draft.replace(folder / FILE)
        except BaseException:
            draft.unlink()
            raise
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); check --data.") from None
    if failure:
        raise RunError(f"The change is in force, but it is not in the audit trail. {failure}")


def audit_other_edits(folder: Path, who: str, users: Users, since: tuple[int, ...]) -> bool:
    """Add to the trail what it does not know of `users`, which were read when the file had this stamp.

    False if they are being changed, for then the trail may be ahead of them.
    """
    audited = audited_roles(folder)
    if os.path.lexists(folder / DRAFT) or stamp(folder) != since:
        return False
    if changes := user_audit.of_roles(who, audited, _roles(users), f"Found so in {FILE}."):
        add_lines(folder, changes)
    return True


def stamp(folder: Path) -> tuple[int, ...]:
    """It changes whenever the file does."""
    with suppress(OSError):
        status = (folder / FILE).stat()
        return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino
    return ()


def _text(users: Users) -> str:
    """Version 1 while there are no tokens, so that an older plantmpc can still read it."""
    people = {name: user for name, user in users.items() if isinstance(user, User)}
    tokens = {name: user for name, user in users.items() if isinstance(user, Token)}
    file = UsersFile(version=2 if tokens else 1, users=people, tokens=tokens)
    return file.model_dump_json(indent=2, exclude=None if tokens else {"tokens"})


def _roles(users: Users) -> user_audit.Roles:
    return {(user.kind, name): str(user.role) for name, user in users.items()}


def _changes(before: Users, after: Users) -> list[Change]:
    who = user_audit.at_terminal()
    changes = user_audit.of_roles(who, _roles(before), _roles(after))
    for name, new in after.items():
        if isinstance(old := before.get(name), User) and isinstance(new, User) and old.salt != new.salt:
            changes.append(user_audit.of_password(who, name, str(new.role)))
    return changes


def _audit(folder: Path, changes: list[Change]) -> str:
    """Why it failed, if it did. A damaged database must not keep a token from being revoked."""
    try:
        add_lines(folder, changes)
    except (InputError, RunError) as error:
        return str(error)
    return ""


def _hash(password: str, salt: str) -> str:
    # The same letter can be typed as different code points on different keyboards.
    typed = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return hashlib.scrypt(typed, salt=bytes.fromhex(salt), n=2**14, r=8, p=5, dklen=32).hex()
