"""Who is asking. A login is a bearer token and never a cookie, so no other site can borrow it."""

import asyncio
import hmac
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fastapi import HTTPException

from controller_service.console.limits import Allowance
from controller_service.console.users import (
    NAMED_TOKEN,
    SCRIPT,
    Role,
    Token,
    User,
    Users,
    audit_other_edits,
    audited_name,
    digest,
    load_users,
    stamp,
)
from controller_service.errors import InputError, RunError
from controller_service.service.audit import SERVICE
from controller_service.service.logs import log

IDLE = 12 * 3600  # seconds without a request after which a login ends
MAX_LOGINS = 50  # per user
WATCH = 2.0  # seconds between looks at the file, for the audit trail
NOBODY = User(role=Role.VIEWER, salt="00", scrypt="00")  # an unknown name takes as long as a known one


class Identity(NamedTuple):
    name: str
    role: Role


@dataclass
class Login:
    name: str
    salt: str  # a new password has a new one, which ends the login
    seen: float


def unauthorised(reason: str) -> HTTPException:
    return HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})


class Logins:
    def __init__(self, folder: Path, token: str) -> None:
        """With no token and no users, it makes a token: `made_token`."""
        self._folder, self._stamp, self._users = folder, stamp(folder), load_users(folder)
        if NAMED_TOKEN.fullmatch(token):  # it must not gain an engineer's rights, or outlive its revocation
            token = ""
        people = any(isinstance(user, User) for user in self._users.values())
        self.made_token = "" if token or people else secrets.token_urlsafe(24)
        self._token = digest(token or self.made_token or secrets.token_urlsafe())
        self._logins: dict[bytes, Login] = {}
        self._hashing = asyncio.Lock()  # one at a time, so that guessing cannot take the cycle's processor
        # By address, so that nobody can lock an operator out from another machine.
        self._name_attempts = Allowance(5, 300, "failed logins")
        self._address_attempts = Allowance(30, 300, "logins")
        self._token_attempts = Allowance(100, 300, "wrong tokens")

    def users(self) -> Users:
        """As the file has them now. A damaged file must not lock the operators out of a running plant."""
        if (now := stamp(self._folder)) != self._stamp:
            self._stamp = now
            try:
                self._users = load_users(self._folder)
            except InputError as error:
                log.warning("The users stay as they were.", problem=str(error))
        return self._users

    async def watch(self) -> None:
        """Audit what has changed without `plantmpc user`: by an editor, from a backup, by an older plantmpc."""
        audited = None
        while True:
            users, seen = self.users(), self._stamp
            if seen != audited:
                with suppress(InputError, RunError):  # a failing disk is a condition already
                    if await asyncio.to_thread(audit_other_edits, self._folder, SERVICE, users, seen):
                        audited = seen
            await asyncio.sleep(WATCH)

    async def log_in(self, name: str, password: str, address: str) -> tuple[str, Identity] | None:
        """A new token and whose it is, or None if the name or the password is wrong."""
        self._name_attempts.check((address, name))
        self._address_attempts.use(address)
        self._name_attempts.use((address, name))
        found = self.users().get(name)
        user = found if isinstance(found, User) else NOBODY
        async with self._hashing:
            if not await asyncio.to_thread(user.accepts, password):
                return None
        self._name_attempts.forget((address, name))
        own = sorted((login.seen, key) for key, login in self._logins.items() if login.name == name)
        for _, key in own[: 1 - MAX_LOGINS]:
            del self._logins[key]
        token = secrets.token_urlsafe(24)
        self._logins[digest(token)] = Login(name, user.salt, time.monotonic())
        return token, Identity(name, user.role)

    def log_out(self, token: str) -> bool:
        return self._logins.pop(digest(token), None) is not None

    def identify(self, token: str, address: str) -> Identity:
        key, now = digest(token), time.monotonic()
        if login := self._logins.get(key):
            user = self.users().get(login.name)
            if isinstance(user, User) and user.salt == login.salt and now - login.seen < IDLE:
                login.seen = now
                return Identity(login.name, user.role)
            del self._logins[key]
        for name, script in self.users().items():
            if isinstance(script, Token) and hmac.compare_digest(key.hex(), script.sha256):
                return Identity(audited_name(name, script), script.role)
        self._token_attempts.check(address)
        if hmac.compare_digest(key, self._token):
            return Identity(SCRIPT, Role.ENGINEER)
        self._token_attempts.use(address, key)  # a script that repeats an old token is not guessing
        raise unauthorised("This token is wrong or revoked, or its login has ended; log in again.")
