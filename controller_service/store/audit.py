"""Adding lines to the audit trail, for both of the database's writers."""

import json
import sqlite3
from collections.abc import Sequence

from controller_service.store.rows import Change


def add_to_audit(database: sqlite3.Connection, changes: Sequence[Change]) -> None:
    rows = [
        change._replace(
            user=_text(change.user),
            old=json.dumps(change.old),
            new=json.dumps(change.new),
            note=_text(change.note),
        )
        for change in changes
    ]
    database.executemany(
        f"INSERT INTO audit ({', '.join(Change._fields)}) VALUES (?, ?, ?, ?, ?, ?, ?)", rows
    )


def _text(text: str) -> str:
    """JSON can carry half a character, which SQLite refuses."""
    return text.encode(errors="replace").decode()
