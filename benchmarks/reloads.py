"""Reloads in control: at rest, judged by the true plant; against the clock; and cut short by a kill.

Run as: python -m benchmarks.reloads [rest [RELOADS] | clock [RELOADS] | kills [KILLS]]
"""

import asyncio
import os
import random
import re
import secrets
import sqlite3
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np

from benchmarks.jitter import PLANTMPC, plant
from controller_service import InputError
from controller_service.replay import Replay
from controller_service.service import Service
from controller_service.store import Reader
from tests.reloading import WATCHED, example, random_loop, retuned, write

LIMIT = 0.02  # of a move limit
EACH = 10  # reloads on each random plant
PERIOD = 2.0  # seconds
TOKEN = secrets.token_hex(16)


def bumps(loop, rng, count):
    if not loop.settle():
        raise RuntimeError("the loop did not come to rest")
    found = []
    for _ in range(count):
        try:
            found.append(loop.bump(retuned(loop.tables, rng)))
        except InputError:
            found.append(np.nan)  # refused
    return found


def moved_example(folder, name):
    """Away from the operating point, where a changed gain changes what the model expects."""
    loop = example(folder, name).run(2)
    cvs = loop.controller.config.cv.items()
    loop.controller.schedule({key: cv.setpoint + cv.scale / 20 for key, cv in cvs if cv.setpoint is not None})
    return loop


def rest(folder, reloads=1000):
    rng, share = np.random.default_rng(0), reloads // 20
    found = {"random linear": []}
    for _ in range((reloads - 3 * share) // EACH):
        found["random linear"] += bumps(random_loop(folder, rng), rng, EACH)
    for name in ("wood-berry", "pm6", "reactor"):
        found[name] = bumps(moved_example(folder, name), rng, share)
    failed = any(np.nanmax(each) > LIMIT for each in found.values())
    # Its costs put it at a corner of its limits, and other gains can make another corner the best.
    found["fractionator, with costs"] = bumps(moved_example(folder, "fractionator"), rng, share)
    print(f"The range of the true MVs in the {WATCHED} cycles after a reload, in move limits")
    for name, each in found.items():
        over = sum(bump > LIMIT for bump in each)
        print(
            f"{name}: {len(each)} reloads, median {np.nanmedian(each):.2g}, largest {np.nanmax(each):.2g},"
            f" {over} over 2 %, {np.isnan(each).sum()} refused"
        )
    return failed


def clock(folder, reloads=20):
    """PM6 over OPC UA, with the plant in real time."""
    tables, rng = example(folder, "pm6").tables, np.random.default_rng(0)

    async def run(url):
        service, seconds = Service(write(folder, tables), url=url, speed=30 / PERIOD), []
        turning = asyncio.create_task(service.run())
        await service.next_cycle()
        await service.command("benchmark", "request", mode="control")
        for _ in range(reloads):
            await service.next_cycle()
            write(folder, retuned(tables, rng))
            began = time.monotonic()
            await service.reload("benchmark")
            seconds.append(time.monotonic() - began)
        service.stop()
        await turning
        return service, seconds

    with plant("pm6", "--speed", str(30 / PERIOD), "--watchdog", "1000") as url:
        service, seconds = asyncio.run(run(url))
    counts, replay = service.metrics, Replay(service.path, service.reader)
    deque(replay.cycles(), maxlen=0)
    print(
        f"{reloads} reloads of {np.median(seconds):.2g} s each, at a period of {PERIOD} s: {counts.cycles} cycles,"
        f" {counts.missed} missed, {counts.late} late, {counts.sheds.total()} sheds"
    )
    print(replay.summary())
    return bool(counts.missed or counts.late or counts.sheds.total() or replay.differing)


def reload_until_killed(url, folder, tables, dice):
    """Returns the digests that were acknowledged."""
    file, done = write(folder, tables), []
    command = [*PLANTMPC, "run", file, "--url", url, "--data", folder / "data", "--http", "127.0.0.1:0"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    environment = {**os.environ, "PLANTMPC_TOKEN": TOKEN}
    with subprocess.Popen([*command, "--speed", "inf"], env=environment, **options) as process:
        try:
            link = next(found[0] for line in process.stdout if (found := re.search(r"http://[\d.:]+", line)))
            headers = {"Authorization": f"Bearer {TOKEN}"}
            with (
                suppress(httpx.TransportError),
                httpx.Client(base_url=f"{link}/api/v1", headers=headers, timeout=60, trust_env=False) as api,
            ):
                api.put("mode", json={"mode": "control"}).raise_for_status()
                api.post("schedule", json={"setpoints": {"top": 96.5}, "after": "360 d"}).raise_for_status()
                for count in range(1000):
                    if count == 1:
                        threading.Timer(dice.uniform(0, 1), process.kill).start()
                    write(folder, tables, {"mv": {"reflux": {"limits": [1.5, dice.uniform(2.3, 2.9)]}}})
                    done.append(api.post("reload").raise_for_status().json()["digest"])
        finally:
            process.kill()
    return done


def kills(folder, count=30):
    """The trail, the texts and the checkpoint must all be of one file, and no acknowledged reload may be lost."""
    tables = example(folder, "wood-berry").tables | {"version": 1}
    dice, reader, reloads, broken = random.Random(0), Reader(folder / "data"), 0, 0
    with plant("wood-berry", "--lockstep", "--watchdog", "1000") as url:
        for entries in range(1, count + 1):
            done = reload_until_killed(url, folder, tables, dice)
            reloads += len(done)
            digests, state = reader.digests(), reader.checkpoint().state
            file, saved = reader.file(digests[-1]), state["supervisor"]
            high = file.load(folder / file.name).mv["reflux"].limits[1]
            with closing(
                sqlite3.connect(f"{(folder / 'data/plantmpc.db').as_uri()}?mode=ro", uri=True)
            ) as db:
                sound = db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
            broken += not (
                sound
                and set(done) <= set(digests)
                and digests[-1] == state["file"] == file.digest
                and saved["settings"]["reflux"]["now"]["high"] == high
                and len(saved["schedule"]["entries"]) == entries
            )
    replay = Replay(write(folder, tables), reader)
    controlled = sum(bool(cycle.writes) for _, cycle in replay.cycles())
    print(
        f"{count} kills among {reloads} reloads; {broken} left anything lost or mixed. In control: {controlled}."
    )
    print(replay.summary())
    return bool(broken or replay.differing)


if __name__ == "__main__":
    part, *counts = sys.argv[1:] or ["rest"]
    with TemporaryDirectory() as scratch:
        sys.exit({"rest": rest, "clock": clock, "kills": kills}[part](Path(scratch), *map(int, counts)))
