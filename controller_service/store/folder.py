"""Where a data folder is, what it holds, and who may write to it."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from controller_service.config import load_config
from controller_service.errors import InputError, RunError

DATABASE = "plantmpc.db"
PAGE = 1000  # rows per query; a long one would keep the writer's log from being recycled
_FORMAT_1 = """
CREATE TABLE runs (id INTEGER PRIMARY KEY, description TEXT NOT NULL);
CREATE TABLE cycles (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, number INTEGER NOT NULL, wall REAL NOT NULL,
    time REAL NOT NULL, mode TEXT NOT NULL, shed TEXT NOT NULL, trend BLOB NOT NULL, inputs BLOB NOT NULL
);
CREATE INDEX cycles_by_wall ON cycles (wall);
CREATE TABLE snapshots (cycle INTEGER PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE audit (
    id INTEGER PRIMARY KEY, wall REAL NOT NULL, user TEXT NOT NULL, action TEXT NOT NULL,
    variable TEXT NOT NULL, old TEXT NOT NULL, new TEXT NOT NULL, note TEXT NOT NULL
);
CREATE INDEX audit_by_wall ON audit (wall);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY, wall REAL NOT NULL, time REAL NOT NULL, state BLOB NOT NULL);
"""
# Both tables are derived from the cycles, so they start empty and the writer fills them when it has time.
_FORMAT_2 = """
CREATE TABLE summaries (
    size INTEGER NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL, run INTEGER NOT NULL,
    mode TEXT NOT NULL, first_wall REAL NOT NULL, last_wall REAL NOT NULL, first_time REAL NOT NULL,
    last_time REAL NOT NULL, extremes BLOB NOT NULL, PRIMARY KEY (size, first)
);
CREATE TABLE conditions (
    cycle INTEGER NOT NULL, wall REAL NOT NULL, code TEXT NOT NULL, variable TEXT NOT NULL,
    detail TEXT NOT NULL, active INTEGER NOT NULL, PRIMARY KEY (cycle, code, variable)
) WITHOUT ROWID;
CREATE INDEX conditions_by_wall ON conditions (wall);
CREATE INDEX audit_by_action ON audit (action);
"""
_FORMATS = (_FORMAT_1, _FORMAT_2)  # each adds to the one before
VERSION = len(_FORMATS)


def find_folder(file: Path | None, data: Path | None) -> Path:
    """`data`, or else the default: plantmpc-data/NAME beside the controller file."""
    if data is not None:
        return data
    if file is None:
        raise InputError("Name the controller file, or its data folder with --data.")
    if file.is_dir():
        raise InputError(f"{file}: is a folder; name the controller file, or put --data before a data folder")
    name = quote(load_config(file).name, safe=" ").replace(".", "%2E")
    return file.parent / "plantmpc-data" / name


def lock(folder: Path) -> sqlite3.Connection:
    """Held until it is closed or the process ends. SQLite knows how to lock a file on every system."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        holder = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        why = getattr(error, "strerror", error)
        raise InputError(f"{folder}: cannot be the data folder ({why}); give another with --data") from None
    with explained(folder):
        try:
            holder.execute("PRAGMA journal_mode = OFF")
            holder.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            holder.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise RunError(
                    f"{folder}: another plantmpc is running on this data folder; stop that one first"
                ) from None
            raise
    return holder


def connect(folder: Path, *, write: bool = False) -> sqlite3.Connection:
    path = folder / DATABASE
    if not write and not path.is_file():
        raise InputError(f"{folder}: holds no history; give the data folder that `plantmpc run` printed")
    uri = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'ro'}"
    database = sqlite3.connect(uri, uri=True, timeout=2, check_same_thread=False)
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise InputError(
                f"{path}: was written by a newer plantmpc (format {version}); upgrade to read it"
            )
        if version < 1 and (not write or database.execute("SELECT 1 FROM sqlite_master").fetchone()):
            raise InputError(f"{path}: is not plantmpc's database; give another folder with --data")
        if write:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")  # what was acknowledged survives a power cut
            database.execute("PRAGMA journal_size_limit = 16000000")
            if version < 1:
                upgrade(database)
    except BaseException:
        database.close()
        raise
    return database


def upgrade(database: sqlite3.Connection) -> None:
    """To the present format, wholly or not at all."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version < VERSION:
        database.executescript(
            f"BEGIN; {''.join(_FORMATS[version:])} PRAGMA user_version = {VERSION}; COMMIT;"
        )


@contextmanager
def reading(folder: Path) -> Iterator[sqlite3.Connection]:
    with explained(folder), closing(connect(folder)) as database:
        try:
            yield database
        except (zlib.error, json.JSONDecodeError) as error:
            raise sqlite3.DatabaseError(error) from None


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turns SQLite's failures into whole sentences."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise RunError(f"{folder}: cannot be used ({error}); check its free space and permissions") from None
    except sqlite3.Error as error:
        raise InputError(
            f"{folder / DATABASE}: is damaged ({error}); restore a backup, or move it away to start afresh"
        ) from None
