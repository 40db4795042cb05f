"""The audit trail's lines on who may log in. They hold names and roles, and never a secret."""

import getpass
import time
from collections.abc import Mapping

from controller_service.store import Change

Roles = Mapping[tuple[str, str], str]  # by "user" or "token", and by name


def of_roles(who: str, before: Roles, after: Roles, note: str = "") -> list[Change]:
    changes = []
    for kind, name in sorted({*before, *after}):
        old, new = before.get((kind, name)), after.get((kind, name))
        if old != new:
            ended = "Revoked." if kind == "token" else "Removed."
            what = "Added." if old is None else ended if new is None else "New role."
            changes.append(Change(time.time(), who, kind, name, old, new, f"{what} {note}".strip()))
    return changes


def of_password(who: str, name: str, role: str) -> Change:
    return Change(time.time(), who, "user", name, new=role, note="New password.")


def at_terminal() -> str:
    """Who runs this command, as far as the system knows."""
    try:
        account = getpass.getuser()
    except (KeyError, OSError, ImportError):  # a container's account may have no name
        return "terminal"
    return f"terminal ({account.encode(errors='replace').decode()})"
