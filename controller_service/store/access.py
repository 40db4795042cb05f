"""The audit trail's lines on users and tokens. Unlike all others, they are written without the service."""

import json
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from controller_service.store.audit import add_to_audit
from controller_service.store.folder import connect, explained
from controller_service.store.rows import Change


def add_lines(folder: Path, changes: Sequence[Change]) -> None:
    """SQLite lets this take turns with the writer of a running service."""
    with explained(folder), closing(connect(folder, write=True)) as database, database:
        add_to_audit(database, changes)


def audited_roles(folder: Path) -> dict[tuple[str, str], str]:
    """By "user" or "token", and by name: the role in which the trail leaves each."""
    with explained(folder), closing(connect(folder)) as database:
        rows = database.execute(
            "SELECT action, variable, new FROM audit WHERE action IN ('user', 'token') ORDER BY id"
        )
        roles = {(kind, name): json.loads(role) for kind, name, role in rows}
    return {key: role for key, role in roles.items() if role}
