"""Keeping a refused password away from the server, since sites lock an account after a few failures."""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

from controller_service.opcua.errors import LoginRefused

BACK_OFF = 1800.0  # seconds


class Lockout:
    """For one server. With a `folder` it outlasts a restart, or whatever restarts us would do the retrying."""

    def __init__(self, url: str, user: str, folder: Path | None) -> None:
        self._login = f"{url}\n{user}"
        self._file = folder / f"refused-login-{_digest(self._login)[:8]}" if folder else None
        self._refused, self._when = "", 0.0  # only where there is no file

    def check(self, password: str) -> None:
        """Raises if this password was refused a short while ago."""
        refused, age = self._refused, time.monotonic() - self._when
        if self._file:
            with suppress(OSError, ValueError):
                refused, age = self._file.read_text("ascii"), time.time() - self._file.stat().st_mtime
        if refused == self._mark(password) and abs(age) < BACK_OFF:
            raise LoginRefused(f"Wrong user name or password: the server has refused it. {self._promise}")

    def refuse(self, password: str, error: LoginRefused) -> LoginRefused:
        """Remember it. Returns the error with what happens next."""
        if self._file:
            try:
                self._file.write_text(self._mark(password), "ascii")
            except OSError:
                self._file = None
        if not self._file:
            self._refused, self._when = self._mark(password), time.monotonic()
        return LoginRefused(f"{error} {self._promise}")

    @property
    def _promise(self) -> str:
        sooner = f", or once {self._file} is deleted" if self._file else ""
        return f"It is tried again when it changes, after {BACK_OFF / 60:g} min{sooner}."

    def _mark(self, password: str) -> str:
        """16 bits: enough to see a change, and too few to find the password from."""
        return _digest(f"{self._login}\n{password}")[:4]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
