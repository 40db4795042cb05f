"""Long histories, made by repeating the cycles that a data folder holds."""

import math
import sqlite3
import time
import zlib
from contextlib import closing, contextmanager

import numpy as np

from controller_service.store import Reader, summaries
from controller_service.store.folder import DATABASE


@contextmanager
def opened(folder):
    with closing(sqlite3.connect(folder / DATABASE)) as database, database:
        yield database


def lengthen(folder, count):
    """To so many cycles of its one run, a sample apart, with the last just now. Their keys are 1 to `count`."""
    (run,) = Reader(folder).runs().values()
    began = time.time() - count * run.sample_time
    with opened(folder) as database:
        rows = database.execute("SELECT run, mode, trend, inputs FROM cycles ORDER BY id").fetchall()
        for table in ("cycles", "summaries", "conditions"):
            database.execute(f"DELETE FROM {table}")
        database.executemany(
            "INSERT INTO cycles (id, number, time, wall, shed, run, mode, trend, inputs)"
            " VALUES (?1, ?1, ?2, ?3, '', ?4, ?5, ?6, ?7)",
            (
                (k + 1, k * run.sample_time, began + k * run.sample_time, *rows[k % len(rows)])
                for k in range(count)
            ),
        )
        database.execute("UPDATE audit SET wall = ?", [began])


def spike(folder, key, name, value):
    """In that one cycle the variable reads this."""
    (run,) = Reader(folder).runs().values()
    with opened(folder) as database:
        raw = bytearray(
            zlib.decompress(database.execute("SELECT trend FROM cycles WHERE id = ?", [key]).fetchone()[0])
        )
        np.frombuffer(raw, "<f4", len(run.columns))[run.columns.index((name, "value"))] = value
        database.execute("UPDATE cycles SET trend = ? WHERE id = ?", (zlib.compress(raw), key))


def shed(folder, key):
    """That one cycle is off, as the service would have recorded it."""
    with opened(folder) as database:
        database.execute("UPDATE cycles SET mode = 'off', shed = 'link_lost' WHERE id = ?", [key])
        database.executemany(
            "INSERT INTO audit SELECT NULL, wall, 'plantmpc', ?, '', ?, ?, ? FROM cycles WHERE id = ?",
            [
                ("shed", '"control"', '"link_lost"', "Control was given back to the DCS.", key),
                ("mode", '"off"', '"control"', "", key + 1),
            ],
        )


def summarise(folder):
    with opened(folder) as database:
        summaries.extend(database, math.inf)
